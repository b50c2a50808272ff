"""Measures without a reference: of the input alone, or before and after each method."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kpfcp_core.acoustics.estimates import surveyor_weights
from kpfcp_core.arrays import Samples
from kpfcp_core.metrics.blind.assessment import Assessment
from kpfcp_core.metrics.blind.opinion import dnsmos_model
from transforms.stages import Stream
from transforms.utterance import Assessed, Step, Utterance


@dataclass(frozen=True)
class Survey(Step):
    stage, label = "survey", "Survey"

    def warm_up(self) -> None:
        surveyor_weights()

    def apply(self, utterance: Utterance) -> Utterance:
        before = Assessment(utterance.sample_rate).of(_input_blocks(utterance))
        return replace(utterance, assessed=Assessed(before, {}))


@dataclass(frozen=True)
class Compare(Step):
    """A long recording's output is measured on its way to be written."""

    stage, label = "quality", "Quality"

    dnsmos: bool

    @property
    def extras(self) -> tuple[str, ...]:
        return ("mos",) if self.dnsmos else ()

    def warm_up(self) -> None:
        surveyor_weights()
        if self.dnsmos:
            dnsmos_model()

    def apply(self, utterance: Utterance) -> Utterance:
        start = partial(Assessment, utterance.sample_rate, srmr=True, dnsmos=self.dnsmos)
        before = start().of(_input_blocks(utterance))
        outputs, after = dict(utterance.outputs), {}
        for method, output in utterance.outputs.items():
            if method == "observed":
                after[method] = before
            elif isinstance(output, np.ndarray):
                after[method] = start().of([output])
            else:
                after[method] = start()
                outputs[method] = Stream(self.stage, partial(after[method].passing, output))
        return replace(utterance, outputs=outputs, assessed=Assessed(before, after))


def _input_blocks(utterance: Utterance) -> Iterable[Samples]:
    if utterance.stream is not None:
        return utterance.stream
    assert utterance.audio is not None
    return [utterance.audio]
