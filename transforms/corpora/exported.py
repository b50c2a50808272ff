"""An utterance on its way out of a dataset, and the folder that it goes to."""

from __future__ import annotations

import contextlib
import gzip
import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import IO, Any

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.audio.decode import Selection, open_clip
from transforms.audio.encode import Encoding, encode
from transforms.storage.ranges import open_file


@dataclass(frozen=True)
class Exported:
    id: str
    name: str
    """A safe relative path for its audio, without an extension. No other has it."""
    audio: str | bytes
    text: str | None = None
    speaker: str | None = None
    columns: dict[str, Any] = field(default_factory=dict)
    """The input's own, as JSON can hold them. None of them is an untrue time."""


@dataclass(frozen=True)
class Recording:
    """An audio file that was written."""

    url: str
    rate: int
    channels: int
    frames: int

    @property
    def seconds(self) -> float:
        return self.frames / self.rate


@dataclass(frozen=True)
class Destination:
    url: str
    container: str
    overwrite: bool

    def below(self, folder: str) -> Destination:
        return replace(self, url=f"{self.url}/{folder}".rstrip("/"))

    @contextlib.contextmanager
    def create(self, name: str) -> Iterator[IO[bytes]]:
        """A file that is already there may only be replaced by its equal."""
        url = f"{self.url}/{name}"
        with storage.publishing(url) as draft:
            with open(draft, "wb") as file:
                yield file
            if not self.overwrite and storage.exists(url) and _hash(url) != _hash(draft):
                raise InputError(
                    f"{url} exists, and differs: choose another folder, or use --overwrite"
                )

    def encode(self, utterance: Exported, file: IO[bytes], url: str = "") -> Recording:
        try:
            with open_clip(utterance.audio, Selection()) as clip:
                encoding = Encoding(self.container, clip.rate, clip.channels, clip.depth)
                written = encode(clip.blocks(), encoding, file)
        except InputError as error:
            raise InputError(f"the audio of {utterance.id}: {error}") from error
        return Recording(url, clip.rate, clip.channels, written.frames)

    def audio(self, utterance: Exported, folder: str = "audio/") -> Recording:
        name = f"{folder}{utterance.name}.{self.container}"
        with self.create(name) as file:
            return self.encode(utterance, file, f"{self.url}/{name}")

    def lines(self, name: str, lines: Iterable[str]) -> None:
        with self.create(name) as file, contextlib.ExitStack() as stack:
            out: Any = file
            if name.endswith(".gz"):  # with no name or time, so that a second export is equal
                out = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
            for line in lines:
                out.write(f"{line}\n".encode(errors="surrogateescape"))


def to_json(value: Any) -> str:
    """One line, even for readers that break lines at Unicode's separators."""
    text = json.dumps(value, ensure_ascii=False)
    return text.translate({code: f"\\u{code:04x}" for code in (0x85, 0x2028, 0x2029)})


def _hash(url: str) -> bytes:
    with open_file(url) as file:
        return hashlib.file_digest(file, "sha256").digest()  # type: ignore[call-overload]
