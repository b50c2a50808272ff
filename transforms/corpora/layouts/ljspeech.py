"""LJSpeech and Piper: `wavs/`, and a `metadata.csv` of bar-separated cells, with no header."""

import itertools
import posixpath
import re
from collections.abc import Callable, Iterator

import pyarrow as pa

from transforms import storage
from transforms.corpora.discovery.file_tree import FileTree, Metadata, get_folder
from transforms.corpora.discovery.input_set import InputSet, hash_json, prefix_errors
from transforms.corpora.layouts import coqui, tts_columns, tts_paths
from transforms.corpora.layouts.base import Layout
from transforms.corpora.layouts.described import describe_file
from transforms.corpora.layouts.ljspeech_writer import WRITER
from transforms.corpora.manifests.formats import delimited, get_manifest_extension
from transforms.corpora.manifests.manifest_row import ManifestRow, make_failed_row, rows_to_items
from transforms.corpora.manifests.spans import Span
from transforms.corpora.manifests.text_file import TextFile

_WHOLE_FILE = Span()
_TRIED_LINES = 20
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
_BAR_OUTSIDE_QUOTES = re.compile(r'(?:^|\|)("(?:[^"]|"")*"(?=\||$)|[^|]*)')


def read(inputs: InputSet, text: TextFile) -> bool:
    extension = get_manifest_extension(text.url)
    if extension not in ("csv", "txt", "list") or not _is_metadata(text):
        return False
    finder, folder = tts_paths.make_finder(inputs, text.url), text.url.rpartition("/")[0]
    is_usual = extension == "csv" and storage.is_folder(f"{folder}/wavs")
    sources = (storage.resolve(finder.find(x), text.url) for x in _list_first_names(text))
    if not is_usual and not any(storage.stat(url).stamp for url in sources):
        return False
    table = _Table(text, inputs.warn)

    def rows() -> Iterator[ManifestRow]:
        for number, name, columns in table.read_lines():
            path = finder.find(name)
            source = (
                f"{folder}/{path}" if path.startswith("wavs/") else storage.resolve(path, text.url)
            )
            if isinstance(columns, str):
                place, found = f"line {number}", source if name else None
                yield make_failed_row(text.url, place, columns, name=name, source=found)
            else:
                yield ManifestRow(name, source, hash_json(name, source), _WHOLE_FILE, columns)

    inputs.add_layout_columns(dict.fromkeys(table.names, pa.string()), text.url)
    inputs.note_found(text.url, "a table like Piper's" if table.has_speakers else "LJSpeech")
    inputs.parts.append(lambda: rows_to_items(rows(), text.url))
    return True


def read_metadata(tree: FileTree) -> Metadata:
    metadata: Metadata = {}
    described: set[str] = set()
    for table in sorted(tree.find(r"metadata\.(csv|txt)(\.gz)?")):
        folder = get_folder(table)
        if folder not in tree.audio_folders or not _is_metadata(text := tree.open_text(table)):
            continue
        finder = tts_paths.make_finder_in_tree(tree, folder)
        names = (posixpath.normpath(folder + finder.find(x)) for x in _list_first_names(text))
        is_usual = ".csv" in table and f"{folder}wavs/" in tree.audio_folders
        if folder in described or (not is_usual and tree.audio.isdisjoint(names)):
            continue
        described.add(folder)
        tree.used.add(table)
        with prefix_errors(text.url):
            for number, name, columns in _Table(text, tree.warnings.append).read_lines():
                path = posixpath.normpath(folder + finder.find(name))
                if not isinstance(columns, str):
                    describe_file(metadata, path, columns, number)
                else:
                    tree.add_bad_line(text.url, f"line {number}", columns, path)
    return metadata


def _is_metadata(text: TextFile) -> bool:
    lines = text.beginning.strip().split("\n")
    audio_columns = ("path", "file_name", *coqui.AUDIO_COLUMNS)
    return "|" in lines[0] and not delimited.find_header(lines, audio_columns)


def _list_first_names(text: TextFile) -> list[str]:
    lines = text.beginning.strip().split("\n")[:_TRIED_LINES]
    return list(filter(None, (line.partition("|")[0].strip() for line in lines if "|" in line)))


class _Table:
    def __init__(self, text: TextFile, warn: Callable[[str], None]) -> None:
        self._text = text
        lines = itertools.islice(self._split_lines(has_quoting=True), tts_columns.SAMPLE_LINES)
        sample = [(number, _drop_empty_end(cells)) for number, _, cells in lines]
        self._cell_names, is_guess = tts_columns.choose_columns([x for x in sample if x[1]])
        self.has_speakers = "speaker" in self._cell_names
        usual = ("text", "speaker" if self.has_speakers else "normalized_text")
        self.names = list(dict.fromkeys([*usual, *self._cell_names]))
        if is_guess:
            warn(
                f"{text.url} has no header, and its columns are guessed to be "
                f"`name|{'|'.join(self._cell_names)}`. To say what they are, {tts_columns.REMEDY}"
            )

    def read_lines(self) -> Iterator[tuple[int, str, dict[str, str | None] | str]]:
        """Yield each line's number and name, with its columns or with what is wrong with it."""
        blank, usual = dict.fromkeys(self.names), self._cell_names
        for number, name, cells in self._split_lines(has_quoting=self.has_speakers):
            names = usual if len(cells) == len(usual) else self._name_other_cells(cells)
            if not name or not names:
                yield number, name, f"it is not `name|{'|'.join(usual)}`"
                continue
            columns = blank.copy()
            columns.update(zip(names, cells, strict=False))
            if not columns["text"] and columns.get("normalized_text"):  # Coqui's `name||text`
                columns["text"] = columns["normalized_text"]
            yield number, name, columns

    def _name_other_cells(self, cells: list[str]) -> tuple[str, ...]:
        """Name the cells of a line that has more or fewer than most, or none if that is unsafe."""
        filled = _drop_empty_end(cells)
        if len(cells) <= 1:
            return ("text",) * len(cells)
        if len(filled) <= len(self._cell_names):
            if self.has_speakers:
                return () if len(cells) < len(self._cell_names) else self._cell_names
            return tuple(self.names)
        is_pair = len(filled) == 2 and (not filled[0] or tts_columns.are_alike(*filled))
        return ("text", "normalized_text") if is_pair else ()

    def _split_lines(self, *, has_quoting: bool) -> Iterator[tuple[int, str, list[str]]]:
        """Piper's reader takes a cell's quotes for syntax, and LJSpeech's are part of the text."""
        for number, line in self._text.numbered_lines():
            if has_quoting and '"' in line:
                cells = [_unquote(cell) for cell in _BAR_OUTSIDE_QUOTES.findall(line)]
            else:
                cells = line.split("|")
            name, *cells = map(str.strip, cells)
            if name or any(cells):
                yield number, name, cells


def _drop_empty_end(cells: list[str]) -> list[str]:
    return cells[: max((x + 1 for x, cell in enumerate(cells) if cell), default=0)]


def _unquote(cell: str) -> str:
    return quoted[1].replace('""', '"') if (quoted := _QUOTED.fullmatch(cell)) else cell


LAYOUT = Layout("LJSpeech", read, read_metadata=read_metadata, write=WRITER)
