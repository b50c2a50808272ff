"""This module registers the coder with which an `Utterance` crosses a shuffle."""

import pickle

import apache_beam as beam

from transforms.utterance import Utterance


class UtteranceCoder(beam.coders.Coder):
    """Encodes every field, since a user's columns may hold any value. It cannot encode a key."""

    def encode(self, value: Utterance) -> bytes:
        return pickle.dumps(value, protocol=5)  # this protocol copies an array once, not twice

    def decode(self, encoded: bytes) -> Utterance:
        return pickle.loads(encoded)

    def is_deterministic(self) -> bool:
        return False

    def to_type_hint(self) -> type[Utterance]:
        return Utterance


beam.coders.registry.register_coder(Utterance, UtteranceCoder)
