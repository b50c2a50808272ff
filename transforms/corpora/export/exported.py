"""What a layout is given to write: a split's utterances, and the folder that they go to."""

import contextlib
import gzip
import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import IO, Any

from kpfcp_core.errors import InputError
from transforms.audio.decode import Selection, open_clip
from transforms.audio.encode import Encoding, encode
from transforms.corpora.export.interrupts import defer_interrupts
from transforms.corpora.export.staging import Staging

_MEASURED = {
    **dict.fromkeys(("sampling_rate", "samplerate", "sample_rate", "sr"), "rate"),
    **dict.fromkeys(("num_samples", "n_samples"), "frames"),
    **dict.fromkeys(("num_channels", "n_channels"), "channels"),
}
"""These columns describe the audio. Each maps to its field of `Recording`."""


@dataclass(frozen=True)
class Recording:
    """This is a written audio file."""

    rate: int
    channels: int
    frames: int
    url: str = ""
    """The file will be here once the export is complete."""

    @property
    def seconds(self) -> float:
        return self.frames / self.rate


@dataclass(frozen=True)
class Exported:
    """This is one utterance on its way out of a dataset."""

    id: str
    name: str
    """This is a safe and unique relative path for its audio, without an extension."""
    text: str | None = None
    speaker: str | None = None
    columns: dict[str, Any] = field(default_factory=dict)
    """These are the input's own columns, as JSON holds them. Times are named `original_...`."""
    start_s: float = 0.0
    """It began at this time in the recording that it was cut from."""

    def columns_for(self, recording: Recording) -> dict[str, Any]:
        """Return the columns, with any sample rate, length or channel count made true."""
        return {
            name: getattr(recording, _MEASURED[name.lower()]) if name.lower() in _MEASURED else x
            for name, x in self.columns.items()
        }


@dataclass(frozen=True)
class Encoder:
    """This is the format of an export's audio."""

    container: str
    depth: str | None = None
    """This is the bit depth of all audio, if the layout's reader knows only one."""

    def encode(self, utterance: Exported, audio: str | bytes, file: IO[bytes]) -> Recording:
        """Write an utterance's audio, given as a URL or as a file's bytes, to an open file."""
        try:
            with defer_interrupts(), open_clip(audio, Selection()) as clip:
                depth = self.depth or clip.depth
                encoding = Encoding(self.container, clip.rate, clip.channels, depth)
                written = encode(clip.blocks(), encoding, file)
        except InputError as error:
            raise InputError(f"the audio of {utterance.id}: {error}") from error
        return Recording(clip.rate, clip.channels, written.frames)


@dataclass(frozen=True)
class Destination:
    """A layout writes to this folder of the export."""

    staging: Staging
    folder: str
    """This path within the export is empty, or ends in a slash."""
    container: str
    audio_folder: str = ""
    recordings: Iterator[tuple[str, Recording | None]] = field(default_factory=lambda: iter(()))
    """This yields each audio file or shard as it is finished, with its path within the export."""

    def url(self, name: str) -> str:
        return f"{self.staging.url}/{self.folder}{name}"

    def audio_file(self, name: str) -> str:
        """Return the path, within this folder, of the audio of the utterance of this name."""
        return f"{self.audio_folder}{name}.{self.container}"

    def write_audio(self, utterance: Exported) -> Recording:
        """Wait for an utterance's own file. Call this once for each of the split's, in order."""
        name, (path, recording) = self.audio_file(utterance.name), next(self.recordings)
        assert recording and path == self.folder + name
        return replace(recording, url=self.url(name))

    @contextlib.contextmanager
    def open_lines(self, name: str) -> Iterator[Callable[[str], object]]:
        """Yield a function that adds a line to a text file, which is gzipped if named `.gz`."""
        with self.staging.create(self.folder + name) as file, contextlib.ExitStack() as stack:
            out: Any = file
            if name.endswith(".gz"):  # with no name or time, so that a second export is equal
                out = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
            yield lambda line: out.write(f"{line}\n".encode(errors="surrogateescape"))

    def write_lines(self, name: str, lines: Iterable[str]) -> None:
        with self.open_lines(name) as add:
            for line in lines:
                add(line)

    def warn(self, problem: str, example: str) -> None:
        """Tell the user of a problem once, with how often it arose and its first example."""
        self.staging.warn(problem, example)


def to_json(value: Any) -> str:
    """Return one line of valid UTF-8, even for a path that is not, or text with line separators."""
    text = json.dumps(value, ensure_ascii=False)
    return re.sub("[\x85\u2028\u2029\ud800-\udfff]", lambda x: f"\\u{ord(x[0]):04x}", text)
