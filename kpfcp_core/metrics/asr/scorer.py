"""The scorer of `--asr`: a transcript before and after, how they differ, and their word errors."""

import functools
import os
import threading
from dataclasses import dataclass
from typing import Any, Self

from kpfcp_core.errors import InputError
from kpfcp_core.metrics.asr.recogniser import Recogniser, load_recogniser
from kpfcp_core.metrics.asr.transcriber import Transcriber
from kpfcp_core.metrics.asr.words import count_word_errors, split_words
from kpfcp_core.metrics.scorer import Chunk, Column, Context, Meter, Need, Scorer

ASR_SCORER = "asr"
HEARD_COLUMNS = (
    Column("asr_text_before", "Heard before", better=None, type=str),
    Column("asr_text_after", "Heard after", better=None, type=str),
    Column("asr_words_before", "Words heard before", better=None, digits=0, type=int),
    Column("asr_words_changed", "Words changed", better=None, digits=0, type=int),
)
ERROR_COLUMNS = (
    Column("words", "Words", better=None, digits=0, type=int),
    Column("word_errors_before", "Word errors before", better="lower", digits=0, type=int),
    Column("word_errors_after", "Word errors after", better="lower", digits=0, type=int),
)
_LOCK = threading.Lock()  # a worker's threads share one copy of the model


@dataclass(frozen=True)
class AsrModel:
    """Names a recogniser as it was when a job began, so that every worker loads the same one."""

    name: str
    language: str | None
    fingerprint: str
    device: str = "cpu"

    @classmethod
    def open(cls, name: str, language: str | None, device: str = "cpu") -> Self:
        """Load the model to check it, and let it go: only workers need its memory or the device."""
        name = os.path.abspath(name) if os.path.isdir(name) else name
        recogniser = load_recogniser(name, language)
        return cls(name, recogniser.language, recogniser.fingerprint, device)


@functools.lru_cache(maxsize=1)
def _load_checked(model: AsrModel) -> Recogniser:
    recogniser = load_recogniser(model.name, model.language, model.device)
    if recogniser.fingerprint != model.fingerprint:
        raise InputError(f"{model.name} has other weights on a worker than when the job began")
    return recogniser


def _load_once(model: AsrModel) -> Recogniser:
    with _LOCK:
        return _load_checked(model)


class AsrMeter(Meter):
    """An output's meter gives every column. The input's is transcribed once for all methods."""

    def __init__(self, rate: int, model: AsrModel, surveyor: bytes | None) -> None:
        self.transcriber = Transcriber(_load_once(model), surveyor)
        self._values: dict[str, Any] = {}

    def follow(self, input_meter: Self) -> None:
        input_meter.transcriber.finish()
        self.transcriber.follow(input_meter.transcriber.windows)

    def add(self, chunk: Chunk) -> None:
        self.transcriber.add(chunk.loudest_16k)

    def read(self, column: str, context: Context) -> Any:
        self._values = self._values or self._compare(context)
        if column not in self._values:
            raise InputError("it has no transcript")
        return self._values[column]

    def _compare(self, context: Context) -> dict[str, Any]:
        text_before, language = context.input_meters[ASR_SCORER].transcriber.finish()
        text_after = self.transcriber.finish().text
        before, after = split_words(text_before, language), split_words(text_after, language)
        values = {
            "asr_text_before": text_before,
            "asr_text_after": text_after,
            "asr_words_before": len(before),
            "asr_words_changed": count_word_errors(before, after),
        }
        if context.transcript is not None:
            spoken = split_words(context.transcript, language)
            values["words"] = len(spoken)
            values["word_errors_before"] = count_word_errors(spoken, before)
            values["word_errors_after"] = count_word_errors(spoken, after)
        return values


def make_asr_scorer(model: AsrModel, surveyor: bytes | None, *, with_errors: bool) -> Scorer:
    """Make the scorer, to be entered as `ASR_SCORER`. Word errors need inputs with transcripts."""
    return Scorer(
        HEARD_COLUMNS + (ERROR_COLUMNS if with_errors else ()),
        functools.partial(AsrMeter, model=model, surveyor=surveyor),
        Need.INPUT,
        extra="asr",
        warm_up=functools.partial(_load_once, model),
    )
