"""The kinds of file that a search leaves out, and which of them could hold audio or text."""

import codecs
import enum
import functools
import re

from transforms import storage
from transforms.audio.extensions import get_extension, is_audio_name
from transforms.corpora.discovery.file_tree import is_hidden
from transforms.storage.ranges import open_file

_NAME_IT = "To use one, name it as the input"
_HEAD_BYTES = 512


class FileKind(enum.Enum):
    """Each kind has its noun in both numbers, and advice if its files are to be named."""

    AUDIO = "audio file", "audio files", "No manifest that was read names them"
    HIDDEN = "hidden file", "hidden files", _NAME_IT
    DATASET = "file of another dataset", "files of other datasets", "Name a dataset as the input"
    ARCHIVE = "archive", "archives", _NAME_IT
    TABLE = "table or array", "tables or arrays", _NAME_IT
    SPECIAL = "pipe or device", "pipes or devices", "Save what they give as files"
    UNKNOWN = "file of unknown kind", "files of unknown kind", _NAME_IT
    TEXT = "manifest or text file", "manifests or text files", _NAME_IT
    ANNOTATIONS = "annotation file", "annotation files", _NAME_IT
    DERIVED = "file derived from the corpus", "files derived from the corpus", None
    PICTURE = "picture", "pictures", None
    SUPPORT = "script or notice", "scripts or notices", None
    SYSTEM = "system file", "system files", None
    OUTPUT = "file of this job's output", "files of this job's output", None

    def __init__(self, singular: str, plural: str, advice: str | None) -> None:
        self.singular, self.plural, self.advice = singular, plural, advice

    @property
    def could_hold_audio(self) -> bool:
        return bool(self.advice) and self not in (FileKind.TEXT, FileKind.ANNOTATIONS)


_EXTENSIONS = {
    FileKind.ARCHIVE: "tar tgz zip 7z rar tbz2 txz ark tfrecord tfrecords",
    FileKind.TABLE: "parquet arrow feather h5 hdf5 npy npz pt pkl pickle lca mat db sqlite",
    FileKind.TEXT: "csv tsv jsonl ndjson json txt text lst list scp lab xlsx xlsm xls xlsb ods "
    "yaml yml xml m3u m3u8 pls trn trans phn wrd md rtf doc docx odt pdf htm html",
    FileKind.ANNOTATIONS: "srt vtt stm rttm textgrid eaf ctm cue ass ssa ttml trs cha",
    FileKind.PICTURE: "png jpg jpeg gif bmp svg tif tiff webp heic ico",
    FileKind.SUPPORT: "py pyc sh pl bat cfg conf ini toml log md5 sha1 sha256",
}
_BY_EXTENSION = {name: kind for kind, names in _EXTENSIONS.items() for name in names.split()}
_COMPRESSION = ("gz", "bz2", "xz", "zst", "lz4")
_NOTICE = re.compile(
    r"(?i)(readme|licen[cs]e|copying|notice|changelog|citation|(md5|sha\d+)sums?)"
    r"(\.(md|txt|rst|cff|html?|pdf))?"
)
_SYSTEM = re.compile(r"(?i)\._|\.DS_Store$|thumbs\.db$|desktop\.ini$")
_TOOL_FILE = re.compile(r"(?:^|/)\.(?:[^./]+$|(?:git|hg|svn|dvc|cache/huggingface)/)")
_SOUND_MAGIC = re.compile(
    rb"(?s)RIFF....(?!WEBP)|RF64|FORM....AIF|fLaC|OggS|ID3[\x02-\x04]|NIST_1A|caff\0|\.snd\0|#!AMR"
    rb"|....ftyp(?!hei|mif|avi)|\x1a\x45\xdf\xa3|\x30\x26\xb2\x75|FLV\x01|\xff[\xf1-\xf3\xf9-\xfb]"
)


def classify(name: str) -> FileKind:
    """Tell a file's kind from its name below the input. Any doubt gives a kind that is named."""
    if _is_system_file(name):
        return FileKind.SYSTEM
    kind = _classify_visible(name)
    if not is_hidden(name):
        return kind
    is_a_tools = kind is FileKind.UNKNOWN and _TOOL_FILE.search(name)
    return FileKind.HIDDEN if kind.advice and not is_a_tools else FileKind.SYSTEM


def _is_system_file(name: str) -> bool:
    return "__MACOSX/" in name or bool(_SYSTEM.match(name, name.rfind("/") + 1))


def _classify_visible(name: str) -> FileKind:
    extension = get_extension(name)
    if extension in _COMPRESSION:
        inner = _classify_visible(name.rpartition(".")[0])
        return FileKind.ARCHIVE if inner.could_hold_audio else inner
    if _NOTICE.fullmatch(name, name.rfind("/") + 1):
        return FileKind.SUPPORT
    return _classify_extension(extension)


@functools.lru_cache
def _classify_extension(extension: str) -> FileKind:
    if is_audio_name(f"x.{extension}"):
        return FileKind.AUDIO
    return _BY_EXTENSION.get(extension, FileKind.UNKNOWN)


def could_hold_sound(name: str, info: storage.FileInfo) -> bool:
    """Judge a file that is to be copied, by its name and, if it is local, by its first bytes."""
    if not info.size:
        return False
    is_suspect = _classify_visible(name).could_hold_audio and not _is_system_file(name)
    if not storage.is_local(info.url):
        return is_suspect
    try:
        with open_file(info.url) as file:
            head = file.read(_HEAD_BYTES)
    except OSError:
        return is_suspect
    return bool(_SOUND_MAGIC.match(head)) or (is_suspect and not _is_text(head))


def _is_text(head: bytes) -> bool:
    try:
        text = codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return False
    # Raw 8-bit samples may be all printable, but have no line ends. A tar begins with zeros.
    is_lines = "\n" in text or len(head) < _HEAD_BYTES
    return is_lines and not re.search(r"[\x00-\x08\x0e-\x1f]", text)
