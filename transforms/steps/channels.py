"""Making one channel of several: the step that mixes them, and the warning for picking one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.downmix import choose_mix_weights
from transforms.stages import BlockStream
from transforms.utterance import AudioHeader, Step, Utterance, get_blocks

_WATCHED_S = 30
_CANCEL_NOTE = "The channels cancel in a plain mix, so one was inverted, lowered or left out"


@dataclass(frozen=True)
class Downmix(Step):
    """This step mixes the channels of the input, and of any outputs, into one."""

    stage, label = "mono", "Mono"

    def apply(self, utterance: Utterance) -> Utterance:
        header = utterance.header
        assert header is not None
        if header.channels == 1:
            return utterance
        weights = choose_mix_weights(get_blocks(utterance), utterance.sample_rate)[:, None]

        def mix(audio: Any) -> Any:
            if isinstance(audio, BlockStream):
                return BlockStream(self.stage, lambda: (block @ weights for block in audio))
            return None if audio is None else audio @ weights

        return replace(
            utterance,
            audio=mix(utterance.audio),
            stream=mix(utterance.stream),
            outputs={method: mix(audio) for method, audio in utterance.outputs.items()},
            header=replace(header, channels=1).add_notes(_CANCEL_NOTE if np.ptp(weights) else None),
        )


def add_downmix(steps: tuple[Step, ...], *, array: bool) -> tuple[Step, ...]:
    """Mix before drying, which is then done once, unless the method needs all the channels."""
    return (*steps, Downmix()) if array else (Downmix(), *steps)


def watch_for_louder_speech(
    blocks: Iterable[Samples], rate: int, channel: int, header: AudioHeader
) -> Iterator[Samples]:
    """Yield the blocks, and give the header that warning as a late note. One pass is enough."""
    notes, held, count = header.late_notes, [], 0
    for block in blocks:
        yield block
        if "channel" not in notes:
            held.append(block)
            if (count := count + len(block)) >= _WATCHED_S * rate:
                if warning := warn_of_louder_speech(held, rate, channel):
                    notes["channel"] = warning
                held, count = [], 0
    if "channel" not in notes:
        notes["channel"] = warn_of_louder_speech(held, rate, channel)


def warn_of_louder_speech(blocks: Iterable[Samples], rate: int, channel: int) -> str | None:
    """Return a warning if keeping only this channel of the blocks would lose a talker."""
    # Drying a single file seldom needs the metrics, which are slow to import.
    from kpfcp_core.metrics.louder_channel import LOUDER_DB, has_louder_speech

    if not has_louder_speech(blocks, rate, channel):
        return None
    return (
        f"Warning: channel {channel} leaves out speech that is over {LOUDER_DB} dB louder on "
        "another channel (`dereverb --mono` keeps every talker)"
    )
