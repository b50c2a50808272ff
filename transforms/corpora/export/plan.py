"""The name of every file of an export, decided before any audio is read."""

import contextlib
import itertools
import posixpath
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from transforms.corpora.discovery.input_set import id_from_path
from transforms.corpora.export.batches import Batch
from transforms.corpora.export.columns import Columns
from transforms.corpora.export.dataset_card import CARD_FILE, build_card, split_label
from transforms.corpora.export.drafts import STAGING_FOLDER
from transforms.corpora.export.exported import Destination, Encoder, Recording
from transforms.corpora.export.names import NameList
from transforms.corpora.export.splits import Contents, Split, has_bare_id
from transforms.corpora.export.staging import RECORD_FILE, Staging
from transforms.corpora.export.workers import run_batches
from transforms.corpora.layouts.base import Writer
from transforms.storage.audio_files import name_method_folders
from transforms.storage.naming import make_names_unique, to_collision_key, to_file_name

BATCH_ROWS, _BATCH_SECONDS = 64, 300
"""A batch ends at either limit. A kill loses at most one batch of each worker."""

AUDIO_ONLY = Writer(None, lambda _: [], audio_folder="")
"""This writes an export that has no layout."""


@dataclass(frozen=True)
class SplitPlan:
    """A part is one split, with its folder and the manifests or shards that it gets."""

    split: Split
    destination: Destination
    manifests: list[str]


