"""Files that people take for inputs, and that kpfcp does not read."""

from __future__ import annotations

import re

from kpfcp_core.errors import InputError
from transforms.audio.extensions import get_extension
from transforms.storage.ranges import open_file

_UNPACK = "unpack it first; tar, tar.gz and zip are read as they are"
_LIST = "write a list with `path`, `start` and `end`"
_FILES = "save the audio as files, or as Parquet"
_KINDS = {
    "7z rar bz2 tbz2 xz txz zst lz4": ("an archive of a kind that is not read", _UNPACK),
    "gz": ("a gzip file that is neither a list nor a tar", _UNPACK),
    "arrow feather": ("an Arrow table", "save it as Parquet, as with Dataset.to_parquet"),
    "xls xlsb ods numbers": ("a spreadsheet of a kind that is not read", "save it as .xlsx or CSV"),
    "ark": ("a Kaldi archive", "name the data folder that has wav.scp"),
    "tfrecord tfrecords": ("a TFRecord file", _FILES),
    "h5 hdf5 npy npz pt pkl pickle lca": ("a file of arrays", _FILES),
    "raw pcm": ("raw samples, with no header to give their rate", "convert it to WAV"),
    "textgrid eaf stm ctm rttm srt vtt cue": ("a file of annotations", _LIST),
    "m3u m3u8 pls": ("a playlist", "write one path a line in a .txt file"),
    "yaml yml xml": ("a list of a kind that is not read", "save it as CSV or JSON Lines"),
}
_BY_EXTENSION = {name: kind for names, kind in _KINDS.items() for name in names.split()}
_AUDIO = re.compile(rb"(?s)RIFF|RF64|FORM|fLaC|OggS|ID3|NIST_1A|caff|\.snd|....ftyp")


def unsupported_name(url: str) -> bool:
    return get_extension(url) in _BY_EXTENSION


def refuse_unsupported(url: str) -> None:
    """Audio is read whatever its name."""
    if not unsupported_name(url):
        return
    try:
        with open_file(url) as file:
            if _AUDIO.match(file.read(8)):
                return
    except OSError:  # the job will say why, as for any file that cannot be read
        return
    what, remedy = _BY_EXTENSION[get_extension(url)]
    raise InputError(f"{url} is {what}: {remedy}")
