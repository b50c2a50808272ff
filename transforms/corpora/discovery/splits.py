"""Inferring a split, such as `train`, from the name of a file or a folder."""

import re

_SPLIT_NAMES = "train|training|validation|valid|dev|val|test|testing|eval|evaluation"
_SPLIT_IN_NAME = re.compile(rf"(?i)(?:^|[-._ ])({_SPLIT_NAMES})(?:$|[-._ \d])")
_SHARDED = re.compile(r"/data/(\w[\w.]*)-\d{5}-of-\d{5}[^/]*$")


def split_from_folder_name(name: str) -> str | None:
    """Return the whole name if it is like `dev` or `train-clean-100`."""
    return name if _SPLIT_IN_NAME.search(name) else None


def split_from_path(url: str, root: str) -> str | None:
    """Look, as Hugging Face does, at the folders below `root`, at `root`, and at the file name."""
    if sharded := _SHARDED.search(url):
        return sharded[1]
    word = _SPLIT_IN_NAME.search(url.rpartition("/")[2])
    return split_from_folders(url, root) or (word[1] if word else None)


def split_from_folders(url: str, root: str) -> str | None:
    """Look at the folders below `root`, and then at the name of `root` itself."""
    below = filter(None, map(split_from_folder_name, reversed(url[len(root) :].split("/")[:-1])))
    root_name = root.rpartition("/")[2]
    return next(below, root_name if re.fullmatch(_SPLIT_NAMES, root_name) else None)
