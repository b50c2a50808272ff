"""The layouts of corpora. A new one is a module here, and an entry in `LAYOUTS`."""

from kpfcp_core.errors import InputError
from transforms.corpora.discovery.file_tree import FileTree, Metadata
from transforms.corpora.discovery.input_set import InputSet, prefix_errors
from transforms.corpora.layouts import (
    audiofolder,
    common_voice,
    coqui,
    kaldi,
    lhotse,
    librispeech,
    ljspeech,
    nemo,
    webdataset,
    wenet,
)
from transforms.corpora.layouts.base import Layout
from transforms.corpora.manifests.text_file import TextFile

LAYOUTS: dict[str, Layout] = {
    "kaldi": kaldi.LAYOUT,
    "lhotse": lhotse.LAYOUT,
    "nemo": nemo.LAYOUT,
    "wenet": wenet.LAYOUT,
    "common-voice": common_voice.LAYOUT,
    "ljspeech": ljspeech.LAYOUT,
    "coqui": coqui.LAYOUT,
    "librispeech": librispeech.LAYOUT,
    "audiofolder": audiofolder.LAYOUT,
    "webdataset": webdataset.LAYOUT,
}


def add_manifest(inputs: InputSet, text: TextFile) -> bool:
    """Read a file with the first layout that recognises it. Return False if none does."""
    with prefix_errors(text.url):
        readers = (inputs.policy.readers.get(name, x.read) for name, x in LAYOUTS.items())
        return any(read(inputs, text) for read in readers if read)


def find_manifests(tree: FileTree) -> list[str]:
    """Find the files in a folder that name its audio, wherever that lies."""
    finders = filter(None, (layout.find_manifests for layout in LAYOUTS.values()))
    found = [name for find in finders for name in find(tree)]
    if found or tree.holds_data or tree.is_archive:
        return found
    return [name for name in tree.names if _is_manifest(tree.open_text(name))]


def _is_manifest(text: TextFile) -> bool:
    try:
        return any(x.is_manifest(text) for x in LAYOUTS.values() if x.is_manifest)
    except InputError:  # the ledger names it
        return False


def add_described_archives(inputs: InputSet, urls: list[str]) -> set[str]:
    """Read the archives that a manifest beside them describes, through it, and return them."""
    readers = [x.read_archives for x in LAYOUTS.values() if inputs.policy.detects_layouts]
    return {url for read in readers if read for url in read(inputs, urls)}


def read_metadata(inputs: InputSet, tree: FileTree) -> Metadata:
    """Read the columns of a folder's audio files. Each follows the first layout that lists it."""
    metadata: Metadata = {}
    for layout in LAYOUTS.values():
        is_complete = len(metadata) >= len(tree.audio)
        if layout.read_metadata and not is_complete and (rows := layout.read_metadata(tree)):
            new = {x: row for x, row in rows.items() if x in tree.audio and x not in metadata}
            metadata |= new
            inputs.note_found(tree.url, f"{layout.title}, describing {len(new)} audio files")
            if missing := [name for name in rows if name not in tree.audio]:
                inputs.warn(f"{len(missing)} listed files are not in {tree.url}, as {missing[0]}")
    for warning in tree.warnings:
        inputs.warn(warning)
    if stray := tree.stray_lines:
        inputs.warn(f"{len(stray)} lines of metadata are bad, and were skipped: {stray[0]}")
    if metadata and (unlisted := [x for x in tree.names if x in tree.audio and x not in metadata]):
        inputs.warn(
            f"{len(unlisted)} audio files in {tree.url} have no transcript, as {unlisted[0]}"
        )
    if (
        not metadata
        and not tree.used
        and (tables := tree.find(r"(?i)metadata\.(csv|tsv|jsonl?)(\.gz)?"))
    ):
        inputs.ledger.explained.add(f"{tree.url}/{tables[0]}")
        inputs.warn(
            f"{tables[0]} in {tree.url} is not read: it has no rows under a column `file_name`, "
            "and is not LJSpeech's or Coqui's"
        )
    return metadata
