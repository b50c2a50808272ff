"""The one error that bad input raises."""


class InputError(ValueError):
    """Audio, settings or weights that cannot be used. The message names the cause."""
