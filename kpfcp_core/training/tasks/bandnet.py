"""Training BandNet on scenes like real recordings.

A scene lasts several steps, and a causal network carries its state through them. So it learns to
use more of the past than one step holds, and the linear filter has time to converge.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.dsp.level import LevelTracker, track_level_both_ways
from kpfcp_core.dsp.stft import HOP, StftAnalyser
from kpfcp_core.errors import InputError
from kpfcp_core.filters.microphone_array import ArrayFilter
from kpfcp_core.methods.analysis import Estimator
from kpfcp_core.networks.bandnet import fused, mixer
from kpfcp_core.networks.bandnet.design import BandNetConfig, interpolate_keep_knots
from kpfcp_core.networks.bandnet.model import BandNet, BandNetState, detach_state
from kpfcp_core.networks.bandnet.native import extract_features
from kpfcp_core.networks.bandnet.tail import (
    LIVE_UPDATE_INTERVAL,
    predict_converged_tail,
    predict_window_tail,
)
from kpfcp_core.networks.prepared import Networks
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.training.checkpoint import copy_tensors
from kpfcp_core.training.data.corpus import hold_out
from kpfcp_core.training.data.scenes import Scene, Scenes
from kpfcp_core.training.data.voices import Voices
from kpfcp_core.training.losses import LOSS_RMS, scene_loss
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.training.tasks.base import Task
from kpfcp_core.weights import LATEST_CHAIN_VERSION, BandWeights, Weights, load_weights

_SCENE_S = 6.4
CARRIED_SHARE = 0.25
"""This share of scenes starts from the last one's state: rooms change, and recordings are long."""
_ARRAY_SHARE = 0.16
"""This share of a causal network's training scenes reaches it through the array's filter."""
_WARM_SHARE, _MOST_PASSES = 0.35, 7
"""For this share of a causal network's scenes, the tail predictor has been over the scene before.
It takes most of a minute to reach its full strength, and a scene is far shorter."""
_OPENING_S = 0.8
"""A causal network fails most at a cold start, which is a small part of a scene. So with hard
scenes, each step also takes this much from the start of half a batch of new ones."""
_VALID_SCENES = 48


@dataclass(frozen=True)
class _SceneSpectra:
    padded_mixture: Spectrum
    tail: Spectrum
    level: RealArray
    target: Spectrum
    keep: list[float]


