"""Refusing files that people take for inputs, with advice on how to convert them."""

import re

from kpfcp_core.errors import InputError
from transforms.audio.extensions import get_extension
from transforms.storage.ranges import open_file

_UNPACK = "unpack it first; tar, tar.gz and zip are read as they are"
_WRITE_MANIFEST = "write a manifest with `path`, `start` and `end`"
_SAVE_AS_FILES = "save the audio as files, or as Parquet"
_KINDS = {
    "7z rar bz2 tbz2 xz txz zst lz4": ("an archive of a kind that is not read", _UNPACK),
    "gz": ("a gzip file that is neither a manifest nor a tar", _UNPACK),
    "arrow feather": ("an Arrow table", "save it as Parquet, as with Dataset.to_parquet"),
    "xls xlsb ods numbers": ("a spreadsheet of a kind that is not read", "save it as .xlsx or CSV"),
    "ark": ("a Kaldi archive", "name the data folder that has wav.scp"),
    "tfrecord tfrecords": ("a TFRecord file", _SAVE_AS_FILES),
    "h5 hdf5 npy npz pt pkl pickle lca": ("a file of arrays", _SAVE_AS_FILES),
    "raw pcm": ("raw samples, with no header to give their rate", "convert it to WAV"),
    "eaf ctm cue ass ssa ttml": (
        "a file of annotations of a kind that is not read",
        _WRITE_MANIFEST,
    ),
    "m3u m3u8 pls": ("a playlist", "write one path a line in a .txt file"),
    "yaml yml xml": ("a manifest of a kind that is not read", "save it as CSV or JSON Lines"),
}
_BY_EXTENSION = {name: kind for names, kind in _KINDS.items() for name in names.split()}
_AUDIO_MAGIC = re.compile(rb"(?s)RIFF|RF64|FORM|fLaC|OggS|ID3|NIST_1A|caff|\.snd|....ftyp")


def is_unsupported_name(url: str) -> bool:
    return get_extension(url) in _BY_EXTENSION


def refuse_unsupported(url: str) -> None:
    """Raise InputError if the extension is an unsupported one, unless the content is audio."""
    if not is_unsupported_name(url):
        return
    try:
        with open_file(url) as file:
            if _AUDIO_MAGIC.match(file.read(8)):
                return
    except OSError:  # the job will say why, as for any file that cannot be read
        return
    description, remedy = _BY_EXTENSION[get_extension(url)]
    raise InputError(f"{url} is {description}: {remedy}")