class ExportPlan:
    """A plan names all that an export writes: a corpus for each method, a part for each split."""

    def __init__(
        self,
        contents: Contents,
        methods: list[str],
        writer: Writer,
        container: str,
        staging: Staging,
    ) -> None:
        self.contents, self.writer = contents, writer
        self._container, self._staging = container, staging
        self.parts: list[SplitPlan] = []
        self._cards: dict[str, dict[str | None, list[str]]] = {}
        """This gives each split's globs, by the folder of each corpus that gets a card."""
        for method, folder in name_method_folders(methods).items():
            if splits := list(contents.splits.get(method, {}).values()):
                self._add_corpus(splits, folder)

    def __len__(self) -> int:
        return sum(len(part.split) for part in self.parts)

    def audio_files(self) -> Iterator[str]:
        """Yield the path of each utterance's own file, within the export."""
        for part in self.parts if self.writer.audio_folder is not None else ():
            for name in part.split.audio_names:
                yield part.destination.folder + part.destination.audio_file(name)

    def manifests(self) -> list[str]:
        """Return the paths of all other files, within the export."""
        names = [part.destination.folder + name for part in self.parts for name in part.manifests]
        return names + [folder + CARD_FILE for folder in self._cards]

    def files(self) -> Iterator[str]:
        yield from self.audio_files()
        yield from self.manifests()

    def batches(self) -> Iterator[Batch]:
        """Yield the work on all the audio, in order. It is the same for any number of workers."""
        encoder, write_shard = Encoder(self._container, self.writer.depth), self.writer.write_shard
        for part in self.parts:
            for positions, names in self._group_rows(part):
                rows = part.split.select(positions, with_columns=bool(write_shard))
                files = [part.destination.folder + name for name in names]
                in_place = list(map(self._staging.may_be_in_place, files))
                yield Batch(rows, encoder, self._staging.url, files, in_place, write_shard)

    def _group_rows(self, part: SplitPlan) -> Iterator[tuple[Sequence[int], list[str]]]:
        """Yield the positions of each batch's rows, and the names of its files."""
        split = part.split
        if self.writer.plan_shards:
            yield from ((rows, [name]) for name, rows in self.writer.plan_shards(split).items())
            return
        start, seconds = 0, 0.0
        for stop, row_seconds in enumerate(split.row_seconds, 1):
            seconds += row_seconds
            ends_table = (
                stop == len(split) or split.table_numbers[stop] != split.table_numbers[start]
            )
            if ends_table or stop - start >= BATCH_ROWS or seconds >= _BATCH_SECONDS:
                rows = range(start, stop)
                yield rows, [part.destination.audio_file(split.audio_names[x]) for x in rows]
                start, seconds = stop, 0.0

    def count_audio_files(self) -> int:
        """Count the files that hold audio: one for each row, or the shards."""
        return sum(map(self._count_audio_files, self.parts))

    def _count_audio_files(self, part: SplitPlan) -> int:
        return len(part.manifests if self.writer.plan_shards else part.split)

    def write(self, workers: int, show_progress: Callable[[int], object]) -> None:
        """Write every file to the staging folder, and count the audio files as they are done."""

        def stage_audio() -> Iterator[tuple[str, Recording | None]]:
            for count, (draft, recording) in enumerate(results, 1):
                self._staging.add(draft)
                show_progress(count)
                yield draft.name, recording

        with contextlib.closing(run_batches(self.batches(), workers)) as results:
            staged = stage_audio()
            for part in self.parts:
                recordings = itertools.islice(staged, self._count_audio_files(part))
                if self.writer.write:
                    self.writer.write(part.split, replace(part.destination, recordings=recordings))
                for _ in recordings:  # without manifests, nothing has waited for them yet
                    pass
        for folder, patterns in self._cards.items():
            card = build_card(patterns, has_splits=False, digest=self._staging.digest())
            Destination(self._staging, folder, "").write_lines(CARD_FILE, [card])

    def _add_corpus(self, splits: list[Split], root: str) -> None:
        writer = self.writer
        columns = Columns()
        if writer is not AUDIO_ONLY:
            filled = [split.first_values for split in splits]
            columns = Columns.choose(self.contents.fields.values(), filled, uniform=writer.has_card)
        alone = len(splits) == 1 and not (splits[0].name and writer.has_card)
        names = [split.name or "unsplit" for split in splits]
        labels = make_names_unique(
            list(map(split_label, names)), names, to_collision_key, separator="_"
        )
        for split, label in zip(splits, labels, strict=True):
            folder = "" if alone else f"{label}/"
            destination = Destination(
                self._staging,
                root + folder,
                self._container,
                writer.audio_folder or "",
            )
            split.columns = columns
            manifests = writer.list_manifests(split)
            split.audio_names = self._name_audio(split, manifests)
            self.parts.append(SplitPlan(split, destination, manifests))
            if writer.has_card:
                self._cards.setdefault(root, {})[None if alone else label] = [f"{folder}**"]

    def _name_audio(self, split: Split, manifests: list[str]) -> NameList:
        """Return a name for each row, such that no path is both a file and a folder."""
        taken = {to_collision_key(x) for x in (*manifests, CARD_FILE, RECORD_FILE, STAGING_FOLDER)}
        folders: set[str] = set()
        suffix = f".{self._container}"

        def adapt(wanted: str) -> str:
            name = self.writer.adapt_name(to_file_name(wanted))
            top, slash, rest = name.partition("/")
            if slash and not self.writer.audio_folder and to_collision_key(top) in taken:
                name = f"{top}_/{rest}"
            if f"{suffix}/" in name.casefold():
                slot = to_collision_key(name)
                folders.update(
                    slot[: x.start()] for x in re.finditer(f"{re.escape(suffix)}/", slot)
                )
            return name

        return NameList(map(adapt, self._wanted_names(split))).make_unique(folders)

    def _wanted_names(self, split: Split) -> Iterator[str]:
        """Yield each id without its split, or with the folders that a bare file name lost."""
        folders = self.contents.source_folders
        root = posixpath.commonprefix(list(folders)).rfind("/") + 1
        for row in split.read("source"):
            if self.writer is AUDIO_ONLY:
                yield row["id"]
            elif len(folders) > 1 and has_bare_id(row):
                yield id_from_path(row["source"][root:])
            else:
                yield row["id"].removeprefix(f"{split.name}/" if split.name else "")
