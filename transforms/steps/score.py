"""These steps run the scorers, one for each of the tables `survey`, `quality` and `scores`."""

import hashlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kpfcp_core.errors import InputError
from kpfcp_core.methods.registry import INPUT_METHOD
from kpfcp_core.metrics.meter_set import MeterSet, read_meters
from kpfcp_core.metrics.reference import score_each_second
from kpfcp_core.metrics.scorer import Context, Scorers, list_columns
from transforms.stages import BlockStream
from transforms.steps.score_rows import build_survey_row, find_transcript
from transforms.utterance import Meters, Step, Utterance, get_blocks


@dataclass(frozen=True)
class _ScoreStep(Step):
    scorers: Scorers

    @property
    def extras(self) -> tuple[str, ...]:
        return tuple(scorer.extra for scorer in self.scorers.values() if scorer.extra)

    def warm_up(self) -> None:
        for scorer in self.scorers.values():
            if scorer.warm_up:
                scorer.warm_up()


class ScoreInput(_ScoreStep):
    """This step measures the input alone."""

    stage, label = "survey", "Survey"

    def apply(self, utterance: Utterance) -> Utterance:
        before = MeterSet(self.scorers, utterance.sample_rate).measure(get_blocks(utterance))
        return replace(utterance, survey=build_survey_row(utterance, before))


@dataclass(frozen=True)
class ScoreBeforeAndAfter(_ScoreStep):
    """This step measures the input and each output, a streamed output while it is written."""

    stage, label = "quality", "Quality"

    sample: float | None = None
    """Only this share of the inputs is measured."""

    def apply(self, utterance: Utterance) -> Utterance:
        if self.sample is not None and not is_in_sample(utterance.id, self.sample):
            return utterance
        make_meters = partial(MeterSet, self.scorers, utterance.sample_rate)
        before = make_meters().measure(get_blocks(utterance))
        outputs, after = dict(utterance.outputs), {}
        for method, output in utterance.outputs.items():
            if method == INPUT_METHOD:
                after[method] = before
            elif isinstance(output, np.ndarray):
                after[method] = make_meters().follow(before).measure([output])
            else:
                after[method] = meters = make_meters().follow(before)
                outputs[method] = BlockStream(self.stage, partial(meters.measure_and_yield, output))
        return replace(utterance, outputs=outputs, meters=Meters(before, after))


def is_in_sample(utterance_id: str, share: float) -> bool:
    """Choose by the id alone, so that every run agrees, and a larger sample holds a smaller one."""
    digest = hashlib.sha256(b"score:" + utterance_id.encode(errors="backslashreplace")).digest()
    return int.from_bytes(digest[:8], "big") < share * 2**64


@dataclass(frozen=True)
class ScoreAgainstReference(_ScoreStep):
    """This step scores the input and each output against the reference, and adds the gains."""

    stage, label = "score", "Score"

    segmental: bool = False

    def apply(self, utterance: Utterance) -> Utterance:
        if utterance.reference is None:
            raise InputError("it has no reference")
        outputs = {INPUT_METHOD: utterance.audio} | utterance.outputs
        scores = {method: self._score(utterance, audio) for method, audio in outputs.items()}
        for row in scores.values():
            for name in (x.name for x in list_columns(self.scorers) if x.type is not str):
                after, before = row[name], scores[INPUT_METHOD][name]
                row[f"{name}_gain"] = None if None in (after, before) else after - before
        return replace(utterance, scores=scores)

    def _score(self, utterance: Utterance, estimate: Any) -> dict[str, Any]:
        context = Context(
            utterance.reference, estimate, transcript=find_transcript(utterance.columns)
        )
        rate = utterance.sample_rate
        meters = {name: scorer.make_meter(rate) for name, scorer in self.scorers.items()}
        row, reasons = read_meters(self.scorers, meters, context)
        for scorer in self.scorers.values() if self.segmental else ():
            for name in (column.name for column in scorer.columns if column.segmental):
                row[f"{name}_segments"] = score_each_second(scorer, name, context, rate)
        return row | {"reason": "; ".join(f"{x}: {reasons[x]}" for x in reasons) or None}
