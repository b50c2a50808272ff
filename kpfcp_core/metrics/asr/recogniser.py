"""What every recogniser offers, and how one is loaded from Hugging Face or from a folder."""

from typing import NamedTuple, Protocol

from kpfcp_core import extras
from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError


class Transcript(NamedTuple):
    """A transcript is the text as the model wrote it, and its language's code if that is known."""

    text: str
    language: str | None = None


class Recogniser(Protocol):
    """A recogniser transcribes one channel at `sample_rate`, of at most `window_s` seconds."""

    sample_rate: int
    window_s: float
    language: str | None
    """This is the language that was given or that the model states. None leaves it open."""

    @property
    def fingerprint(self) -> str:
        """This is the SHA-256 of the weights and the vocabulary."""

    def transcribe(self, audio: Samples) -> Transcript:
        """Return the text of one window."""


def load_recogniser(model: str, language: str | None = None, device: str = "cpu") -> Recogniser:
    """Load a Whisper or CTC model, or raise InputError with the cause."""
    for package in extras.list_packages("asr"):
        extras.require_package(package, "speech recognition", "asr")
    from kpfcp_core.metrics.asr.ctc import CtcRecogniser
    from kpfcp_core.metrics.asr.pretrained import load_config, load_quietly
    from kpfcp_core.metrics.asr.whisper import WhisperRecogniser
    from kpfcp_core.networks.torch_backend import check_device

    check_device(device)
    try:
        with load_quietly():
            config = load_config(model)
            if config.model_type == "whisper":
                return WhisperRecogniser(model, config, language, device)
            return CtcRecogniser(model, config, language, device)
    except Exception as error:  # transformers, the hub and the readers of weights share no base
        cause = str(error).strip().split("\n")[0] or repr(error)
        raise InputError(f"cannot load the recogniser {model}: {cause}") from error
