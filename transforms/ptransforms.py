"""These PTransforms apply the commands' steps to `Utterance`s, in a user's own pipeline."""

import os
import posixpath
import re
import warnings
from collections.abc import Iterable, Iterator, Set
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import apache_beam as beam
import numpy as np

from kpfcp_core.checks import check_count, check_rate
from kpfcp_core.errors import InputError
from kpfcp_core.metrics import find_table_scorers
from kpfcp_core.settings import (
    BACKENDS,
    MAX_CHANNELS,
    SNR_RANGE_DB,
    T60_RANGE_S,
    Drying,
    FilterSettings,
    Point,
    Range,
    RangeOrList,
    RoomRanges,
    SimulationOptions,
)
from schemas.records import Item
from schemas.tables import rename_clashing_columns
from transforms import storage
from transforms.dofns import DereverberateFn, StepFn
from transforms.steps.load import start_utterance
from transforms.steps.method_set import MethodSet
from transforms.steps.on_demand import LoadOnDemand, LoadReference, SurveyOnDemand
from transforms.steps.score import ScoreAgainstReference
from transforms.steps.simulation_setup import SimulationSetup, Variants
from transforms.upstream import Path, RecordedTransform, find_upstream
from transforms.utterance import Utterance


class _StepsTransform(RecordedTransform):
    def __init__(self, fn: StepFn) -> None:
        super().__init__()
        self._fn = fn

    def default_type_hints(self) -> Any:
        hints = super().default_type_hints()
        return hints.with_input_types(Utterance).with_output_types(Utterance)

    def expand(self, utterances: beam.PCollection) -> beam.PCollection:
        return utterances | "Steps" >> beam.ParDo(self._fn)


class ReadAudio(_StepsTransform):
    """This transform reads paths or URLs into utterances, with audio of (samples, channels).

    An id is the path without its extension. It also loads the utterances of `ReadCorpus`.
    """

    def __init__(self, *, channel: int | None = None) -> None:
        super().__init__(StepFn(LoadOnDemand(channel)))

    def default_type_hints(self) -> Any:
        return super().default_type_hints().with_input_types(beam.typehints.Any)

    def expand(self, paths: beam.PCollection) -> beam.PCollection:
        return super().expand(paths | "Name" >> beam.Map(_make_utterance))


class Simulate(_StepsTransform):
    """This transform puts clean speech in rooms, with noise. Its options are `kpfcp simulate`'s.

    It sets `audio` and `reference`, and adds the conditions to `columns`. Each range is a number or
    a (low, high) to draw from. For one mixture of each value, `t60_s` and `snr_db` take a set.
    """

    def __init__(
        self,
        *,
        seed: int = 0,
        t60_s: float | Range | Set[float] = T60_RANGE_S,
        snr_db: float | Range | Set[float] = SNR_RANGE_DB,
        takes: int = 1,
        room_m: Point | tuple[Point, Point] = (RoomRanges.smallest_m, RoomRanges.largest_m),
        mic_height_m: float | Range = RoomRanges.height_m,
        distance_m: float | Range = RoomRanges.distance_m,
        microphones: int = 1,
        rirs: Path | None = None,
        noise: Path | None = None,
        keep_rirs: bool = False,
        sample_rate: int | Literal["same"] | None = None,
        reference: bool = True,
    ) -> None:
        ranges = (_to_range("mic_height_m", mic_height_m), _to_range("distance_m", distance_m))
        options = SimulationOptions(
            t60_s=_to_range_or_list("t60_s", t60_s),
            snr_db=_to_range_or_list("snr_db", snr_db),
            seed=int(seed),
            takes=check_count("takes", takes),
            rooms=RoomRanges(*_to_sizes(room_m), *ranges),
            rirs=os.fspath(rirs) if rirs else None,
            noise=os.fspath(noise) if noise else None,
            keep_rirs=keep_rirs,
            microphones=check_count("microphones", microphones, MAX_CHANNELS),
        )
        rate = sample_rate if sample_rate in (None, "same") else check_rate(sample_rate)
        self._setup, self.keeps_rirs = SimulationSetup.prepare(options, rate, reference), keep_rirs
        super().__init__(StepFn(LoadOnDemand(channel=0), self._setup.mix))

    def get_settings(self) -> dict[str, Any]:
        return self._setup.settings

    def list_inputs(self) -> Iterable[str]:
        items = self._setup.mix.rirs + self._setup.mix.noises
        return [*self._setup.opened, *(url for item in items for url in item.files)]

    def expand(self, utterances: beam.PCollection) -> beam.PCollection:
        variants = utterances | "Variants" >> beam.FlatMap(_make_variants, self._setup.variants)
        return super().expand(variants) | "Conditions" >> beam.Map(_add_condition_columns)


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
        estimator: str | None = None,
    ) -> None:
        drying = Drying(keep_room_s, max_attenuation_db, array)
        self.methods = MethodSet.configure(
            methods, weights, settings, backend, device, drying, estimator
        )
        self._weights = weights
        super().__init__(DereverberateFn(self.methods))

    def get_settings(self) -> dict[str, Any]:
        named = {"dereverberate": self.methods.names, "weights": self.methods.digest}
        return named | self.methods.recorded_settings

    def list_inputs(self) -> Iterable[str]:
        return map(storage.normalise, filter(None, [self._weights, *self.methods.model_files]))


