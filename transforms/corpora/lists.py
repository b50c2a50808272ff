"""A list's rows -> items."""

from __future__ import annotations

import json
import posixpath
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa

from kpfcp_core.errors import InputError
from schemas.records import Item
from transforms import storage
from transforms.corpora import text
from transforms.corpora.found import Found, digest, extension, guess_seconds, id_of
from transforms.corpora.seconds import Seconds
from transforms.utterance import printable

Rows = list[tuple[int, dict[str, Any]]]
TIMES = ("start", "duration")

_READERS = {
    **dict.fromkeys(["csv", "tsv"], text.read_table),
    **dict.fromkeys(["jsonl", "ndjson", "json"], text.read_json_lines),
    **dict.fromkeys(["txt", "lst", "list"], text.read_paths),
    "scp": text.read_scp,
}


def is_list_name(url: str) -> bool:
    return extension(url) in _READERS


def add_list(found: Found, url: str) -> None:
    try:
        content, reader = text.decode(storage.read(url)), _READERS[extension(url)]
        if reader is text.read_paths and text.has_header(content):  # a spreadsheet's "Unicode text"
            reader = text.read_table
        rows = list(reader(content))
        semicolons = bool(re.search(r'(?i)path"? *;|; *"?path', content[:4000]))
        items = list(items_of(rows, url, "line", semicolons=semicolons))
    except OSError as error:
        raise InputError(f"cannot read {url}: {storage.describe(error)}") from error
    except InputError as error:
        raise InputError(f"{url}: {error}") from error
    names = dict.fromkeys(name for _, row in rows for name in row if name not in ("path", "id"))
    columns = {}
    for name in names:
        kind, columns[name] = _typed([row.get(name) for _, row in rows])
        found.add_column(name, pa.float64() if name in TIMES else kind, url)
    for index, item in enumerate(items):
        own = {name: values[index] for name, values in columns.items()}
        times = dict(zip(TIMES, (item.start_s, item.duration_s), strict=True))
        own |= {name: value for name, value in times.items() if name in own}
        found.items.append(replace(item, columns=own or None, stamp=digest(item.stamp, own)))


def items_of(rows: Rows, url: str, unit: str, *, semicolons: bool = False) -> Iterator[Item]:
    """Items for rows that name their audio in `path`. `unit` is what their numbers count."""
    seconds = Seconds((row.get(name) for _, row in rows for name in TIMES), semicolons=semicolons)
    sources, references = (
        [storage.resolve(str(row[name]).strip(), url) if row.get(name) else None for _, row in rows]
        for name in ("path", "reference")
    )
    entries = storage.stat_all(x for x in sources + references if x and not x.endswith("|"))
    seen: Counter[str] = Counter()
    for (number, row), source, reference in zip(rows, sources, references, strict=True):
        if source is None:
            raise InputError(f"{unit} {number} has no `path`")
        try:
            start_s, duration_s = (seconds.parse(row.get(name), name) for name in TIMES)
        except InputError as error:
            raise InputError(f"{unit} {number}: {error}") from error
        given = row.get("id")
        name = _default_id(source, url) if given in (None, "") else printable(str(given))
        problem = None
        if source.endswith("|"):
            problem = f"{unit} {number} is a pipe command, which is never run: {row['path']}"
            source = url
        entry = entries.get(source, storage.Entry(source, 0, ""))
        key = (
            digest(name, source) if given not in (None, "") else digest(source, start_s, duration_s)
        )
        seen[key] += 1
        yield Item(
            name,
            source,
            key=key if seen[key] == 1 else digest(key, seen[key]),
            stamp=digest(entry.stamp, entries.get(reference or ""), start_s, duration_s, problem),
            cost_s=guess_seconds(source, entry.size, duration_s),
            start_s=start_s,
            duration_s=duration_s,
            reference=reference,
            listed_in=url,
            problem=problem,
        )


def _default_id(source: str, listed_in: str) -> str:
    folder = listed_in.rpartition("/")[0] + "/"
    return id_of(source[len(folder) :] if source.startswith(folder) else posixpath.basename(source))


def _typed(values: list[Any]) -> tuple[pa.DataType, list[Any]]:
    """A column's type. JSON values that share none become text."""
    try:
        kind = pa.array(values).type
        if "struct<>" not in str(kind):  # Parquet cannot store an empty object
            return kind, values
    except (pa.ArrowException, OverflowError, UnicodeError):
        pass
    texts = [
        printable(x) if isinstance(x, str) else x if x is None else json.dumps(x) for x in values
    ]
    return pa.string(), texts
