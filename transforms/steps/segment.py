"""The step that finds a recording's segments, and the rows of `segments` that follow from them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.resampling import resample_blocks
from kpfcp_core.segmentation.activity import Detector
from kpfcp_core.segmentation.cutting import choose_segments, find_speech
from kpfcp_core.settings import SAMPLE_RATE, Range
from schemas.records import TableCell
from schemas.segments import name_segment
from transforms.corpora.containers.embedded_audio import name_uncut_cell
from transforms.utterance import Step, Utterance, escape_undecodable


@dataclass(frozen=True)
class Segment(Step):
    """This step finds segments of speech whose lengths lie within `lengths_s`."""

    stage, label = "segment", "Segment"

    detector: Detector
    lengths_s: Range
    channel: int | None = None
    """This is the channel that `Load` was told to pick, which the rows record."""

    def apply(self, utterance: Utterance) -> Utterance:
        header, rate, length = utterance.header, utterance.sample_rate, 0
        assert header is not None

        def count_samples() -> Iterator[Samples]:  # a header's length may be a guess
            nonlocal length
            for block in utterance.stream or [np.asarray(utterance.audio)]:
                length += len(block)
                yield block

        blocks = resample_blocks(count_samples(), rate, SAMPLE_RATE, header.channels)
        activity = self.detector.measure_activity(blocks)
        header = replace(header, seconds=length / rate)
        if not (spans := choose_segments(activity, length / rate, self.lengths_s)):
            too_short = f"There is too little speech for a segment of {self.lengths_s[0]:g} s"
            heard = find_speech(activity[:, 0]).any()
            header = header.add_notes(too_short if heard else "No speech was found")
        return replace(utterance, header=header, segments=self._build_rows(utterance, spans))

    def _build_rows(self, utterance: Utterance, spans: list[Range]) -> list[dict[str, Any]]:
        item = utterance.item
        assert item is not None
        cell = item.location
        common = {
            "source": escape_undecodable(
                name_uncut_cell(cell) if isinstance(cell, TableCell) else item.source
            ),
            "channel": self.channel if item.channel is None else item.channel,
            "recording": item.id,
        }
        if item.reference:  # its manifest may have named it by a relative path
            common["reference"] = escape_undecodable(item.reference)
        in_file = [(round((item.start_s or 0) + start, 6), duration) for start, duration in spans]
        return [
            common | {"id": name_segment(item.id, *span), "start": span[0], "duration": span[1]}
            for span in in_file
        ]