class Score(_StepsTransform):
    """This transform scores `observed` and every output against `reference`, into `scores`.

    It warns if a method before it keeps a room by default, since the reference has none.
    """

    def __init__(self, *, segmental: bool = False) -> None:
        score = ScoreAgainstReference(find_table_scorers("scores"), segmental)
        super().__init__(StepFn(LoadOnDemand(), LoadReference(), score))
        self._segmental = segmental

    def get_settings(self) -> dict[str, Any]:
        return {"segmental": self._segmental}

    def expand(self, utterances: beam.PCollection) -> beam.PCollection:
        for transform in find_upstream(utterances, Dereverberate):
            _warn_of_kept_rooms(transform.methods)
        return super().expand(utterances)


class Survey(_StepsTransform):
    """This transform measures the room, noise and level of `audio`, into `survey`."""

    def __init__(self) -> None:
        super().__init__(StepFn(SurveyOnDemand(find_table_scorers("survey"))))


def _warn_of_kept_rooms(methods: MethodSet) -> None:
    as_evaluated = replace(methods, to_direct_path=True)
    for name in methods.names:
        kept_s = methods.get_config(name).keep_room_s
        if kept_s != as_evaluated.get_config(name).keep_room_s:
            warnings.warn(
                f"{name} keeps {kept_s:g} s of the room by default, but Score compares it with the "
                "reference, a direct path with no room, so its gains will be lower than those of "
                "`kpfcp evaluate`. To score as that does, use Dereverberate(keep_room_s=0). To "
                f"score the kept room without this warning, name keep_room_s={kept_s:g}",
                stacklevel=1,
            )


def _make_utterance(path: Any) -> Utterance:
    if isinstance(path, Utterance):
        return path
    return start_utterance(Item(posixpath.splitext(os.fspath(path))[0], storage.normalise(path)))


def _make_variants(utterance: Utterance, variants: Variants) -> Iterator[Utterance]:
    """Yield an utterance for each mixture. As in a command, a repeat's `~2` stays at the end."""
    item = utterance.item or Item("", utterance.source)
    repeat = re.fullmatch(rf"{re.escape(item.id)}(~\d+)", utterance.id)
    for variant in variants.apply(item if repeat else replace(item, id=utterance.id)):
        name = variant.id + (repeat[1] if repeat else "")
        failure = utterance.failure and replace(utterance.failure, id=name)
        yield replace(utterance, id=name, item=variant, failure=failure)


def _add_condition_columns(utterance: Utterance) -> Utterance:
    """Add the conditions to the columns. One that has the name of a condition gains `input_`."""
    if not utterance.simulation:
        return utterance
    own, conditions = utterance.columns, utterance.simulation.conditions
    if own.keys() & conditions.keys():
        own = {new: own[old] for new, old in rename_clashing_columns(own, conditions, {}).items()}
    return replace(utterance, columns=own | conditions)


def _to_range(name: str, value: Any) -> Range:
    bounds = np.array([value, value] if isinstance(value, Real) else value)
    if bounds.shape != (2,) or bounds.dtype.kind not in "fiu":
        raise InputError(f"{name} must be a number, or a range (low, high); got {value!r}")
    return float(bounds[0]), float(bounds[1])


def _to_range_or_list(name: str, value: Any) -> RangeOrList:
    if isinstance(value, Set) and value:
        return RangeOrList.listed(*sorted(map(float, value)))
    try:
        return RangeOrList(_to_range(name, value))
    except InputError as error:
        raise InputError(f"{error}. For one mixture of each value, give a set") from None


def _to_sizes(value: Any) -> tuple[Point, Point]:
    if np.shape(value) not in ((3,), (2, 3)):
        raise InputError(
            f"room_m must be (x, y, z), or the smallest and the largest; got {value!r}"
        )
    smallest, largest = np.broadcast_to(np.array(value, float), (2, 3)).tolist()
    return tuple(smallest), tuple(largest)
