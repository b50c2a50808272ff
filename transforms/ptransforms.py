"""These are the PTransforms for users' own pipelines. Their elements are `Utterance`s."""

from __future__ import annotations

import os
import posixpath
from dataclasses import replace
from numbers import Real
from typing import Any

import apache_beam as beam

from kpfcp_core.metrics import find_scorers
from kpfcp_core.settings import BACKENDS, SNR_RANGE_DB, T60_RANGE_S, Drying, FilterSettings, Range
from schemas.records import Item
from transforms import storage
from transforms.dofns import StepFn
from transforms.steps.dereverb import Analyse, Enhance
from transforms.steps.load import Load, start_utterance
from transforms.steps.method_set import MethodSet
from transforms.steps.score import ScoreAgainstReference
from transforms.steps.simulate import Mix
from transforms.utterance import Step, Utterance

__all__ = ["Dereverberate", "ReadAudio", "Score", "Simulate", "Utterance"]


class _StepsTransform(beam.PTransform):
    def __init__(self, *steps: Step) -> None:
        super().__init__()
        self._steps = steps

    def expand(self, utterances: beam.PCollection) -> beam.PCollection:
        for step in self._steps:
            utterances |= step.label >> beam.ParDo(StepFn(step))
        return utterances


class ReadAudio(_StepsTransform):
    """This transform reads paths or URLs into utterances, with audio of (samples, channels).

    An id is the path without its extension.
    """

    def __init__(self, *, channel: int | None = None) -> None:
        super().__init__(Load(channel))

    def expand(self, paths: beam.PCollection) -> beam.PCollection:
        return super().expand(paths | "Name" >> beam.Map(_make_utterance))


class Simulate(_StepsTransform):
    """This transform puts clean speech in the paper's rooms, at 16 kHz.

    It sets `audio`, `reference` and `columns`. `t60_s` and `snr_db` are each a number, or a (low,
    high) range to draw from.
    """

    def __init__(
        self,
        *,
        seed: int = 0,
        t60_s: float | Range = T60_RANGE_S,
        snr_db: float | Range = SNR_RANGE_DB,
    ) -> None:
        super().__init__(Mix(seed, _to_range(t60_s), _to_range(snr_db)))

    def expand(self, utterances: beam.PCollection) -> beam.PCollection:
        return super().expand(utterances) | "Conditions" >> beam.Map(_add_condition_columns)


class Dereverberate(_StepsTransform):
    """This transform adds to `outputs` for each method, or for the default. GTCRN runs once.

    Options are `kpfcp_core.Dereverberator`'s. `weights` may be a URL, and travels in the graph.
    """

    def __init__(
        self,
        *methods: str,
        weights: str | None = None,
        settings: FilterSettings | None = None,
        backend: str = BACKENDS[0],
        device: str = "cpu",
        keep_room_s: float | None = None,
        max_attenuation_db: float | None = None,
        array: bool = False,
    ) -> None:
        drying = Drying(keep_room_s, max_attenuation_db, array)
        method_set = MethodSet.configure(methods, weights, settings, backend, device, drying)
        super().__init__(Analyse(method_set), Enhance(method_set))


class Score(_StepsTransform):
    """This transform scores `observed` and every output against `reference`, into `scores`."""

    def __init__(self, *, segmental: bool = False) -> None:
        super().__init__(ScoreAgainstReference(find_scorers(reference=True), segmental))


def _make_utterance(path: str) -> Utterance:
    return start_utterance(Item(posixpath.splitext(os.fspath(path))[0], storage.normalise(path)))


def _add_condition_columns(utterance: Utterance) -> Utterance:
    conditions = utterance.simulation.conditions if utterance.simulation else {}
    return replace(utterance, columns=utterance.columns | conditions)


def _to_range(value: Any) -> Range:
    return (float(value), float(value)) if isinstance(value, Real) else tuple(value)
