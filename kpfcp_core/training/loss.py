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
    loss = _spectral_loss(estimate, target) - _si_snr(_waveform(estimate), _waveform(target))
    if band_weight:  # the other terms hardly care how loud a quiet band is, and listeners do
        loss = loss + band_weight * (_log_bands(estimate) - _log_bands(target)).abs().mean()
    return loss


def _log_bands(spectrum: Tensor) -> Tensor:
    magnitude = torch.sqrt(spectrum.square().sum(2) + 1e-12)
    return torch.log(magnitude @ torch.from_numpy(MEL_TRIANGLES.T).to(spectrum) + 1e-3)


def as_heard(spectrum: Tensor) -> Tensor:
    """The spectrum of the waveform that a spectrum makes, less three frames at each end."""
    frames = _waveform(spectrum).unfold(1, FRAME, HOP) * torch.from_numpy(WINDOW / 2).to(spectrum)
    return torch.view_as_real(torch.fft.rfft(frames)).transpose(2, 3).contiguous()


def _spectral_loss(estimate: Tensor, target: Tensor) -> Tensor:
    (magnitude, parts), (true_magnitude, true_parts) = _compress(estimate), _compress(target)
    of_parts = (parts - true_parts).square().sum(2).mean()
    return 70 * (magnitude - true_magnitude).square().mean() + 30 * of_parts


def _compress(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    power = spectrum.square().sum(2, keepdim=True) + 1e-12
    magnitude = torch.exp(0.15 * torch.log(power))
    return magnitude, spectrum * (magnitude * torch.rsqrt(power))


def _waveform(spectrum: Tensor) -> Tensor:
    window = torch.from_numpy(WINDOW).to(spectrum.device)
    frames = torch.fft.irfft(torch.complex(*spectrum.unbind(2)), FRAME) * window
    parts = frames.split(HOP, 2)
    hops = frames.shape[1] - len(parts) + 1
    return torch.stack([x[:, i : i + hops] for i, x in enumerate(parts[::-1])]).sum(0).flatten(1)


def _si_snr(estimate: Tensor, target: Tensor) -> Tensor:
    scale = (estimate * target).sum(1, keepdim=True) / (target.square().sum(1, keepdim=True) + 1e-8)
    signal = (scale * target).square().sum(1)
    noise = (estimate - scale * target).square().sum(1)
    # The ceiling of 30 dB keeps dry examples, whose error can near zero, from ruling the gradient.
    return torch.log10(signal / (noise + 1e-3 * signal + 1e-8) + 1e-8).mean()