class BandNetTask(Task):
    """Each slot of the batch plays through one scene after another."""

    def set_up(self) -> BandNet:
        recipe, corpus = self.recipe, self.corpus
        self._design = design = recipe.design
        splits = [hold_out(x) for x in (self.bank, corpus.measured_rooms, corpus.noises)]
        self._scenes, self._valid_scenes = (
            Scenes(Voices(clips), simulated, measured, noises, recipe.wide, hard=recipe.hard_scenes)
            for clips, simulated, measured, noises in zip(
                [corpus.train, corpus.valid], *splits, strict=True
            )
        )
        if recipe.wide and not design.offline:
            self._scenes = replace(self._scenes, array_share=_ARRAY_SHARE)
        self._networks = Networks(self.base or load_weights())
        self._frames = count_frames(recipe.segment_s, design.stride)
        self._steps_a_scene = max(round(_SCENE_S / recipe.segment_s), 1)
        self._playing: dict[int, _SceneSpectra] = {}
        self._state: BandNetState = {}
        self._valid: list[_SceneSpectra] = []
        network = grow_bandnet(design, self.base)
        network.low_precision = True
        return network

    def compute_loss(self, step: int, worker: int) -> Tensor:
        starts, carries_state = [], []
        for slot in range(self.recipe.batch):
            number, part = divmod(step + slot, self._steps_a_scene)  # the slots take turns to begin
            rng = np.random.default_rng([self.recipe.seed, number, 1 + worker, slot])
            carries_state.append(rng.random() < CARRIED_SHARE or part > 0)
            if not part or slot not in self._playing:
                self._playing[slot] = self._draw(self._scenes, rng)
            starts.append(part * self._frames)
        mask = torch.tensor(carries_state, device=self.device)
        self._state = {} if self._design.offline else detach_state(self._state, mask)
        loss = self._loss(list(self._playing.values()), starts, self._frames, self._state)
        if self._design.offline or not self.recipe.hard_scenes:
            return loss
        return self._blend_in_openings(loss, step, worker)

    def _blend_in_openings(self, loss: Tensor, step: int, worker: int) -> Tensor:
        """Average the batch's loss with that of some cold starts, weighted by their frames."""
        count = math.ceil(self.recipe.batch / 2)
        frames = min(count_frames(_OPENING_S, self._design.stride), self._frames)
        rng = np.random.default_rng([self.recipe.seed, step, 1 + worker, self.recipe.batch])
        openings = [self._draw_opening(rng) for _ in range(count)]
        share = count * frames / (count * frames + self.recipe.batch * self._frames)
        return torch.lerp(loss, self._loss(openings, [0] * count, frames, {}), share)

    def validate(self) -> dict[str, float]:
        self._valid = self._valid or [
            self._draw(self._valid_scenes, np.random.default_rng([0, k]))
            for k in range(min(_VALID_SCENES, len(self.corpus.valid)))
        ]
        self.network.train()  # this selects the fused kernels, and no layer computes otherwise
        frames = self._steps_a_scene * self._frames
        losses = [self._loss([scene], [0], frames, {}).item() for scene in self._valid]
        return {"loss": float(np.mean(losses))}

    def export(self, run: dict[str, Any]) -> bytes:
        """Build a file that also has a GTCRN and the base's other BandNet, for every method."""
        shipped, offline = load_weights(), self._design.offline
        base = self.base or Weights(shipped.gtcrn, training={"gtcrn": shipped.training["gtcrn"]})
        bandnet = BandWeights(
            self._design,
            copy_tensors(self.network),
            eases_tail=not offline,
            chain_version=LATEST_CHAIN_VERSION,
        )
        name = "bandnet_offline" if offline else "bandnet"
        runs = base.training | {name: [*base.training.get(name, []), run]}
        if offline:
            return replace(base, bandnet_offline=bandnet, training=runs).to_bytes()
        runs.pop("refiner", None)  # `refined` would prefer it to the new network
        return replace(base, bandnet=bandnet, refiner={}, training=runs).to_bytes()

    @classmethod
    def check_base(cls, recipe: Recipe, base: Weights | None) -> None:
        if not (start := find_starting_bandnet(new := recipe.design, base)):
            return
        old = start.design
        if (old.width, old.stride) != (new.width, new.stride) or old.blocks > new.blocks:
            raise InputError(
                f"the weights' BandNet has --width {old.width} --stride {old.stride} --blocks "
                f"{old.blocks}. Only blocks can be added: leave out --weights to start afresh"
            )

    def draw_arrays(self, frames: int, rng: np.random.Generator) -> list[RealArray]:
        """Draw a scene for a pool: the padded mixture, tail, level, target and keep, as float32."""
        scene = _analyse(self._scenes.draw(frames * HOP, rng), self._design, self._networks, rng)
        arrays = (scene.padded_mixture, scene.tail, scene.level, scene.target)
        return [*(x.view(np.float32) for x in arrays), np.array(scene.keep, np.float32)]

    def _draw(self, scenes: Scenes, rng: np.random.Generator) -> _SceneSpectra:
        scene = scenes.draw(self._steps_a_scene * self._frames * HOP, rng)
        return _analyse(scene, self._design, self._networks, rng)

    def _draw_opening(self, rng: np.random.Generator) -> _SceneSpectra:
        """Draw a scene long enough to hold some speech, with nothing before it."""
        scene = replace(self._scenes, array_share=0).draw(round(_SCENE_S / 2 * SAMPLE_RATE), rng)
        return _analyse(scene, self._design, self._networks, rng, cold=True)

    def _loss(
        self, scenes: list[_SceneSpectra], starts: list[int], frames: int, state: BandNetState
    ) -> Tensor:
        offline, spectra, examples = self._design.offline, [], []
        for scene, start in zip(scenes, starts, strict=True):
            at = slice(start, start + frames)
            padded = scene.padded_mixture[
                start : at.stop + mixer.FRAMES_BEFORE + mixer.FRAMES_AFTER
            ]
            spectra.append((padded, scene.tail[at]))
            inputs = extract_features(padded, scene.tail[at], scene.level[at], offline)
            examples.append((inputs, scene.target[at], np.array(scene.keep, np.float32)))
        features, target, keep = map(self.stack, zip(*examples, strict=True))
        controls = self.network(features, keep, state)
        if self.device == "cpu":
            estimate = fused.combine(controls, spectra, offline)
        else:
            candidates = self.stack([mixer.stack_candidates(*x, offline) for x in spectra])
            weights = torch.view_as_complex(controls.unflatten(3, (-1, 2)))
            estimate = torch.nn.functional.pad(mixer.combine(torch, weights, candidates), (0, 1))
        return scene_loss(estimate, target, self.recipe.band_weight, 1 - keep[:, 0])


