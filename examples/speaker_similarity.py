"""Speaker similarity as a score: the cosine between Resemblyzer's embeddings before and after.

pip install torch librosa webrtcvad-wheels
pip install --no-deps resemblyzer
kpfcp dereverb recordings/ -o dry --scorer python:examples.speaker_similarity:SpeakerSimilarity

Resemblyzer's own list of requirements names `webrtcvad`, which needs a compiler and old setuptools.
"""

import numpy as np
import resemblyzer


class SpeakerSimilarity:
    """kpfcp builds this once in each process, and calls it for each method and channel."""

    columns = ("speaker_similarity",)
    """Without this, kpfcp would learn the columns from a trial call."""

    def __init__(self, device: str = "cpu") -> None:
        self._encoder = resemblyzer.VoiceEncoder(device, verbose=False)

    def __call__(self, before: np.ndarray, after: np.ndarray, sample_rate: int) -> dict[str, float]:
        """Take two float32 (samples,). A similarity of 1 means the same voice."""
        first, second = self._embed(before, sample_rate), self._embed(after, sample_rate)
        return {"speaker_similarity": float(first @ second)}

    def _embed(self, audio: np.ndarray, sample_rate: int) -> np.ndarray:
        """Return a unit vector. An exception gives the row a null, with its text as the reason."""
        if not audio.any():
            raise ValueError("it is silent")
        levelled = resemblyzer.normalize_volume(audio, -30)  # the embedding depends on the level
        speech = resemblyzer.preprocess_wav(levelled, sample_rate)
        if not len(speech):
            raise ValueError("no speech was found")
        return self._encoder.embed_utterance(speech)
