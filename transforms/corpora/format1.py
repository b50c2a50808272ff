"""How format 1 read its inputs. Its datasets are still read so, to keep their ids and columns."""

import contextlib
import functools
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, ClassVar

from schemas.measures import MEASURE_TABLES
from schemas.records import Item
from schemas.tables import TABLES
from transforms import storage
from transforms.audio.structure import has_misleading_header
from transforms.corpora.discovery.input_set import InputSet, ReaderPolicy, hash_json
from transforms.corpora.layouts import common_voice, kaldi
from transforms.corpora.layouts.kaldi_scp import ScpFile
from transforms.corpora.layouts.relative_paths import RelativePathResolver
from transforms.corpora.manifests.manifest_row import ManifestRow, rows_to_items
from transforms.corpora.manifests.spans import Span
from transforms.corpora.manifests.text_file import TextFile
from transforms.storage.dataset import Dataset

_MISREAD_FILE = "_work/misread.json"


def _read_whole_recordings(inputs: InputSet, text: TextFile) -> bool:
    """Read a Kaldi scp file without its side files. Relative paths start beside it first."""
    if not (scp := kaldi.find_scp(text)):
        return False
    if segments := kaldi.find_side_files(scp).get("segments"):
        inputs.warn(
            f"{segments.url} is not read, since this dataset was begun with whole "
            "recordings. For the segments, choose another folder or use --overwrite"
        )
    resolver = RelativePathResolver(scp.url, manifest_first=True)

    def rows() -> Iterator[ManifestRow]:
        for _, name, found in ScpFile(scp, resolver).read_recordings():
            key, span = hash_json(name, found.key), Span(channel=found.channel)
            row = ManifestRow(name, found.source, key, span, problem=found.problem)
            yield row._replace(embedded=found.embedded, decoding=found.decoding)

    inputs.note_found(scp.url, f"Kaldi's {scp.url.rpartition('/')[2]}")
    inputs.parts.append(lambda: rows_to_items(rows(), scp.url, policy=inputs.policy))
    return True


class Format1Policy(ReaderPolicy):
    """Format 1 knew no layouts, hashed rows differently, and trusted the length in a header."""

    detects_layouts = reads_annotations = False
    readers: ClassVar = {
        "kaldi": _read_whole_recordings,
        "common-voice": functools.partial(common_voice.read, derived=()),
        "librispeech": lambda *_: False,  # a transcript was a list of paths, like any .txt file
    }

    def stamp_row(
        self, audio: tuple[Any, ...], problem: str | None, channel: int | None, columns: Any
    ) -> str:
        """Hash a row as format 1 did, though it takes four times as long."""
        channels = [] if channel is None else [channel]
        return hash_json(hash_json(*audio, problem, *channels), columns)

    def restamp_misread(self, inputs: InputSet, dataset: Dataset, *, dry_run: bool) -> None:
        def restamp(part: Callable[[], Iterable[Item]]) -> Iterator[Item]:
            for item in part():
                is_misread = item.source in misread
                yield replace(item, stamp=hash_json(item.stamp, "whole")) if is_misread else item

        if misread := _find_misread(dataset, dry_run):
            inputs.parts = [functools.partial(restamp, part) for part in inputs.parts]

    def may_change_columns(self, dataset: Dataset) -> bool:
        """Allow it if every row failed, as when format 1 took the wrong column for the audio."""
        return not any(
            dataset.list_tables(x) for x in (*TABLES, *MEASURE_TABLES) if x != "failures"
        )


def _find_misread(dataset: Dataset, dry_run: bool) -> set[str]:
    """Find the files of which format 1 read only a part. The answer is cached in the dataset."""
    url = f"{dataset.url}/{_MISREAD_FILE}"
    with contextlib.suppress(FileNotFoundError):
        return set(json.loads(storage.read(url)))
    misread: set[str] = set()
    all_checked = True
    for shard in dataset.list_shards("done"):
        files = list(
            {item.source for item in dataset.read_items(shard) if item.source in item.files}
        )
        verdicts = list(storage.map_in_threads(has_misleading_header, files))
        misread |= {file for file, verdict in zip(files, verdicts, strict=True) if verdict}
        all_checked = all_checked and None not in verdicts
    if all_checked and not dry_run:
        dataset.write(url, json.dumps(sorted(misread)).encode())
    return misread
