"""The one storage layer: local paths and fsspec URLs, retries, and files that appear whole."""

from transforms.storage.faults import AccessRefusedError, StorageError, describe
from transforms.storage.files import Folder, jot, publishing, read, remove, remove_tree, write
from transforms.storage.listing import Entry, exists, glob, is_folder, names, stat, stat_all, walk
from transforms.storage.locations import is_local, normalise, resolve
from transforms.storage.requests import call, each

__all__ = [
    "AccessRefusedError",
    "Entry",
    "Folder",
    "StorageError",
    "call",
    "describe",
    "each",
    "exists",
    "glob",
    "is_folder",
    "is_local",
    "jot",
    "names",
    "normalise",
    "publishing",
    "read",
    "remove",
    "remove_tree",
    "resolve",
    "stat",
    "stat_all",
    "walk",
    "write",
]
