"""The file by which `datasets.load_dataset` finds a folder's splits."""

from __future__ import annotations

import contextlib
import json
import re

from schemas.records import Item
from transforms import storage
from transforms.storage.dataset import Dataset

MOST_SPLITS = 100
CARD_FILE = ".huggingface.yaml"
"""It is read like the head of a README.md, and that name stays free for the user."""


def split_of(item: Item) -> str:
    split = (item.columns or {}).get("split")
    return "" if split is None else str(split)


def with_split(shard: str, split: str) -> str:
    """A shard's name ends in its split, so that a glob finds each split's files."""
    return f"{shard}-{split_label(split)}" if split else shard


def write_card(dataset: Dataset) -> None:
    table = next((x for x in ("index", "audio", "scores") if dataset.tables(x)), None)
    if not table:
        return
    shards = [url.rpartition("/")[2].removesuffix(".parquet") for url in dataset.tables(table)]
    patterns: dict[str | None, list[str]] = {}
    for split in dict.fromkeys("".join(shard.split("-", 2)[2:]) for shard in shards):
        patterns[split or None] = [f"{table}/{with_split('???????-????????', split)}.parquet"]
    has_splits = "split" in dataset.require_run().columns  # format 1 mixed them in its shards
    url, data = f"{dataset.url}/{CARD_FILE}", card(patterns, has_splits).encode()
    with contextlib.suppress(FileNotFoundError):
        if storage.read(url) == data:
            return
    dataset.write(url, data)


def card(patterns: dict[str | None, list[str]], has_splits: bool) -> str:
    """From the files of each split, as globs. None stands for the rows that have no split."""
    unnamed = "unsplit" if has_splits or any(patterns) else "train"
    files: dict[str, list[str]] = {}
    for split, globs in patterns.items():
        files.setdefault(split_label(split) if split else unnamed, []).extend(globs)
    data_files = [{"split": split, "path": globs} for split, globs in files.items()]
    config = {"config_name": "default", "data_files": data_files}
    return json.dumps({"configs": [config]}, indent=2)  # JSON is YAML


def split_label(split: str) -> str:
    """A split's name as Hugging Face allows it, and as it is safe in a file's name."""
    label = re.sub(r"[^\w.]|(?<!\w)\.|\.(?!\w)", "_", split[:60], flags=re.ASCII).lstrip("_")
    return f"{label}_" if label in ("all", "") else label
