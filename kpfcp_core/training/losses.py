"""The loss functions of GTCRN and BandNet."""

import functools

import torch
from torch import Tensor

from kpfcp_core.dsp.mel import MEL_FILTER_BANK
from kpfcp_core.dsp.stft import FRAME, HOP, WINDOW

LOSS_RMS = 10 ** (-25 / 20)
"""The terms are balanced for speech at about this level."""
_SMALL_ERROR = 2
"""This is added before the logarithm of a scene's errors, so a clean scene cannot rule a step."""


@functools.cache
def _load_constants(device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the STFT's window and the mel filters. A CUDA graph cannot copy them each time."""
    return torch.tensor(WINDOW, device=device), torch.tensor(MEL_FILTER_BANK.T, device=device)


def hybrid_loss(estimate: Tensor, target: Tensor, band_weight: float) -> Tensor:
    """Compute the GTCRN authors' loss: errors of the compressed spectra, minus SI-SNR in bels.

    The estimate and the target are (batch, frames, real and imaginary, bins).
    """
    si_snr = _si_snr(_waveform(estimate), _waveform(target)).mean()
    loss = _spectral_loss(estimate, target) - si_snr
    if band_weight:  # the other terms hardly care how loud a quiet band is, and listeners do
        loss = loss + band_weight * (_log_bands(estimate) - _log_bands(target)).abs().mean()
    return loss


def scene_loss(estimate: Tensor, target: Tensor, band_weight: float, kept: Tensor) -> Tensor:
    """Compute BandNet's loss, for stretches that may hold no speech. Floors hide the inaudible.

    Matching magnitudes serves the direct path's metrics, but fills what cannot be predicted with
    noise, which sounds hoarse. So the more room is kept, the more the waveform counts instead.

    Args:
        estimate, target: complex (batch, frames, bins).
        kept: (batch,), from 0 where the target is the direct path to 1 where it keeps a room.
    """
    wave, true_wave = _overlap_add(estimate), _overlap_add(target)
    resynthesised = _spectrum(wave)
    true = torch.view_as_real(target[:, 3:-3]).transpose(2, 3).contiguous()
    (magnitude, parts), (true_magnitude, true_parts) = (
        _compress(x, 1e-8) for x in (resynthesised, true)
    )
    energy = true_wave.square().mean(1)
    terms = [  # the weight for the direct path, that for a kept room, and the error
        (70, 35, (magnitude - true_magnitude).square()),
        (60, 130, (parts - true_parts).square()),
        (100, 70, (_short_frame_magnitudes(wave) - _short_frame_magnitudes(true_wave)).square()),
        (
            band_weight,
            band_weight / 3,
            (_log_bands(resynthesised, 4e-3) - _log_bands(true, 4e-3)).abs(),
        ),
    ]
    each = [(dry + kept * (wet - dry)) * error.flatten(1).mean(1) for dry, wet, error in terms]
    errors, usual = torch.stack(each).sum(0), 9 - 3 * kept
    # Listeners hear ratios, so halving an easy scene's error counts nearly as a hard one's does.
    relative = usual + (usual + _SMALL_ERROR) * torch.log(
        (errors + _SMALL_ERROR) / (usual + _SMALL_ERROR)
    )
    si_snr = energy / (energy + 1e-4) * _si_snr(wave, true_wave)
    return (relative - (1 + 1.5 * kept) * si_snr).mean()


def _short_frame_magnitudes(wave: Tensor) -> Tensor:
    """Compute compressed magnitudes in frames of 6 ms, which show clicks and a voice's pulses."""
    frames = wave.unfold(1, 96, 32) * (torch.hann_window(96, device=wave.device).to(wave) * 4 / 3)
    spectrum = torch.fft.rfft(frames)
    return torch.exp(0.15 * torch.log(spectrum.real.square() + spectrum.imag.square() + 1e-8))


def _log_bands(spectrum: Tensor, floor: float = 1e-3) -> Tensor:
    magnitude = torch.sqrt(spectrum.square().sum(2) + 1e-12)
    return torch.log(magnitude @ _load_constants(spectrum.device)[1].to(spectrum) + floor)


def resynthesise(spectrum: Tensor) -> Tensor:
    """Turn a spectrum into a waveform and back. Three frames are lost at each end."""
    return _spectrum(_waveform(spectrum))


def _spectrum(wave: Tensor) -> Tensor:
    frames = wave.unfold(1, FRAME, HOP) * (_load_constants(wave.device)[0] / 2).to(wave)
    return torch.view_as_real(torch.fft.rfft(frames)).transpose(2, 3).contiguous()


def _spectral_loss(estimate: Tensor, target: Tensor) -> Tensor:
    magnitude, parts = _compress(estimate)
    true_magnitude, true_parts = _compress(target)
    of_parts = (parts - true_parts).square().sum(2).mean()
    return 70 * (magnitude - true_magnitude).square().mean() + 30 * of_parts


def _compress(spectrum: Tensor, floor: float = 1e-12) -> tuple[Tensor, Tensor]:
    power = spectrum.square().sum(2, keepdim=True) + floor
    magnitude = torch.exp(0.15 * torch.log(power))
    return magnitude, spectrum * (magnitude * torch.rsqrt(power))


def _waveform(spectrum: Tensor) -> Tensor:
    return _overlap_add(torch.complex(*spectrum.unbind(2)))


def _overlap_add(spectrum: Tensor) -> Tensor:
    frames = torch.fft.irfft(spectrum, FRAME) * _load_constants(spectrum.device)[0]
    parts = frames.split(HOP, 2)
    hops = frames.shape[1] - len(parts) + 1
    return torch.stack([x[:, i : i + hops] for i, x in enumerate(parts[::-1])]).sum(0).flatten(1)


def _si_snr(estimate: Tensor, target: Tensor) -> Tensor:
    scale = (estimate * target).sum(1, keepdim=True) / (target.square().sum(1, keepdim=True) + 1e-8)
    signal = (scale * target).square().sum(1)
    noise = (estimate - scale * target).square().sum(1)
    # The ceiling of 30 dB keeps dry examples, whose error can near zero, from ruling the gradient.
    return torch.log10(signal / (noise + 1e-3 * signal + 1e-8) + 1e-8)