def count_frames(seconds: float, stride: int) -> int:
    """Count the frames in so many seconds, rounded to whole steps of BandNet's blocks."""
    return round(seconds * SAMPLE_RATE / HOP / stride) * stride


def find_starting_bandnet(design: BandNetConfig, base: Weights | None) -> BandWeights | None:
    """Find the network in `base` that a run starts from. An offline one can start from a causal."""
    return ((design.offline and base.bandnet_offline) or base.bandnet) if base else None


def grow_bandnet(design: BandNetConfig, base: Weights | None) -> BandNet:
    """Build a BandNet from `base`. New blocks and a new direction in time at first add nothing."""
    network, start = BandNet(design), find_starting_bandnet(design, base)
    tensors = network.state_dict()
    for name, value in start.tensors.items() if start else []:
        tensors[name].zero_()[..., : value.shape[-1]] = torch.tensor(value)
    if start and start.design.offline != design.offline:  # the last candidate is another frame
        tensors["output.weight"][-2:] = tensors["output.bias"][-2:] = 0
        tensors["encode.weight"][:, -2:] = 0
        for layer in network.split:
            layer.state_dict()["weight"].unflatten(1, (-1, 16))[..., -2:] = 0
    return network


def _analyse(
    scene: Scene,
    design: BandNetConfig,
    networks: Networks,
    rng: np.random.Generator,
    *,
    cold: bool = False,
) -> _SceneSpectra:
    """Run what comes before the network: the STFT, the level tracker and the linear filters.

    Args:
        cold: the scene opens a recording, so the level tracker and the filter have no history.
    """
    mixture_rms = scene.mixture.std()
    target_rms = scene.target.std() or 4 * mixture_rms  # noise alone, as if under speech
    # The gain lies between the two levels, so that a far talker's faint direct path still counts.
    gain = LOSS_RMS / (float(mixture_rms * target_rms) ** 0.5 + 1e-8)
    target, *channels = (
        StftAnalyser().process(gain * x) for x in (scene.target, *np.atleast_2d(scene.mixture.T))
    )
    mixture = channels[0]
    if len(channels) > 1:
        first, array = Estimator(networks).process(mixture), np.stack(channels, 1)
        mixture = ArrayFilter(len(channels), 0).process(array, first.direct, first.level)
    level = track_level_both_ways(mixture) if design.offline else LevelTracker().process(mixture)
    if not cold and rng.random() < 0.3:  # as if something louder had gone before
        louder = LevelTracker(float(level.max()) ** 2 * 10 ** rng.uniform(-0.3, 1.2))
        level = np.maximum(level, louder.process(mixture))
    if not design.filtered:
        tail = np.zeros_like(mixture)
    elif design.offline:
        tail = predict_window_tail(mixture, level)
    else:
        warm = not cold and rng.random() < _WARM_SHARE
        passes = int(rng.integers(_MOST_PASSES)) + 1 if warm else 0
        tail = predict_converged_tail(mixture, level, passes, update_interval=LIVE_UPDATE_INTERVAL)
    padded = np.pad(mixture, ((mixer.FRAMES_BEFORE, mixer.FRAMES_AFTER), (0, 0)))
    return _SceneSpectra(padded, tail, level, target, interpolate_keep_knots(scene.keep_room_s))
