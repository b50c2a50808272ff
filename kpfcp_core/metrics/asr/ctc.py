"""Greedy decoding of a CTC model, such as wav2vec2, HuBERT or WavLM, with no language model."""

from typing import Any

import torch
import transformers

from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.asr.pretrained import PretrainedRecogniser, parse_language
from kpfcp_core.metrics.asr.recogniser import Transcript


class CtcRecogniser(PretrainedRecogniser):
    """Takes a model whose letters are A to Z for English, unless a language is given.

    The language decides how text is normalised and, in a model such as MMS, which adapter is used.
    """

    window_s = 30.0  # attention's memory grows with the square of the length

    def __init__(self, model: str, config: Any, language: str | None, device: str) -> None:
        if type(config) not in transformers.MODEL_FOR_CTC_MAPPING:
            raise InputError(f"it is a {config.model_type} model, and neither Whisper nor CTC")
        super().__init__(transformers.AutoModelForCTC, model, config, device)
        self.language: str | None = getattr(self.tokenizer, "target_lang", None)
        if self.language is None:
            letters = (x for token in self.tokenizer.get_vocab() for x in token if x.isalpha())
            implied = "en" if all(x.isascii() for x in letters) else None
            self.language = parse_language(language) if language else implied
        elif language and language != self.language:
            self.tokenizer.set_target_lang(language)
            self.network.load_adapter(language)
            self.network.to(device)
            self.language = language

    @torch.inference_mode()
    def transcribe(self, audio: Samples) -> Transcript:
        tokens = self.network(**self.extract_features(audio)).logits[0].argmax(-1)
        # `skip_special_tokens` would drop the blanks first, and so merge double letters.
        text = self.tokenizer.decode(tokens.tolist())
        for special in self.tokenizer.all_special_tokens:
            text = text.replace(special, "")
        return Transcript(" ".join(text.split()), self.language)
