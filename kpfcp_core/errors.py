"""This module defines the one error that bad input raises."""


class InputError(ValueError):
    """Some audio, settings or weights cannot be used. The message names the cause."""
