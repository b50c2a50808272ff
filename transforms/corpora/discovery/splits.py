"""The split that a file's or a folder's name shows."""

from __future__ import annotations

import re

_WORDS = "train|training|validation|valid|dev|val|test|testing|eval|evaluation"
_WORD = re.compile(rf"(?i)(?:^|[-._ ])({_WORDS})(?:$|[-._ \d])")
_SHARDED = re.compile(r"/data/(\w[\w.]*)-\d{5}-of-\d{5}[^/]*$")


def split_of_folder(name: str) -> str | None:
    """The whole name, if it is like `dev` or `train-clean-100`."""
    return name if _WORD.search(name) else None


def split_of_file(url: str, root: str) -> str | None:
    """By Hugging Face's customs: a folder below `root`, the file's name, or `root`'s own name."""
    if sharded := _SHARDED.search(url):
        return sharded[1]
    word = _WORD.search(url.rpartition("/")[2])
    return split_of_place(url, root) or (word[1] if word else None)


def split_of_place(url: str, root: str) -> str | None:
    """By its folders alone."""
    below = filter(None, map(split_of_folder, reversed(url[len(root) :].split("/")[:-1])))
    own = root.rpartition("/")[2]
    return next(below, own if re.fullmatch(_WORDS, own) else None)
