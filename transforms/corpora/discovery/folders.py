"""A folder's files -> items, with whatever its layout says of each."""

from __future__ import annotations

from collections.abc import Iterator

from schemas.records import Item
from schemas.run import RUN_FILE
from transforms import storage
from transforms.audio.extensions import get_extension, is_video_name
from transforms.corpora import layouts
from transforms.corpora.containers.archive_items import add_archives
from transforms.corpora.containers.archives import is_archive_name
from transforms.corpora.containers.parquet_items import add_tables
from transforms.corpora.discovery.file_tree import FileTree, is_hidden
from transforms.corpora.discovery.input_set import InputSet, guess_seconds, hash_json, id_from_path
from transforms.corpora.discovery.unsupported import unsupported_name
from transforms.corpora.manifests.columns import ColumnTypes
from transforms.corpora.manifests.formats import is_list_name
from transforms.corpora.manifests.text_file import TextFile

_NAMED = 3


def outside_outputs(
    entries: list[storage.FileInfo], root: str, output: str | None
) -> dict[str, storage.FileInfo]:
    """By their names below `root`, without `output` and kpfcp's other datasets."""
    outputs = [x.url.removesuffix(RUN_FILE) for x in entries if x.url.endswith(f"/{RUN_FILE}")]
    if output and not f"{root}/".startswith(f"{output}/"):
        outputs.append(f"{output}/")
    ours = tuple(outputs)
    return {x.url[len(root) :].lstrip("/"): x for x in entries if not x.url.startswith(ours)}


def tree_of(files: dict[str, storage.FileInfo], root: str) -> FileTree:
    return FileTree(
        root, [x for x in files if not is_hidden(x)], lambda name: TextFile(files[name].url)
    )


def add_folder(inputs: InputSet, files: dict[str, storage.FileInfo], root: str) -> None:
    """The first there is of: manifests at its top, audio, tables, deeper manifests, archives."""
    tree = tree_of(files, root)
    manifests = layouts.manifests(tree)
    top = [name for name in manifests if "/" not in name]
    tables = [name for name in tree.names if get_extension(name) == "parquet"]
    archives = list(filter(is_archive_name, tree.names))
    sound = not all(map(is_video_name, tree.audio))
    used: list[str]
    if top and (inputs.policy.detects_layouts or not (sound or tables)):
        _add_manifests(inputs, tree, used := top)
    elif sound or (tree.audio and not tables):
        used = add_audio(inputs, files, tree)
    elif tables:
        add_tables(inputs, [files[name] for name in tables], root)
        used = tables
    elif manifests:
        _add_manifests(inputs, tree, used := manifests)
    else:
        add_archives(inputs, [files[name] for name in archives], root)
        used = archives
    if not set(used) & set(manifests):
        inputs.passed_over += len(files) - len(used)
    others = [*manifests, *archives, *tables]
    if not used:
        others += [x for x in tree.names if is_list_name(x) or unsupported_name(x)]
    if unread := sorted(set(others) - set(used)):
        more = f" and {len(unread) - _NAMED} more" if len(unread) > _NAMED else ""
        inputs.warn(
            f"in {root}, these were not read: {', '.join(unread[:_NAMED])}{more}. "
            "To use one, name it as the input"
        )


def _add_manifests(inputs: InputSet, tree: FileTree, names: list[str]) -> None:
    for name in names:
        layouts.add_manifest(inputs, tree.text(name))
    if tree.audio:
        inputs.warn(f"the audio in {tree.url} is read only as far as {names[0]} names it")


def add_audio(inputs: InputSet, files: dict[str, storage.FileInfo], tree: FileTree) -> list[str]:
    """Every audio file, whole. Returns their names."""
    # Videos come last, so that `talk.wav` and not `talk.mkv` has the id `talk`.
    names = sorted((name for name in tree.names if name in tree.audio), key=is_video_name)
    described = layouts.describe(inputs, tree) if inputs.policy.detects_layouts else {}
    types = ColumnTypes(described.values())
    inputs.add_layout_columns(types.kinds, tree.url)

    def items() -> Iterator[Item]:
        for name in names:
            yield file_item(files[name], name, types.fit(described.get(name, {})))

    inputs.parts.append(items)
    return names


def file_item(entry: storage.FileInfo, name: str, columns: dict[str, object] | None = None) -> Item:
    return Item(
        id=id_from_path(name),
        source=entry.url,
        key=hash_json(entry.url, None, None),  # as for a list's row with no segment
        stamp=hash_json(entry.stamp, columns) if columns else entry.stamp,
        cost_s=guess_seconds(entry.url, entry.size),
        columns=columns or None,
    )
