"""Each method's output against the reference."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from kpfcp_core.errors import InputError
from kpfcp_core.metrics import METRICS
from kpfcp_core.metrics.segmental import segmental
from schemas.tables import SEGMENTAL_METRICS
from transforms.utterance import Step, Utterance


@dataclass(frozen=True)
class Measure(Step):
    stage, label = "score", "Score"

    segmental: bool = False

    def apply(self, utterance: Utterance) -> Utterance:
        if utterance.reference is None:
            raise InputError("it has no reference")
        outputs = {"observed": utterance.audio} | utterance.outputs
        scores = {method: self._score(utterance, audio) for method, audio in outputs.items()}
        for row in scores.values():
            for name in METRICS:
                after, before = row[name], scores["observed"][name]
                row[f"{name}_gain"] = None if None in (after, before) else after - before
        return replace(utterance, scores=scores)

    def _score(self, utterance: Utterance, estimate: Any) -> dict[str, Any]:
        signals: tuple[Any, Any, int] = (utterance.reference, estimate, utterance.sample_rate)
        row: dict[str, Any] = {}
        reasons = []
        for name, metric in METRICS.items():
            try:
                row[name] = metric(*signals)
            except InputError as error:
                row[name] = None
                reasons.append(f"{name}: {error}")
        for name in SEGMENTAL_METRICS if self.segmental else ():
            row[f"{name}_segments"] = segmental(METRICS[name], *signals)
        return row | {"reason": "; ".join(reasons) or None}
