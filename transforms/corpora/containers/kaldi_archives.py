"""Reading the audio at an offset of a Kaldi archive, as `wav.ark:17` names it."""

from typing import IO

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.audio.chunks import copy_range, get_size, read_at
from transforms.corpora.containers import limits
from transforms.storage.faults import is_local_fault
from transforms.storage.ranges import open_file

_HEAD_BYTES = 16
_STREAMED_SIZE = 0x7FFFF000
"""A WAV file that was written to a pipe states 0 bytes, or at least this many."""


def copy_entry(url: str, offset: int, path: str) -> None:
    """Write the audio file that begins at this offset to `path`."""
    with open(path, "wb") as target:
        try:
            with open_file(url) as archive:
                copy_range(archive, *_find_extent(archive, offset), target)
        except OSError as error:
            error_type = storage.StorageError if is_local_fault(error) else InputError
            raise error_type(f"cannot read {url}: {storage.error_text(error)}") from error


def _find_extent(archive: IO[bytes], offset: int) -> tuple[int, int]:
    """Return an entry's first byte and its end. Kaldi stores WAV, and kaldiio any format too."""
    size, head = get_size(archive), read_at(archive, offset, _HEAD_BYTES)
    if head.startswith(b"RIFF"):
        stated = int.from_bytes(head[4:8], "little")
        start, end = offset, offset + 8 + stated if 0 < stated < _STREAMED_SIZE else size
    elif head.startswith(b"AUDIO") and len(head) == _HEAD_BYTES:  # then a length's own length
        start = offset + 6 + head[5]
        end = start + int.from_bytes(head[6 : 6 + head[5]], "little")
    elif head.startswith((b"\0B", b"NPY", b"PKL")):
        raise InputError("its entry in the Kaldi archive holds an array, such as features")
    else:
        raise InputError(f"no audio begins at byte {offset} of the Kaldi archive")
    if end > size:
        raise InputError("the Kaldi archive is cut short within its entry")
    if end - start > limits.MEMBER_BYTES:
        raise InputError(f"it is larger than the limit of {limits.MEMBER_BYTES // 10**6:,} MB")
    return start, end
