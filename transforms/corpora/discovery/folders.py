"""Reading a folder's files into items, with the columns that its layout gives them."""

from collections.abc import Iterable, Iterator

from schemas.records import Item
from schemas.run import RUN_FILE
from transforms import storage
from transforms.audio.extensions import is_video_name, rank_for_id
from transforms.corpora import layouts
from transforms.corpora.containers.archive_items import add_archives
from transforms.corpora.containers.archives import is_archive_name
from transforms.corpora.containers.parquet_items import add_tables
from transforms.corpora.discovery.annotated import add_annotations_beside
from transforms.corpora.discovery.file_kinds import FileKind
from transforms.corpora.discovery.file_tree import FileTree, is_hidden
from transforms.corpora.discovery.input_set import InputSet, guess_seconds, hash_json, id_from_path
from transforms.corpora.discovery.ledger import Use
from transforms.corpora.manifests.columns import ColumnTypes
from transforms.corpora.manifests.text_file import TextFile


def enter_files(
    inputs: InputSet, infos: Iterable[storage.FileInfo], root: str, output: str | None
) -> dict[str, storage.FileInfo]:
    """Enter files in the ledger, and return those that may be read, by their names below `root`.

    The others are pipes and devices, and the files of `output` and of any other dataset.
    """
    files = {x.url[len(root) :].lstrip("/"): x for x in infos}
    inputs.ledger.add_files(root, files)
    runs = [x.url for x in files.values() if x.url.endswith(f"/{RUN_FILE}")]
    own = (f"{output}/",) if output and not f"{root}/".startswith(f"{output}/") else ()
    datasets = (*own, *(url.removesuffix(RUN_FILE) for url in runs))
    readable = {}
    for name, info in files.items():
        if info.url.startswith(datasets):
            kind = FileKind.OUTPUT if info.url.startswith(own) else FileKind.DATASET
            inputs.ledger.set_kind(info.url, kind)
        elif not info.size and storage.is_special(info.url):
            inputs.ledger.set_kind(info.url, FileKind.SPECIAL)
        else:
            readable[name] = info
    return readable


def build_tree(files: dict[str, storage.FileInfo], root: str) -> FileTree:
    return FileTree(
        root, [x for x in files if not is_hidden(x)], lambda name: TextFile(files[name].url)
    )


def add_folder(inputs: InputSet, files: dict[str, storage.FileInfo], root: str) -> None:
    """Add the first there is of: top-level manifests, audio, tables, other manifests, archives."""
    tree = build_tree(files, root)
    manifests = layouts.find_manifests(tree)
    top_manifests = [name for name in manifests if "/" not in name]
    tables = [files[name] for name in tree.names if name.lower().endswith(".parquet")]
    has_audio = not all(map(is_video_name, tree.audio))
    if top_manifests and (inputs.policy.detects_layouts or not (has_audio or tables)):
        _add_manifests(inputs, tree, top_manifests)
    elif has_audio or (tree.audio and not tables):
        add_audio(inputs, files, tree, may_cut=inputs.policy.reads_annotations)
    elif tables:
        add_tables(inputs, tables, root)
    elif manifests:
        _add_manifests(inputs, tree, manifests)
    else:
        add_archives(inputs, [files[name] for name in tree.names if is_archive_name(name)], root)


def _add_manifests(inputs: InputSet, tree: FileTree, names: list[str]) -> None:
    for name in names:
        if layouts.add_manifest(inputs, text := tree.open_text(name)):
            inputs.ledger.mark_manifest(text.url)


def add_audio(
    inputs: InputSet, files: dict[str, storage.FileInfo], tree: FileTree, *, may_cut: bool = False
) -> None:
    """Add every audio file as one item.

    With `may_cut`, one with subtitles or the like gives their cues, unless the folder has a layout.
    """
    # Videos come last, so that `talk.wav` and not `talk.mkv` has the id `talk`.
    names = sorted((name for name in tree.names if name in tree.audio), key=rank_for_id)
    metadata = layouts.read_metadata(inputs, tree) if inputs.policy.detects_layouts else {}
    column_types = ColumnTypes(metadata.values())
    inputs.add_layout_columns(column_types.types, tree.url)

    cut = add_annotations_beside(inputs, tree) if may_cut and not metadata else {}

    def items() -> Iterator[Item]:
        for name in (name for name in names if name not in cut):
            item = make_file_item(files[name], name, column_types.convert(metadata.get(name, {})))
            yield tree.apply_problem(name, item)

    inputs.parts.append(items)
    inputs.ledger.mark((files[name].url for name in names), Use.AUDIO)
    inputs.ledger.mark((files[name].url for name in (*tree.used, *cut.values())), Use.MANIFEST)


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
