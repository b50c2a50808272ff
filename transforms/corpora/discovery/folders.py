"""Reading a folder's files into items, with the columns that its layout gives them."""

from collections.abc import Iterator

from schemas.records import Item
from schemas.run import RUN_FILE
from transforms import storage
from transforms.audio.extensions import get_extension, is_video_name
from transforms.corpora import layouts
from transforms.corpora.annotations import is_annotation_name
from transforms.corpora.containers.archive_items import add_archives
from transforms.corpora.containers.archives import is_archive_name
from transforms.corpora.containers.parquet_items import add_tables
from transforms.corpora.discovery.annotated import add_annotations_beside
from transforms.corpora.discovery.file_tree import FileTree, is_hidden
from transforms.corpora.discovery.input_set import InputSet, guess_seconds, hash_json, id_from_path
from transforms.corpora.discovery.unsupported import is_unsupported_name
from transforms.corpora.manifests.columns import ColumnTypes
from transforms.corpora.manifests.formats import is_manifest_name
from transforms.corpora.manifests.text_file import TextFile

_NAMES_SHOWN = 3


def exclude_outputs(
    infos: list[storage.FileInfo], root: str, output: str | None
) -> dict[str, storage.FileInfo]:
    """Return the files by their names below `root`, without `output` and any other dataset."""
    outputs = [x.url.removesuffix(RUN_FILE) for x in infos if x.url.endswith(f"/{RUN_FILE}")]
    if output and not f"{root}/".startswith(f"{output}/"):
        outputs.append(f"{output}/")
    prefixes = tuple(outputs)
    return {x.url[len(root) :].lstrip("/"): x for x in infos if not x.url.startswith(prefixes)}


def build_tree(files: dict[str, storage.FileInfo], root: str) -> FileTree:
    return FileTree(
        root, [x for x in files if not is_hidden(x)], lambda name: TextFile(files[name].url)
    )


def add_folder(inputs: InputSet, files: dict[str, storage.FileInfo], root: str) -> None:
    """Add the first there is of: top-level manifests, audio, tables, other manifests, archives."""
    tree = build_tree(files, root)
    manifests = layouts.find_manifests(tree)
    top_manifests = [name for name in manifests if "/" not in name]
    tables = [name for name in tree.names if get_extension(name) == "parquet"]
    archives = list(filter(is_archive_name, tree.names))
    has_audio = not all(map(is_video_name, tree.audio))
    used: list[str]
    if top_manifests and (inputs.policy.detects_layouts or not (has_audio or tables)):
        _add_manifests(inputs, tree, used := top_manifests)
    elif has_audio or (tree.audio and not tables):
        used = add_audio(inputs, files, tree, may_cut=inputs.policy.reads_annotations)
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
    others = [*manifests, *archives, *tables, *filter(is_annotation_name, tree.names)]
    if not used:
        others += [x for x in tree.names if is_manifest_name(x) or is_unsupported_name(x)]
    if unread := sorted(set(others) - set(used)):
        more = f" and {len(unread) - _NAMES_SHOWN} more" if len(unread) > _NAMES_SHOWN else ""
        inputs.warn(
            f"in {root}, these were not read: {', '.join(unread[:_NAMES_SHOWN])}{more}. "
            "To use one, name it as the input"
        )


def _add_manifests(inputs: InputSet, tree: FileTree, names: list[str]) -> None:
    for name in names:
        layouts.add_manifest(inputs, tree.open_text(name))
    if tree.audio:
        inputs.warn(f"the audio in {tree.url} is read only as far as {names[0]} names it")


def add_audio(
    inputs: InputSet, files: dict[str, storage.FileInfo], tree: FileTree, *, may_cut: bool = False
) -> list[str]:
    """Add every audio file as one item, and return the names of the files that were used.

    With `may_cut`, one with subtitles or the like gives their cues, unless the folder has a layout.
    """
    # Videos come last, so that `talk.wav` and not `talk.mkv` has the id `talk`.
    names = sorted((name for name in tree.names if name in tree.audio), key=is_video_name)
    metadata = layouts.read_metadata(inputs, tree) if inputs.policy.detects_layouts else {}
    column_types = ColumnTypes(metadata.values())
    inputs.add_layout_columns(column_types.types, tree.url)

    cut = add_annotations_beside(inputs, tree) if may_cut and not metadata else {}

    def items() -> Iterator[Item]:
        for name in (name for name in names if name not in cut):
            yield make_file_item(files[name], name, column_types.convert(metadata.get(name, {})))

    inputs.parts.append(items)
    return [*names, *dict.fromkeys(cut.values())]


def make_file_item(
    info: storage.FileInfo, name: str, columns: dict[str, object] | None = None
) -> Item:
    return Item(
        id=id_from_path(name),
        source=info.url,
        key=hash_json(info.url, None, None),  # as for a manifest's row with no segment
        stamp=hash_json(info.stamp, columns) if columns else info.stamp,
        cost_s=guess_seconds(info.url, info.size),
        columns=columns or None,
    )
