"""The GTCRN authors' loss, and a term that a recipe may add to it."""

from __future__ import annotations

import torch
from torch import Tensor

from kpfcp_core.dsp.mel import MEL_TRIANGLES
from kpfcp_core.dsp.stft import FRAME, HOP, WINDOW


def hybrid_loss(estimate: Tensor, target: Tensor, band_weight: float) -> Tensor:
    """Errors of the compressed spectra, minus SI-SNR in bels.

    Both are (batch, frames, real and imaginary, bins).
    """
    si_snr = _si_snr(_waveform(estimate), _waveform(target)).mean()
    loss = _spectral_loss(estimate, target) - si_snr
    if band_weight:  # the other terms hardly care how loud a quiet band is, and listeners do
        loss = loss + band_weight * (_log_bands(estimate) - _log_bands(target)).abs().mean()
    return loss


def scene_loss(estimate: Tensor, target: Tensor, band_weight: float) -> Tensor:
    """The same terms for stretches that may hold no speech, with floors that ignore the inaudible.

    Both are complex (batch, frames, bins).
    """
    wave, true_wave = _overlap_add(estimate), _overlap_add(target)
    heard = _spectrum(wave)
    true = torch.view_as_real(target[:, 3:-3]).transpose(2, 3).contiguous()
    energy = true_wave.square().mean(1)
    loss = _spectral_loss(heard, true, 1e-8)
    loss = loss - (energy / (energy + 1e-4) * _si_snr(wave, true_wave)).mean()
    return loss + band_weight * (_log_bands(heard, 4e-3) - _log_bands(true, 4e-3)).abs().mean()


def _log_bands(spectrum: Tensor, floor: float = 1e-3) -> Tensor:
    magnitude = torch.sqrt(spectrum.square().sum(2) + 1e-12)
    return torch.log(magnitude @ torch.from_numpy(MEL_TRIANGLES.T).to(spectrum) + floor)


def as_heard(spectrum: Tensor) -> Tensor:
    """The spectrum of the waveform that a spectrum makes, less three frames at each end."""
    return _spectrum(_waveform(spectrum))


def _spectrum(wave: Tensor) -> Tensor:
    frames = wave.unfold(1, FRAME, HOP) * torch.from_numpy(WINDOW / 2).to(wave)
    return torch.view_as_real(torch.fft.rfft(frames)).transpose(2, 3).contiguous()


def _spectral_loss(estimate: Tensor, target: Tensor, floor: float = 1e-12) -> Tensor:
    magnitude, parts = _compress(estimate, floor)
    true_magnitude, true_parts = _compress(target, floor)
    of_parts = (parts - true_parts).square().sum(2).mean()
    return 70 * (magnitude - true_magnitude).square().mean() + 30 * of_parts


def _compress(spectrum: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    power = spectrum.square().sum(2, keepdim=True) + floor
    magnitude = torch.exp(0.15 * torch.log(power))
    return magnitude, spectrum * (magnitude * torch.rsqrt(power))


def _waveform(spectrum: Tensor) -> Tensor:
    return _overlap_add(torch.complex(*spectrum.unbind(2)))


def _overlap_add(spectrum: Tensor) -> Tensor:
    frames = torch.fft.irfft(spectrum, FRAME) * torch.from_numpy(WINDOW).to(spectrum.device)
    parts = frames.split(HOP, 2)
    hops = frames.shape[1] - len(parts) + 1
    return torch.stack([x[:, i : i + hops] for i, x in enumerate(parts[::-1])]).sum(0).flatten(1)


def _si_snr(estimate: Tensor, target: Tensor) -> Tensor:
    scale = (estimate * target).sum(1, keepdim=True) / (target.square().sum(1, keepdim=True) + 1e-8)
    signal = (scale * target).square().sum(1)
    noise = (estimate - scale * target).square().sum(1)
    # The ceiling of 30 dB keeps dry examples, whose error can near zero, from ruling the gradient.
    return torch.log10(signal / (noise + 1e-3 * signal + 1e-8) + 1e-8)
