"""The layouts of corpora. A new one is a module here, and an entry in `LAYOUTS`."""

from __future__ import annotations

from transforms.corpora.discovery.file_tree import Descriptions, FileTree
from transforms.corpora.discovery.input_set import InputSet, prefix_errors
from transforms.corpora.layouts import (
    audiofolder,
    common_voice,
    kaldi,
    lhotse,
    librispeech,
    ljspeech,
    nemo,
    webdataset,
)
from transforms.corpora.layouts.base import Layout
from transforms.corpora.manifests.text_file import TextFile

LAYOUTS: dict[str, Layout] = {
    "kaldi": kaldi.LAYOUT,
    "lhotse": lhotse.LAYOUT,
    "nemo": nemo.LAYOUT,
    "common-voice": common_voice.LAYOUT,
    "ljspeech": ljspeech.LAYOUT,
    "librispeech": librispeech.LAYOUT,
    "audiofolder": audiofolder.LAYOUT,
    "webdataset": webdataset.LAYOUT,
}


def add_manifest(inputs: InputSet, text: TextFile) -> bool:
    """Read a file by the first layout that knows it. False if none does."""
    with prefix_errors(text.url):
        readers = (inputs.policy.readers.get(name, x.read) for name, x in LAYOUTS.items())
        return any(read(inputs, text) for read in readers if read)


def manifests(tree: FileTree) -> list[str]:
    """The files in a folder that name its audio, wherever that lies."""
    return [x for layout in LAYOUTS.values() if layout.manifests for x in layout.manifests(tree)]


def describe(inputs: InputSet, tree: FileTree) -> Descriptions:
    """The columns of a folder's audio files. Each file follows the first layout that knows it."""
    described: Descriptions = {}
    for layout in LAYOUTS.values():
        if layout.describe and len(described) < len(tree.audio) and (rows := layout.describe(tree)):
            known = {x: row for x, row in rows.items() if x in tree.audio and x not in described}
            described |= known
            inputs.recognised(tree.url, f"{layout.title}, describing {len(known)} audio files")
            if missing := [name for name in rows if name not in tree.audio]:
                inputs.warn(f"{len(missing)} listed files are not in {tree.url}, as {missing[0]}")
    if described and (bare := [x for x in tree.names if x in tree.audio and x not in described]):
        inputs.warn(f"{len(bare)} audio files in {tree.url} have no transcript, as {bare[0]}")
    if not described and (tables := tree.matching(r"(?i)metadata\.(csv|tsv|jsonl?)(\.gz)?")):
        inputs.warn(
            f"{tables[0]} in {tree.url} is not read: it has no rows under a column `file_name`, "
            "and is not LJSpeech's"
        )
    return described
