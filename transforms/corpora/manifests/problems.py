"""The wording of a bad row's failure."""

from transforms.utterance import escape_undecodable


def describe_bad_row(url: str, place: str, cause: object) -> str:
    """Name the file, the `place` in it, such as "line 7", and the cause, each of them once."""
    message = str(cause) if str(cause).startswith(f"{place} ") else f"{place}: {cause}"
    return escape_undecodable(f"{url}, {message}")
