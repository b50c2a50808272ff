"""BandNet with its scenes: what `Learner` is for the other networks.

A scene lasts several steps, and a causal network carries its state through them. So it learns to
use more of the past than one step holds, and the linear filter has time to converge.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kpfcp_core.acoustics.rooms import Response
from kpfcp_core.arrays import Real, Spectrum
from kpfcp_core.dsp.level import LevelTracker, level_both_ways
from kpfcp_core.dsp.stft import HOP, Analyser
from kpfcp_core.filters.array import ArrayFilter
from kpfcp_core.methods.base import Estimator
from kpfcp_core.networks.bandnet import fused, mixer
from kpfcp_core.networks.bandnet.design import Design, keep_shares
from kpfcp_core.networks.bandnet.model import BandNet, State, carried
from kpfcp_core.networks.bandnet.native import describe
from kpfcp_core.networks.bandnet.tail import converged_tail
from kpfcp_core.networks.prepared import Networks
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.training.corpus import Corpus, hold_out
from kpfcp_core.training.growing import grown
from kpfcp_core.training.learner import LOSS_RMS, tune_process
from kpfcp_core.training.loss import scene_loss
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.training.scenes import Scene, Scenes
from kpfcp_core.training.voices import Voices
from kpfcp_core.weights import Weights, load_weights

_SCENE_S = 6.4
_CARRIED_SHARE = 0.25
"""Of scenes, which start from the last one's state: rooms change, and recordings last hours."""
_ARRAY_SHARE = 0.16
"""Of a causal network's scenes, which reach it through the array's filter. Validation has none."""
_WARM_SHARE, _MOST_PASSES = 0.35, 7
"""Of a causal network's scenes, which the tail predictor has been over before: it takes most of a
minute to reach its full strength, and a scene is far shorter."""
_VALID_SCENES = 48


@dataclass(frozen=True)
class _Prepared:
    """A scene as spectra."""

    around: Spectrum
    tail: Spectrum
    level: Real
    target: Spectrum
    keep: list[float]


