"""A torch module as a method. It needs no training: it subtracts an estimate of the room's tail.

    kpfcp dereverb recordings/ -o dry --method python:examples.torch_module:TailSuppressor

A trained network would call `self.load_state_dict(...)` at the end of `__init__`.
"""

import torch
from torch import nn

_FRAME, _HOP = 512, 128
_EARLY_FRAMES, _TAIL_FRAMES = 6, 4


class TailSuppressor(nn.Module):
    """kpfcp builds this once in each process, moves it to `--device`, and calls `eval()`."""

    sample_rate = 16_000
    max_seconds = 20
    window: torch.Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("window", torch.hann_window(_FRAME))
        self.tail_share = nn.Parameter(torch.tensor(0.25))
        self.min_gain = nn.Parameter(torch.tensor(0.2))

    def forward(self, audio: torch.Tensor) -> torch.Tensor:
        """Take float32 (1, samples) on the module's device, and return the same shape."""
        spectrum = torch.stft(
            audio, _FRAME, _HOP, window=self.window, pad_mode="constant", return_complex=True
        )
        power = spectrum.abs().square()
        earlier = nn.functional.pad(power, (_EARLY_FRAMES + _TAIL_FRAMES - 1, 0))
        tail = nn.functional.avg_pool1d(earlier, _TAIL_FRAMES, 1)[..., : power.shape[-1]]
        gain = (1 - self.tail_share * tail / (power + 1e-12)).clamp(min=self.min_gain)
        return torch.istft(gain * spectrum, _FRAME, _HOP, window=self.window, length=audio.shape[1])
