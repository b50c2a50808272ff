"""Size limits that refuse an input before unpacking it would fill memory or disk."""

from kpfcp_core.errors import InputError

LINE_CHARACTERS = 16_000_000
WORKBOOK_BYTES = 100_000_000
SHEET_CELLS = 20_000_000
MEMBERS = 1_000_000
MEMBER_BYTES = 4_000_000_000
SIDE_FILE_BYTES = 1_000_000
"""This limits the text or JSON that belongs to one recording in an archive."""
MANIFEST_IN_ARCHIVE_BYTES = 256_000_000
JSON_ARRAY_BYTES = 2_000_000_000
GZIPPED_TAR_BYTES = 2_000_000_000
"""This is unpacked. Gzip cannot seek, so each shard reads from the start up to its members."""
EXPANSION = 200
ALWAYS_UNPACKED_BYTES = 32_000_000


def check_expansion(packed: int, unpacked: int) -> None:
    if unpacked > max(ALWAYS_UNPACKED_BYTES, EXPANSION * packed):
        raise InputError(
            f"it unpacks to more than {EXPANSION} times its size, which is the limit: "
            "if you trust it, unpack it first"
        )
