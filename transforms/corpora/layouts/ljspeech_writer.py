"""Writing LJSpeech's layout: one flat folder of 16-bit WAV files, and their transcripts."""

import contextlib
import re

from transforms.corpora.export.exported import Destination
from transforms.corpora.export.machine_text import TRANSCRIBER
from transforms.corpora.export.splits import Split
from transforms.corpora.layouts.base import Writer
from transforms.storage.naming import to_file_name

_MANIFEST = "metadata.csv"


def list_manifests(split: Split) -> list[str]:
    return [TRANSCRIBER] * (TRANSCRIBER in split.first_values) + [_MANIFEST]


def write(split: Split, destination: Destination) -> None:
    first_rate = None
    with contextlib.ExitStack() as stack:
        add = {x: stack.enter_context(destination.open_lines(x)) for x in list_manifests(split)}
        for utterance in split.utterances():
            recording = destination.write_audio(utterance)
            first_rate = first_rate or recording.rate
            text = utterance.text or ""
            normalised = split.columns.first_value(utterance.columns, ["normalized_text"]) or text
            problems = {
                "A transcript is empty, which --where can leave out": not text.strip(),
                "A transcript's | was replaced by a space": "|" in text + normalised,
                "Readers of LJSpeech expect `dereverb --mono`": recording.channels > 1,
                "Readers of LJSpeech expect one --sample-rate": recording.rate != first_rate,
            }
            for problem in filter(problems.get, problems):
                destination.warn(problem, utterance.id)
            add[_MANIFEST](f"{utterance.name}|{_to_cell(text)}|{_to_cell(normalised)}")
            if model := utterance.columns.get(TRANSCRIBER):
                add[TRANSCRIBER](f"{utterance.name}|{_to_cell(str(model))}")


def _to_cell(text: str) -> str:
    """Keep text within its cell and its line, since the format quotes nothing."""
    return " ".join(text.replace("|", " ").split())


def _flatten(name: str) -> str:
    """Also replace a quote, which a CSV reader would drop, and the dot of a final `.wav`."""
    return to_file_name(re.sub(r'[\s/|"]|\.(?=wav$)', "_", name))


WRITER = Writer(
    write,
    list_manifests,
    audio_folder="wavs/",
    adapt_name=_flatten,
    depth="PCM_16",
    container="wav",
)
