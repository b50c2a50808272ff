"""What a network is trained on: speech, measured rooms and noise."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from kpfcp_core.acoustics.rooms import Response
from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError

T = TypeVar("T")

_VALID_SHARE = 0.05
_VALID_RUN, _VALID_PERIOD = 4, 40


@dataclass(frozen=True)
class TrainingClip:
    """A clip of speech that is read when it is drawn, so a corpus need not fit in memory."""

    id: str
    speaker: str
    duration_s: float
    load: Callable[[], tuple[Samples, Samples | None]]
    """It returns (clean speech, None) or (mixture, direct path) at 16 kHz, and can be pickled."""


@dataclass(frozen=True)
class Corpus:
    """The training and validation speech, with the recordings that augment it."""

    train: Sequence[TrainingClip]
    valid: Sequence[TrainingClip]
    measured_rooms: Sequence[Response] = ()
    noises: Sequence[Samples] = ()

    def summarise(self) -> dict[str, Any]:
        """Count the data, for checkpoints and for the weights' metadata."""

        def count(part: Sequence[TrainingClip]) -> dict[str, Any]:
            return {
                "utterances": len(part),
                "speakers": len({utterance.speaker for utterance in part}),
                "minutes": round(sum(utterance.duration_s for utterance in part) / 60, 1),
            }

        return {
            "train": count(self.train),
            "valid": count(self.valid),
            "measured_rooms": len(self.measured_rooms),
            "noises": len(self.noises),
        }


def hold_out(values: Sequence[T]) -> tuple[list[T], list[T]]:
    """Split rooms or noises into (train, valid). If there are too few, the same ones serve both.

    A tenth is held out, in runs, since neighbouring files are often of one room or source.
    """
    start = _VALID_PERIOD // 2
    is_valid = [(index - start) % _VALID_PERIOD < _VALID_RUN for index in range(len(values))]
    valid = [value for value, out in zip(values, is_valid, strict=True) if out]
    train = [value for value, out in zip(values, is_valid, strict=True) if not out]
    return train, valid or train


def split_by_speaker(
    utterances: Sequence[TrainingClip],
) -> tuple[list[TrainingClip], list[TrainingClip]]:
    """Split the speech into (train, valid), with about one speaker in twenty held out."""
    names = {utterance.speaker for utterance in utterances}
    speakers = sorted(names, key=lambda name: hashlib.sha256(name.encode()).digest())
    if len(speakers) < 2:
        raise InputError(
            "validation needs a second speaker: give each speaker a folder, or a list with a "
            "`speaker` column, or name other speech with --valid"
        )
    held_out = set(speakers[: max(1, round(_VALID_SHARE * len(speakers)))])
    return (
        [utterance for utterance in utterances if utterance.speaker not in held_out],
        [utterance for utterance in utterances if utterance.speaker in held_out],
    )
