"""Greedy decoding of a Whisper model, in which one pass of the encoder also finds the language.

`generate` is not used, since a model's own configuration could make it sample or translate.
"""

import itertools
from typing import Any

import torch
import transformers
from transformers.models.whisper.tokenization_whisper import LANGUAGES

from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.asr.pretrained import PretrainedRecogniser, parse_language
from kpfcp_core.metrics.asr.recogniser import Transcript

_MULTILINGUAL_VOCABULARY = 51_865
_MIN_TOKENS, _TOKENS_PER_S = 16, 30  # some scripts take three tokens for each letter
_NO_SPEECH_PROBABILITY, _LOW_LOG_PROBABILITY = 0.6, -1.0  # Whisper's own thresholds for silence


class WhisperRecogniser(PretrainedRecogniser):
    """Without a language, a multilingual model detects one in each window."""

    def __init__(self, model: str, config: Any, language: str | None, device: str) -> None:
        super().__init__(transformers.WhisperForConditionalGeneration, model, config, device)
        self.window_s = float(self.extractor.chunk_length)
        self._vocabulary = vocabulary = self.tokenizer.get_vocab()
        self._end = vocabulary["<|endoftext|>"]  # only special tokens come after it
        self._no_speech = [
            vocabulary[x] for x in ("<|nospeech|>", "<|nocaptions|>") if x in vocabulary
        ]
        generation = self.network.generation_config
        self._suppressed = [x for x in generation.suppress_tokens or () if x < self._end]
        self._suppressed_first = [
            x for x in generation.begin_suppress_tokens or () if x < self._end
        ]
        self._multilingual = config.vocab_size >= _MULTILINGUAL_VOCABULARY
        known = LANGUAGES if self._multilingual else ["en"]
        self._languages = {x: vocabulary[f"<|{x}|>"] for x in known if f"<|{x}|>" in vocabulary}
        stated = getattr(generation, "language", None) if self._multilingual else "en"
        language = language or stated
        self.language = parse_language(language.strip("<|>")) if language else None
        if self.language and self.language not in self._languages:
            codes = ", ".join(sorted(self._languages))
            raise InputError(f"it does not know the language {language!r}, only {codes}")

    @torch.inference_mode()
    def transcribe(self, audio: Samples) -> Transcript:
        encoded = self.network.get_encoder()(self.extract_features(audio).input_features)
        cache: Any = None

        def predict(tokens: list[int]) -> torch.Tensor:
            """Append tokens to the decoder's input, and return the logits of the next one."""
            nonlocal cache
            output = self.network(
                encoder_outputs=encoded,
                decoder_input_ids=torch.tensor([tokens], device=self.network.device),
                cache=cache,
                use_cache=True,
            )
            cache = output.cache
            return output.logits[0, -1]

        first = predict([self._vocabulary["<|startoftranscript|>"]])
        language = self.language or max(self._languages, key=lambda x: first[self._languages[x]])
        prompt = [f"<|{language}|>", "<|transcribe|>"] * self._multilingual + ["<|notimestamps|>"]
        limit = min(
            _MIN_TOKENS + round(_TOKENS_PER_S * len(audio) / self.sample_rate),
            self.network.config.max_target_positions - len(prompt) - 1,
        )
        tokens: list[int] = []
        log_probability = 0.0
        while len(tokens) < limit and self._end not in tokens[-1:]:
            logits = predict(tokens[-1:] or [self._vocabulary[x] for x in prompt])[: self._end + 1]
            logits[self._suppressed + ([] if tokens else self._suppressed_first)] = -torch.inf
            best = logits.log_softmax(0).max(0)
            tokens.append(int(best.indices))
            log_probability += float(best.values)
        is_unsure = log_probability / len(tokens) < _LOW_LOG_PROBABILITY
        if is_unsure and first.softmax(0)[self._no_speech].sum() > _NO_SPEECH_PROBABILITY:
            return Transcript("")
        tokens = tokens[:-1] if tokens[-1] == self._end else drop_final_loop(tokens)
        text = self.tokenizer.decode(tokens, clean_up_tokenization_spaces=False)
        return Transcript(text.strip(), language)


def drop_final_loop(tokens: list[int]) -> list[int]:
    """If the tokens end in three or more rounds of one phrase, keep only the first round."""
    longest, backwards = 0, tokens[::-1]
    for period in range(1, len(tokens) // 3 + 1):
        matches = map(int.__eq__, backwards, backwards[period:])
        repeated = sum(itertools.takewhile(bool, matches))
        if repeated >= 2 * period:
            longest = max(longest, repeated)
    return tokens[: len(tokens) - longest]
