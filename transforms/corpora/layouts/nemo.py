"""NeMo's manifests: JSON Lines with `audio_filepath`, `offset`, `duration` and `text`."""

from transforms.corpora.discovery.input_set import InputSet
from transforms.corpora.export.exported import Destination, to_json
from transforms.corpora.export.splits import Split
from transforms.corpora.layouts.base import Layout, Writer
from transforms.corpora.manifests.formats import get_manifest_extension, read_manifest_table
from transforms.corpora.manifests.read_manifest import add_manifest_table
from transforms.corpora.manifests.spans import ORIGINAL
from transforms.corpora.manifests.text_file import TextFile

_MANIFEST = "manifest.json"
_OTHER_AUDIO = ("audio_filename", "audio_file")
"""NeMo would load the file that such a column names, which is not the dry one."""


def read(inputs: InputSet, text: TextFile) -> bool:
    is_json = get_manifest_extension(text.url) in ("json", "jsonl", "ndjson")
    if not is_json or '"audio_filepath"' not in text.beginning:
        return False
    add_manifest_table(inputs, read_manifest_table(text))
    inputs.note_found(text.url, "a NeMo manifest")
    return True


def write(split: Split, destination: Destination) -> None:
    with destination.open_lines(_MANIFEST) as add:
        for utterance in split.utterances():
            recording = destination.write_audio(utterance)
            row = {"audio_filepath": recording.url, "duration": recording.seconds}
            row |= {"text": utterance.text or "", "id": utterance.id}
            if utterance.speaker is not None and "speaker" not in utterance.columns:
                row["speaker"] = utterance.speaker
            for name, value in utterance.columns_for(recording).items():
                row.setdefault(ORIGINAL + name if name in _OTHER_AUDIO else name, value)
            if not row.get("text_filepath"):
                row.pop("text_filepath", None)
            elif not utterance.text:  # NeMo would prefer even an empty text to the file
                del row["text"]
            add(to_json(row))


LAYOUT = Layout("NeMo", read, write=Writer(write, lambda _: [_MANIFEST]))
