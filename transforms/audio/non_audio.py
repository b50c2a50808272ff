"""Recognises common files that are not audio, so that an error can say what they are."""

import re

_SIGNATURES = {
    rb"PK\x03\x04": "a zip archive",
    rb"(?s).{257}ustar": "a tar archive",
    rb"\x1f\x8b": "a gzip file",
    rb"BZh[1-9]": "a bzip2 file",
    rb"\xfd7zXZ": "an xz file",
    rb"\x28\xb5\x2f\xfd": "a Zstandard file",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"Rar!": "a RAR archive",
    rb"PAR1": "a Parquet table",
    rb"ARROW1": "an Arrow table",
    rb"\x89HDF": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy array",
    rb"SQLite format": "an SQLite database",
    rb"%PDF": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8": "a picture",
    rb"MThd": "a MIDI score",
    rb"version https://git-lfs": "a Git LFS pointer (run `git lfs pull`)",
    rb"(?i)\s*<(!doctype html|html)": "a web page",
    rb"(?!NIST_1A)[\t\n\r\x20-\x7e]+\Z": "text",
}


def identify_non_audio(head: bytes) -> str | None:
    """Return the kind of file that begins with these bytes, such as "a zip archive", if known."""
    return next((kind for magic, kind in _SIGNATURES.items() if re.match(magic, head)), None)
