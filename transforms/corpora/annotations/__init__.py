"""Files that list a recording's segments: subtitles, NIST's RTTM and STM, and Praat's TextGrid.

A format is a function that yields a file's cues, and an entry in `_READERS`.
`discovery/annotated.py` finds their recordings, and makes the items.
"""

from collections.abc import Callable, Iterator

from transforms.audio.extensions import get_extension
from transforms.corpora.annotations import nist, subtitles, textgrid
from transforms.corpora.annotations.cue import Cue
from transforms.corpora.discovery.input_set import prefix_errors
from transforms.corpora.manifests.text_file import TextFile

_READERS: dict[str, Callable[[TextFile], Iterator[Cue]]] = {
    "stm": nist.read_stm,
    "textgrid": textgrid.read,
    "vtt": subtitles.read,
    "srt": subtitles.read,
    "rttm": nist.read_rttm,
}
"""If a recording has files in several formats, the first is read: it tends to say the most."""


def is_annotation_name(url: str) -> bool:
    return get_extension(url) in _READERS


def rank_format(url: str) -> int:
    return list(_READERS).index(get_extension(url))


def read_cues(text: TextFile) -> list[Cue]:
    """Read a file's cues. A bad one has a `problem`, and an unreadable file raises InputError."""
    with prefix_errors(text.url):
        return [cue.check() for cue in _READERS[get_extension(text.url)](text)]
