"""All access to local paths and fsspec URLs goes through this package.

retries, parallel requests       retry.py
time-outs, proxies, URL parsing  locations.py
atomic writes, reads, removal    files.py
caches                           file_cache.py (whole files), ranges.py (byte ranges),
                                 parquet.py (the open table)
error types and classification   faults.py
stat, listings, globs            listing.py; last_modified.py for HTTP's Last-Modified
temporary files                  temporary.py
safe and unique file names       naming.py
outputs that overlap inputs      overlap.py
a dataset's folder               dataset.py (paths), shard_writer.py (adding rows),
                                 pruning.py (removing them)
"""
# ruff: noqa: F401

from transforms.storage.faults import AccessRefusedError, StorageError, error_text
from transforms.storage.files import (
    Folder,
    atomic_write,
    is_draft_name,
    move,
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
    is_special,
    list_names,
    stat,
    stat_all,
    walk,
)
from transforms.storage.locations import is_local, normalise, resolve
from transforms.storage.retry import call_with_retry, map_in_threads
