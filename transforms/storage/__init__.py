"""The one storage layer: local paths and fsspec URLs, retries, and files that appear whole."""

from transforms.storage.faults import AccessRefusedError, StorageError, error_text
from transforms.storage.files import (
    Folder,
    atomic_write,
    read,
    remove,
    remove_tree,
    write,
    write_unsynced,
)
from transforms.storage.listing import (
    FileInfo,
    exists,
    glob,
    is_folder,
    list_names,
    stat,
    stat_all,
    walk,
)
from transforms.storage.locations import is_local, normalise, resolve
from transforms.storage.retry import call_with_retry, map_in_threads

__all__ = [
    "AccessRefusedError",
    "FileInfo",
    "Folder",
    "StorageError",
    "atomic_write",
    "call_with_retry",
    "error_text",
    "exists",
    "glob",
    "is_folder",
    "is_local",
    "list_names",
    "map_in_threads",
    "normalise",
    "read",
    "remove",
    "remove_tree",
    "resolve",
    "stat",
    "stat_all",
    "walk",
    "write",
    "write_unsynced",
]
