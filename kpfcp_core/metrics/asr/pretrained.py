"""Loads a model's parts with transformers, and runs no code that comes with the model."""

import contextlib
import functools
import hashlib
import json
import os
from collections.abc import Iterator
from typing import Any

import torch
import transformers
from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError

_TRAINING_ONLY = "masked_spec_embed"  # published wav2vec2 models leave this tensor out


class PretrainedRecogniser:
    """Holds a network, its feature extractor and its tokenizer. A subclass adds the decoding."""

    def __init__(self, auto_class: Any, model: str, config: Any, device: str) -> None:
        self.extractor = transformers.AutoFeatureExtractor.from_pretrained(
            model, trust_remote_code=False
        )
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(model, trust_remote_code=False)
        self.network, loading = auto_class.from_pretrained(
            model,
            config=config,
            dtype=torch.float32,
            trust_remote_code=False,
            weights_only=True,
            attn_implementation=None,  # a configuration could name a kernel to download and run
            output_loading_info=True,
        )
        if missing := sorted(x for x in loading["missing_keys"] if _TRAINING_ONLY not in x):
            raise InputError(f"its weights lack {missing[0]}, so it is not trained to transcribe")
        self.network.to(device).eval()
        self.sample_rate: int = self.extractor.sampling_rate

    @functools.cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(json.dumps(self.tokenizer.get_vocab(), sort_keys=True).encode())
        for name, tensor in sorted(self.network.state_dict().items()):
            if _TRAINING_ONLY not in name:
                digest.update(tensor.cpu().contiguous().numpy())
        return digest.hexdigest()

    def extract_features(self, audio: Samples) -> Any:
        features = self.extractor(audio, sampling_rate=self.sample_rate, return_tensors="pt")
        return features.to(self.network.device)


def load_config(model: str) -> Any:
    if os.path.exists(model) and not os.path.isfile(os.path.join(model, "config.json")):
        raise InputError("it is not a folder with a config.json, as `save_pretrained` writes")
    if not os.path.exists(model) and model.startswith(("/", ".", "~")):
        raise InputError("no such folder")
    try:
        return transformers.AutoConfig.from_pretrained(model, trust_remote_code=False)
    except ValueError as error:
        if "trust_remote_code" in str(error):
            raise InputError("it needs code of its own, which kpfcp does not run") from error
        raise


def parse_language(language: str) -> str:
    """Return the code of a language that is given as `de`, `de-AT` or `German`."""
    name = language.strip().lower()
    return TO_LANGUAGE_CODE.get(name) or name.replace("_", "-").split("-")[0]


@contextlib.contextmanager
def load_quietly() -> Iterator[None]:
    """Keep every worker from printing progress bars and notes on unused tensors."""
    logging = transformers.logging
    verbosity, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()
