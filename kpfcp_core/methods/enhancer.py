"""What a method implements (`Enhancer`), declares (`MethodSpec`) and is given (`MethodConfig`).

This module and the registry import nothing heavy, so that `--help` can list the methods.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from kpfcp_core.threads import ONE_THREAD, Threads

if TYPE_CHECKING:
    from kpfcp_core.array_types import Samples
    from kpfcp_core.methods.analysis import ChannelAnalysis
    from kpfcp_core.networks.prepared import Networks
    from kpfcp_core.settings import FilterSettings
    from kpfcp_core.user_models.model import UserModel
    from kpfcp_core.weights import Weights


@dataclass(frozen=True)
class Block:
    """The next samples of a recording. Methods share a block, so none may change it."""

    audio: Samples
    """The waveform is float32 (samples, channels), and may be empty."""
    analysis: tuple[ChannelAnalysis, ...] = ()
    """A method whose spec has `uses_stft` finds each channel's STFT and GTCRN estimate here."""
    last: bool = False
    estimated: tuple[ChannelAnalysis, ...] = ()
    """This is `analysis`, with the estimate of a user's estimator in place of GTCRN's."""
    without_dc: Block | None = None
    """This is the block without its DC offset, which the engine gives to a method that wants it."""


class Enhancer(Protocol):
    """Dereverberates one recording, block by block: waveforms in, waveforms out.

    The outputs, joined, are float32 (samples, outputs), aligned with the input and as long.
    """

    @property
    def sample_rate(self) -> int:
        """The engine resamples to and from this rate, if the recording has another."""

    @property
    def latency(self) -> int:
        """A live method's output trails its input by at most this many samples."""

    def process(self, block: Block) -> Samples:
        """Take the next block, and return the output that is ready."""

    def flush(self) -> Samples:
        """Return the rest of the output, after the last block."""


@dataclass(frozen=True)
class Signal:
    """The audio that an `Enhancer` is built for. Only an array has more than one channel."""

    sample_rate: int
    channels: int = 1
    outputs: Sequence[int] = (0,)
    """These channels are to be returned."""
    threads: Threads = ONE_THREAD
    """The method may spread its work over these. The recording's other channels share them."""


@dataclass(frozen=True)
class MethodSpec:
    """Declares a method. For example, `MethodSpec(MyEnhancer, live=False)`.

    Attributes:
        build: makes the `Enhancer` for one recording.
        check: raises `InputError` for weights or settings that the method cannot run with.
        fingerprint: identifies what decides the output besides kpfcp's weights and settings, such
            as a model's file. A dataset records it, and refuses to resume with another.
        argument: a regular expression for what may follow the name and a colon, as in `kpfcp:5`.
        argument_setting: the filter setting that stands in for the argument, if a name has none.
        quality_rank: of the methods that are recommended, a higher rank sounds better. 0 is none.
        live: whether the output trails the input by a fixed latency, so that it can stream.
        array: whether it can use a microphone array's channels together.
        keeps_room: tells whether it can keep a room with given weights. None means with none.
        limits_attenuation: whether it applies `max_attenuation_db` itself, or the engine must.
        uses_stft: whether it reads `Block.analysis`. It must then accept any sample rate.
        needs_gtcrn: tells whether that analysis must include GTCRN's estimate.
        takes_estimator: whether a user's model may give that estimate instead.
        chain_version: the version of the processing around its network that given weights name.
    """

    build: Callable[[MethodConfig, Signal], Enhancer]
    check: Callable[[MethodConfig], object] = lambda config: None
    fingerprint: Callable[[MethodConfig], str | None] = lambda config: None
    argument: str | None = None
    argument_setting: str | None = None
    quality_rank: int = 0
    live: bool = True
    array: bool = False
    keeps_room: Callable[[Weights], bool] | None = None
    limits_attenuation: bool = False
    uses_stft: bool = False
    needs_gtcrn: Callable[[MethodConfig], bool] = lambda config: False
    takes_estimator: bool = False
    chain_version: Callable[[Weights], int] = lambda weights: 1

    def can_keep_room(self, weights: Weights) -> bool:
        return self.keeps_room is not None and self.keeps_room(weights)


@dataclass(frozen=True)
class MethodConfig:
    """One method with everything that decides its output. `configure_method` makes it."""

    spec: MethodSpec
    argument: str
    weights: Weights
    settings: FilterSettings
    keep_room_s: float
    max_attenuation_db: float
    array: bool
    backend: str
    device: str
    model: UserModel | None = None
    """This is the user's model that the method's name gives."""
    estimator: UserModel | None = None
    """This user's model takes GTCRN's place."""

    @property
    def chain_version(self) -> int:
        return self.spec.chain_version(self.weights)

    @property
    def removes_dc(self) -> bool:
        return self.chain_version >= 2

    @property
    def needs_gtcrn(self) -> bool:
        return self.spec.needs_gtcrn(self) and not self.estimator

    @property
    def uses_backend(self) -> bool:
        """Tell whether `backend` applies. If not, `device` is only for a user's model."""
        return self.spec.uses_stft and not self.estimator

    def load_networks(self) -> Networks:
        from kpfcp_core.networks.prepared import prepare_networks

        return prepare_networks(self.weights, self.backend, self.device)
