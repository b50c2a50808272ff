"""The file by which `datasets.load_dataset` finds a folder's splits."""

import contextlib
import hashlib
import json
import re
import uuid

from schemas.records import Item
from transforms import storage
from transforms.storage.dataset import Dataset

MAX_SPLITS = 100
CARD_FILE = ".huggingface.yaml"
"""It is read like the head of a README.md, and that name stays free for the user."""


def get_split(item: Item) -> str:
    split = (item.columns or {}).get("split")
    return "" if split is None else str(split)


def add_split_suffix(shard: str, split: str) -> str:
    """End a shard's name in its split, so that a glob finds each split's files."""
    return f"{shard}-{split_label(split)}" if split else shard


def write_card(dataset: Dataset) -> None:
    """Bring a dataset's card up to date with its tables. Call it after any change to them."""
    url = f"{dataset.url}/{CARD_FILE}"
    table = next((x for x in ("index", "audio", "scores") if dataset.list_tables(x)), None)
    if not table:
        storage.remove(url)
        return
    files = storage.stat_all(dataset.list_tables(table))
    shards = sorted(file.rpartition("/")[2].removesuffix(".parquet") for file in files)
    patterns: dict[str | None, list[str]] = {}
    for split in dict.fromkeys("".join(shard.split("-", 2)[2:]) for shard in shards):
        patterns[split or None] = [f"{table}/{add_split_suffix('???????-????????', split)}.parquet"]
    has_splits = "split" in dataset.require_run().columns  # though no shard's name may show one
    stamps = json.dumps(sorted((file.url, file.stamp) for file in files.values()))
    data = build_card(patterns, has_splits, hashlib.sha256(stamps.encode()).hexdigest()).encode()
    with contextlib.suppress(FileNotFoundError):
        if storage.read(url) == data:
            return
    dataset.write(url, data)


def expire_card(dataset: Dataset) -> None:
    """Give the card a digest that no cache holds, before a job that may be killed changes rows."""
    url = f"{dataset.url}/{CARD_FILE}"
    with contextlib.suppress(FileNotFoundError, ValueError, LookupError, TypeError):
        content = json.loads(storage.read(url))
        content["configs"][0]["description"] = f"Unfinished contents {uuid.uuid4().hex}"
        dataset.write(url, json.dumps(content, indent=2).encode())


def build_card(patterns: dict[str | None, list[str]], has_splits: bool, digest: str = "") -> str:
    """Return the text of a card, given the globs of each split. None is for rows with no split.

    `datasets` keys its cache by the folder's base name and the card, and never looks at the files
    again. So `digest` must differ wherever the contents do.
    """
    unnamed = "unsplit" if has_splits or any(patterns) else "train"
    files: dict[str, list[str]] = {}
    for split, globs in patterns.items():
        files.setdefault(split_label(split) if split else unnamed, []).extend(globs)
    data_files = [{"split": split, "path": globs} for split, globs in files.items()]
    config = {"config_name": "default", "description": f"Contents {digest}"}
    return json.dumps({"configs": [config | {"data_files": data_files}]}, indent=2)  # JSON is YAML


def split_label(split: str) -> str:
    """Return a split's name as Hugging Face allows it, and as it is safe in a file's name."""
    label = re.sub(r"[^\w.]|(?<!\w)\.|\.(?!\w)", "_", split[:60], flags=re.ASCII).lstrip("_")
    return f"{label}_" if label in ("all", "") else label
