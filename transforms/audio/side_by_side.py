"""Several files as the channels of one recording, as arrays are stored: one file a microphone."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kpfcp_core.arrays import Samples
from kpfcp_core.checks import check_channel, check_channels
from kpfcp_core.errors import InputError
from schemas.records import Microphones
from transforms.audio.decode import Clip, Selection, open_clip

_LENGTH_SLACK_S = 0.1
_DEPTHS = ("PCM_16", "PCM_24", "PCM_32", "FLOAT")


@contextlib.contextmanager
def open_recording(
    source: str | bytes, microphones: Microphones | None, selection: Selection
) -> Iterator[Clip]:
    """The `microphones` side by side or, if there are none, `source`."""
    if not microphones:
        with open_clip(source, selection) as clip:
            yield clip
        return
    check_channels(len(microphones))  # before a careless pattern opens thousands
    with contextlib.ExitStack() as stack:
        clips = []
        for url, channel in microphones:
            with _naming(url):
                part = replace(selection, channel=channel)
                clips.append(stack.enter_context(open_clip(url, part)))
        yield _SideBySide([url for url, _ in microphones], clips, selection.channel)


class _SideBySide(Clip):
    """A file that ends a little before the others is filled with silence."""

    def __init__(self, urls: list[str], clips: list[Clip], channel: int | None) -> None:
        self._files = list(zip(urls, clips, strict=True))
        self.rate = clips[0].rate
        for url, clip in self._files:
            if clip.rate != self.rate:
                raise InputError(
                    f"{url} is at {clip.rate} Hz, and {urls[0]} at {self.rate} Hz: "
                    "the files of one recording must have one rate"
                )
        self._check_lengths([(url, clip.frames) for url, clip in self._files if clip.counted])
        self.frames = max(clip.frames for clip in clips)
        self.counted = all(clip.counted for clip in clips)
        self.depth = max((clip.depth for clip in clips), key=_DEPTHS.index)
        self.note = next((clip.note for clip in clips if clip.note), None)
        places = [(at, own) for at, clip in enumerate(clips) for own in range(clip.channels)]
        self.channels = check_channels(len(places)) if channel is None else 1
        self._columns = slice(None)
        if channel is not None:  # the other files need not be decoded
            at, own = places[check_channel(channel, len(places))]
            self._files, self._columns = [self._files[at]], slice(own, own + 1)

    def blocks(self) -> Iterator[Samples]:
        done, lengths = 0, [0] * len(self._files)
        # Files' blocks are of one size, but for the last, so they keep in step.
        for parts in itertools.zip_longest(*itertools.starmap(_blocks, self._files)):
            sizes = [0 if part is None else len(part) for part in parts]
            lengths = [length + size for length, size in zip(lengths, sizes, strict=True)]
            self._check_lengths([(x[0], n) for x, n in zip(self._files, lengths, strict=True)])
            block = np.hstack(
                [
                    _filled(part, max(sizes), clip.channels)
                    for part, (_, clip) in zip(parts, self._files, strict=True)
                ]
            )
            yield block[: self.frames - done, self._columns]
            done += len(block)
            if done >= self.frames and not self.counted:  # only a beginning is wanted
                return
        if self.counted and done < self.frames:  # one channel is as long alone as with the rest
            yield _filled(None, self.frames - done, self.channels)

    def _check_lengths(self, frames: list[tuple[str, int]]) -> None:
        if not frames:
            return
        (short, least), (long, most) = (pick(frames, key=lambda x: x[1]) for pick in (min, max))
        if most - least > _LENGTH_SLACK_S * self.rate:
            raise InputError(
                f"{short} ends after {least / self.rate:.2f} s, and {long} goes on to "
                f"{most / self.rate:.2f} s: the files of one recording must be aligned"
            )


def _blocks(url: str, clip: Clip) -> Iterator[Samples]:
    with _naming(url):
        yield from clip.blocks()


def _filled(block: Samples | None, frames: int, channels: int) -> Samples:
    if block is None:
        return np.zeros((frames, channels), np.float32)
    return block if len(block) == frames else np.pad(block, ((0, frames - len(block)), (0, 0)))


@contextlib.contextmanager
def _naming(url: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{url}: {error}") from error
