"""Reads several files as the channels of one recording: one file for each microphone."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.checks import check_channel, check_channels
from kpfcp_core.errors import InputError
from schemas.records import Microphones
from transforms.audio.clip import Clip, Selection
from transforms.audio.decode import open_clip

_LENGTH_TOLERANCE_S = 0.1
_DEPTHS = ("PCM_16", "PCM_24", "PCM_32", "FLOAT")


@contextlib.contextmanager
def open_recording(
    source: str | bytes, microphones: Microphones | None, selection: Selection
) -> Iterator[Clip]:
    """Open the files of `microphones` as one recording or, if there are none, open `source`."""
    if not microphones:
        with open_clip(source, selection) as clip:
            yield clip
        return
    check_channels(len(microphones))  # before a careless pattern opens thousands
    with contextlib.ExitStack() as stack:
        clips = []
        for url, channel in microphones:
            with _prefix_errors(url):
                one_file = replace(selection, channel=channel)
                clips.append(stack.enter_context(open_clip(url, one_file)))
        yield _MultiFileClip([url for url, _ in microphones], clips, selection.channel)


class _MultiFileClip(Clip):
    """The channels of several files. One that ends a little early is padded with silence."""

    def __init__(self, urls: list[str], clips: list[Clip], channel: int | None) -> None:
        self._files = list(zip(urls, clips, strict=True))
        self.rate = clips[0].rate
        for url, clip in self._files:
            if clip.rate != self.rate:
                raise InputError(
                    f"{url} is at {clip.rate} Hz, and {urls[0]} at {self.rate} Hz: "
                    "the files of one recording must have one rate"
                )
        self._check_lengths(
            [(url, clip.frames) for url, clip in self._files if clip.has_exact_length]
        )
        self.frames = max(clip.frames for clip in clips)
        self.has_exact_length = all(clip.has_exact_length for clip in clips)
        self.depth = max((clip.depth for clip in clips), key=_DEPTHS.index)
        self.note = next((clip.note for clip in clips if clip.note), None)
        sources = [
            (index, column) for index, clip in enumerate(clips) for column in range(clip.channels)
        ]
        self.channels = check_channels(len(sources)) if channel is None else 1
        self.leaves_out_channels = self.channels < len(sources)
        self._columns = slice(None)
        if channel is not None:  # the other files need not be decoded
            index, column = sources[check_channel(channel, len(sources))]
            self._files, self._columns = [self._files[index]], slice(column, column + 1)

    def blocks(self) -> Iterator[Samples]:
        position, lengths = 0, [0] * len(self._files)
        # All blocks but a file's last have the same size, so the files stay aligned.
        for parts in itertools.zip_longest(*itertools.starmap(_read_blocks, self._files)):
            sizes = [0 if part is None else len(part) for part in parts]
            lengths = [length + size for length, size in zip(lengths, sizes, strict=True)]
            self._check_lengths([(x[0], n) for x, n in zip(self._files, lengths, strict=True)])
            block = np.hstack(
                [
                    _pad(part, max(sizes), clip.channels)
                    for part, (_, clip) in zip(parts, self._files, strict=True)
                ]
            )
            yield block[: self.frames - position, self._columns]
            position += len(block)
            if position >= self.frames and not self.has_exact_length:  # only a beginning is wanted
                return
        if self.has_exact_length and position < self.frames:
            # A channel must be as long when it is read alone as when it is read with the others.
            yield _pad(None, self.frames - position, self.channels)

    def _check_lengths(self, frames: list[tuple[str, int]]) -> None:
        if not frames:
            return
        (short, fewest), (long, most) = (pick(frames, key=lambda x: x[1]) for pick in (min, max))
        if most - fewest > _LENGTH_TOLERANCE_S * self.rate:
            raise InputError(
                f"{short} ends after {fewest / self.rate:.2f} s, and {long} goes on to "
                f"{most / self.rate:.2f} s: the files of one recording must be aligned"
            )


def _read_blocks(url: str, clip: Clip) -> Iterator[Samples]:
    with _prefix_errors(url):
        yield from clip.blocks()


def _pad(block: Samples | None, frames: int, channels: int) -> Samples:
    if block is None:
        return np.zeros((frames, channels), np.float32)
    return block if len(block) == frames else np.pad(block, ((0, frames - len(block)), (0, 0)))


@contextlib.contextmanager
def _prefix_errors(url: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{url}: {error}") from error
