"""A stand-in for a speech recogniser, which costs nothing and says what a test tells it to."""

import itertools

from kpfcp_core.metrics.asr.recogniser import Transcript


class StandIn:
    """Says the texts in turn, and keeps the audio of each call."""

    sample_rate, window_s, language, fingerprint = 16_000, 30.0, "en", "stand-in"

    def __init__(self, texts):
        self.heard, self._texts = [], itertools.cycle(texts)

    def transcribe(self, audio):
        self.heard.append(audio)
        return Transcript(next(self._texts), self.language)
