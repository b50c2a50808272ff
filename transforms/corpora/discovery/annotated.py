"""Pairing files of annotations with the recordings beside them, and making an item of each cue."""

import functools
import posixpath
import re
from collections.abc import Iterable, Iterator

import pyarrow as pa

from kpfcp_core.errors import InputError
from schemas.records import Item
from schemas.segments import name_segment
from transforms import storage
from transforms.audio.extensions import is_audio_name, rank_for_id
from transforms.corpora.annotations import is_annotation_name, rank_format, read_cues
from transforms.corpora.annotations.cue import Cue
from transforms.corpora.discovery.file_tree import FileTree, get_folder
from transforms.corpora.discovery.input_set import InputSet, hash_json, id_from_path
from transforms.corpora.manifests.manifest_row import ManifestRow, rows_to_items
from transforms.corpora.manifests.spans import Span
from transforms.corpora.manifests.text_file import TextFile
from transforms.utterance import escape_undecodable

ANNOTATION_COLUMN = "annotation_file"
"""This column names a row's file. A dataset that has it was begun with such files."""
_COLUMNS = {
    **dict.fromkeys(["text", "speaker", "recording"], pa.string()),
    **dict.fromkeys(["start", "duration"], pa.float64()),
    ANNOTATION_COLUMN: pa.string(),
}
_QUALIFIER = re.compile(r"\.(?:[A-Za-z_-]+(?:-\d{3})?|mp[234]|m4[abv])$")  # as in talk.en-GB.srt


class _Recordings:
    """These are the recordings below `root`, by their relative names."""

    def __init__(self, root: str, names: Iterable[str]) -> None:
        self.root = root
        last_wins = sorted(names, key=lambda name: (rank_for_id(name), name), reverse=True)
        self._by_name = {key: x for x in last_wins for key in (x, id_from_path(x))}

    def find_namesake(self, annotation: str) -> str | None:
        """Find the recording that a file is named after, with or without a language's tag."""
        stem, count = annotation.rpartition(".")[0], 1
        while count and stem not in self._by_name:
            stem, count = _QUALIFIER.subn("", stem)
        return self._by_name.get(stem)

    def match(self, annotation: str, cues: list[Cue]) -> dict[str | None, str]:
        """Map each `Cue.recording` to the recording's name, if that is in the file's folder."""
        stated = {cue.recording for cue in [x for x in cues if not x.problem] or cues}
        folder = get_folder(annotation)
        if len(stated) == 1 and (namesake := self.find_namesake(annotation)):
            return dict.fromkeys(stated, namesake)
        return {x: name for x in stated if x and (name := self._by_name.get(folder + x))}


def add_annotations_beside(inputs: InputSet, tree: FileTree) -> dict[str, str]:
    """Add the cues of each recording that has any. Return its file, by its name."""
    if not (names := list(filter(is_annotation_name, tree.names))):
        return {}
    recordings, chosen = _Recordings(tree.url, tree.audio), dict[str, str]()
    for name in sorted(names, key=lambda x: (rank_format(x), x.count("."), x)):
        try:
            cues = read_cues(text := tree.open_text(name))
        except InputError as error:
            inputs.warn(str(error))
            continue
        matched = {k: x for k, x in recordings.match(name, cues).items() if x not in chosen}
        if matched and not cues[0].is_word:  # an aligned utterance is not to be cut into words
            chosen |= dict.fromkeys(matched.values(), name)
            _add_cues(inputs, text, recordings.root, matched)
    if chosen:
        inputs.note_found(
            tree.url, f"the segments of {len(chosen)} of {len(tree.audio)} recordings"
        )
    return chosen


def add_named_annotations(
    inputs: InputSet, infos: list[storage.FileInfo], root: str | None = None
) -> None:
    """Add files that were named together, or by a glob below `root`."""

    @functools.cache
    def list_recordings(folder: str) -> _Recordings:
        prefix = f"{folder}/"[len(root or folder) + 1 :]
        names = filter(is_audio_name, storage.list_names(folder))
        return _Recordings(root or folder, [prefix + x for x in names if x[0] != "."])

    for info in infos:
        recordings = list_recordings(posixpath.dirname(info.url))
        name, cues = (
            info.url[len(recordings.root) :].lstrip("/"),
            read_cues(text := TextFile(info.url)),
        )
        if not cues:
            inputs.warn(f"{info.url} holds no segments")
            continue
        if not (matched := recordings.match(name, cues)):
            stem = cues[0].recording or posixpath.basename(name).rpartition(".")[0]
            raise InputError(f"{info.url} has no recording beside it, such as {stem}.wav")
        if lost := [cue for cue in cues if cue.recording not in matched and not cue.problem]:
            first = f"line {lost[0].line} names {lost[0].recording}"
            inputs.warn(f"{len(lost)} lines of {info.url} have no recording beside it: {first}")
        _add_cues(inputs, text, recordings.root, matched)


def _add_cues(inputs: InputSet, text: TextFile, root: str, matched: dict[str | None, str]) -> None:
    """Add the cues of the matched recordings. They are read again, and not held in memory."""

    def read_items() -> Iterator[Item]:
        cues = [cue for cue in read_cues(text) if cue.recording in matched or cue.problem]
        channels = _number_channels([cue for cue in cues if not cue.problem])
        first = min(matched.values())  # a bad line may name no recording, and still has to show
        rows = (
            _make_row(
                cue,
                text.url,
                root,
                matched.get(cue.recording, first),
                channels.get((cue.recording, cue.channel)),
            )
            for cue in cues
        )
        return rows_to_items(rows, text.url, policy=inputs.policy)

    inputs.add_layout_columns(_COLUMNS, text.url)
    inputs.annotated.update(f"{root}/{name}" for name in matched.values())
    inputs.parts.append(read_items)


def _number_channels(cues: list[Cue]) -> dict[tuple[str | None, str | None], int]:
    """Number each recording's channels from 0. Tools write `1` or `A` alone to mean all of them."""
    labels: dict[str | None, set[str]] = {}
    for cue in cues:
        if cue.channel and re.fullmatch(r"[0-9]{1,2}|[ABab]", cue.channel):
            labels.setdefault(cue.recording, set()).add(cue.channel)
    return {
        (recording, x): int(x) - ("0" not in used) if x.isdigit() else "ab".index(x.lower())
        for recording, used in labels.items()
        if used not in ({"0"}, {"1"}, {"A"}, {"a"})
        for x in used
    }


def _make_row(cue: Cue, url: str, root: str, audio: str, channel: int | None) -> ManifestRow:
    source, recording = f"{root}/{audio}", id_from_path(audio)
    if cue.problem:
        name, problem = f"{recording}-line-{cue.line}", f"{url}, line {cue.line}: {cue.problem}"
        return ManifestRow(name, source, hash_json(name, source), problem=problem)
    span = Span(round(cue.start_s, 6), round(cue.end_s - cue.start_s, 6), channel)
    name = name_segment(recording, cue.start_s, cue.end_s - cue.start_s)
    values = (cue.text, cue.speaker, recording, *span[:2], escape_undecodable(url))
    columns = dict(zip(_COLUMNS, values, strict=True))
    return ManifestRow(name, source, hash_json(name, source), span, columns)