class SceneLearner:
    def __init__(
        self,
        recipe: Recipe,
        corpus: Corpus,
        bank: list[Response],
        base: Weights | None,
        device: str,
    ) -> None:
        tune_process()
        torch.manual_seed(recipe.seed)
        self._recipe, self._device = recipe, device
        self.network: BandNet = grown(recipe.design, base).to(device)
        self.network.low_precision = True
        self.parameters = list(self.network.parameters())
        simulated, measured = hold_out(bank), hold_out(corpus.measured_rooms)
        recordings = hold_out(corpus.noises)
        self._scenes, self._valid_scenes = (
            Scenes(
                Voices(speech),
                simulated[k],
                measured[k],
                recordings[k],
                recipe.wide,
                hard=recipe.hard_scenes,
            )
            for k, speech in enumerate([corpus.train, corpus.valid])
        )
        if recipe.wide and not recipe.design.offline:
            self._scenes = replace(self._scenes, array_share=_ARRAY_SHARE)
        self._networks = Networks(base or load_weights())
        stride = self.network.design.stride
        self._frames = round(recipe.segment_s * SAMPLE_RATE / HOP / stride) * stride
        self._steps = max(round(_SCENE_S / recipe.segment_s), 1)
        self._playing: dict[int, _Prepared] = {}
        self._state: State = {}
        self._valid: list[_Prepared] = []
        self._valid_count = min(_VALID_SCENES, len(corpus.valid))

    def gradient(self, step: int, worker: int) -> tuple[float, Tensor]:
        """The loss and its flat gradient. The scenes depend only on seed, step and worker."""
        starts, remembers = [], []
        for slot in range(self._recipe.batch):
            number, part = divmod(step + slot, self._steps)  # so the slots take turns to begin
            rng = np.random.default_rng([self._recipe.seed, number, 1 + worker, slot])
            remembers.append(rng.random() < _CARRIED_SHARE or part > 0)
            if not part or slot not in self._playing:
                self._playing[slot] = self._prepare(self._scenes, rng)
            starts.append(part * self._frames)
        self.network.train()
        kept = torch.tensor(remembers, device=self._device)
        self._state = {} if self.network.design.offline else carried(self._state, kept)
        loss = self._loss(list(self._playing.values()), starts, self._frames, self._state)
        parts = torch.autograd.grad(loss, self.parameters)
        return loss.item(), torch.cat([part.flatten() for part in parts])

    @torch.no_grad()
    def validation_loss(self) -> float:
        """On speech, rooms and noise that training never draws."""
        self._valid = self._valid or [
            self._prepare(self._valid_scenes, np.random.default_rng([0, k]))
            for k in range(self._valid_count)
        ]
        self.network.train()  # only for the fused kernels: no layer computes otherwise
        frames = self._steps * self._frames
        return float(np.mean([self._loss([x], [0], frames, {}).item() for x in self._valid]))

    def _prepare(self, scenes: Scenes, rng: np.random.Generator) -> _Prepared:
        scene = scenes.draw(self._steps * self._frames * HOP, rng)
        return _as_spectra(scene, self.network.design, self._networks, rng)

    def _loss(
        self, scenes: list[_Prepared], starts: list[int], frames: int, state: State
    ) -> Tensor:
        offline, spectra, examples = self.network.design.offline, [], []
        for scene, start in zip(scenes, starts, strict=True):
            at = slice(start, start + frames)
            around = scene.around[start : at.stop + mixer.BEFORE + mixer.AFTER]
            spectra.append((around, scene.tail[at]))
            described = describe(around, scene.tail[at], scene.level[at], offline)
            examples.append((described, scene.target[at], np.array(scene.keep, np.float32)))
        features, target, keep = map(self._batch, zip(*examples, strict=True))
        controls = self.network(features, keep, state)
        if self._device == "cpu":
            estimate = fused.combine(controls, spectra, offline)
        else:
            candidates = self._batch([mixer.candidates_of(*x, offline) for x in spectra])
            weights = torch.view_as_complex(controls.unflatten(3, (-1, 2)))
            estimate = torch.nn.functional.pad(mixer.combine(torch, weights, candidates), (0, 1))
        return scene_loss(estimate, target, self._recipe.band_weight, 1 - keep[:, 0])

    def _batch(self, parts: Sequence[Real]) -> Tensor:
        return torch.from_numpy(np.stack(parts)).to(self._device)


def _as_spectra(
    scene: Scene, design: Design, networks: Networks, rng: np.random.Generator
) -> _Prepared:
    # Between the two levels, so that a far talker's faint direct path still counts.
    mixture_rms = scene.mixture.std()
    target_rms = scene.target.std() or 4 * mixture_rms  # noise alone, as if under speech
    gain = LOSS_RMS / (float(mixture_rms * target_rms) ** 0.5 + 1e-8)
    target, *channels = (
        Analyser().process(gain * x) for x in (scene.target, *np.atleast_2d(scene.mixture.T))
    )
    mixture = channels[0]
    if len(channels) > 1:
        first, array = Estimator(networks).process(mixture), np.stack(channels, 1)
        mixture = ArrayFilter(len(channels), 0).process(array, first.direct, first.level)
    level = level_both_ways(mixture) if design.offline else LevelTracker().process(mixture)
    if rng.random() < 0.3:  # as if something louder had gone before
        louder = LevelTracker(float(level.max()) ** 2 * 10 ** rng.uniform(-0.3, 1.2))
        level = np.maximum(level, louder.process(mixture))
    if not design.filtered:
        tail = np.zeros_like(mixture)
    elif design.offline:
        tail = converged_tail(mixture, level)
    else:
        passes = int(rng.integers(_MOST_PASSES)) + 1 if rng.random() < _WARM_SHARE else 0
        tail = converged_tail(mixture, level, passes)
    around = np.pad(mixture, ((mixer.BEFORE, mixer.AFTER), (0, 0)))
    return _Prepared(around, tail, level, target, keep_shares(scene.keep_room_s))
