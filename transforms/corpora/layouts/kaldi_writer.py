"""Writing a Kaldi data folder. Each file is one utterance, so there is no `segments`."""

import array
import itertools
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence

from kpfcp_core.errors import InputError
from transforms.corpora.export.exported import Destination
from transforms.corpora.export.machine_text import TRANSCRIBER
from transforms.corpora.export.splits import Split
from transforms.corpora.layouts.base import Writer
from transforms.corpora.manifests.columns import SPEAKER_COLUMNS, TEXT_COLUMNS
from transforms.storage.naming import make_names_unique

_LANGUAGE = ("language", "lang")
_GENDER = ("gender", "sex")
_GENDER_CODES = {"m": "m", "male": "m", "male_masculine": "m"}
_GENDER_CODES |= {"f": "f", "female": "f", "female_feminine": "f"}
_NOT_IN_A_WORD = r"[\s/\x00-\x1f\x7f-\x9f]"
_REJECTED_TEXT = re.compile(r"[\x00-\x1f\x7f-\x9f]|(?<!\w)(?:</?s>|#0)(?!\w)")


def list_manifests(split: Split) -> list[str]:
    """Name the tables. Kaldi accepts `utt2lang` and `spk2gender` only if they leave no one out."""
    optional = {
        "text": bool(split.columns.find(TEXT_COLUMNS)),
        TRANSCRIBER: TRANSCRIBER in split.first_values,
        "utt2lang": _has_all_languages(split),
        "spk2gender": _has_all_genders(split),
    }
    present = [name for name, is_present in optional.items() if is_present]
    return [*present, "utt2dur", "reco2dur", "spk2utt", "utt2spk", "wav.scp"]


def _read_values(split: Split, *kinds: Sequence[str]) -> Iterator[list[str]]:
    """Yield for each row its value of each kind of column, which is empty if it has none."""
    for row in split.read(*(name for kind in kinds for name in split.columns.find(kind))):
        yield [split.columns.first_value(row, kind) or "" for kind in kinds]


def _has_all_languages(split: Split) -> bool:
    return all(language.strip() for [language] in _read_values(split, _LANGUAGE))


def _has_all_genders(split: Split) -> bool:
    """Say whether each speaker has one gender that Kaldi knows, on at least one of their rows."""
    genders: dict[str, str | None] = {}
    for speaker, gender in _read_values(split, SPEAKER_COLUMNS, _GENDER):
        code, known = _gender_code(gender), genders.get(speaker)
        if (gender and not code) or (speaker and code and known and code != known):
            return False
        if not speaker and not code:
            return False
        genders[speaker] = known or code
    return all(genders.values())


def _gender_code(gender: str) -> str | None:
    return _GENDER_CODES.get(gender.strip().lower())


def write(split: Split, destination: Destination) -> None:
    if re.search(r"[|\n\r]", folder := destination.url("")):
        raise InputError(f"Kaldi cannot open a path with `|` or a line break: {folder}")
    tables = list_manifests(split)
    ids, speakers = _name_utterances(split)
    order = array.array("I", sorted(range(len(ids)), key=ids.__getitem__))
    seconds, text_ends = array.array("d"), array.array("Q", [0])
    transcribers: list[str] = []

    def write_table(name: str, values: Sequence[object]) -> None:
        destination.write_lines(name, (f"{ids[index]} {values[index]}" for index in order))

    # Transcripts wait on disk, since the tables are sorted and a large corpus has gigabytes.
    with tempfile.TemporaryFile(prefix="kpfcp-") as texts:
        for utterance in split.utterances():
            seconds.append(destination.write_audio(utterance).seconds)
            transcribers.append(sys.intern(str(utterance.columns.get(TRANSCRIBER) or "")))
            text = " ".join((utterance.text or "").split())
            if _REJECTED_TEXT.search(text):
                problem = "Kaldi rejects a transcript with a control character, <s>, </s> or #0"
                destination.warn(problem, utterance.id)
            text_ends.append(text_ends[-1] + texts.write(text.encode()))

        def text_line(index: int) -> str:
            texts.seek(text_ends[index])
            text = texts.read(text_ends[index + 1] - text_ends[index]).decode()
            return f"{ids[index]} {text}".rstrip()

        if "text" in tables:
            destination.write_lines("text", map(text_line, order))
    if TRANSCRIBER in tables:
        marked = (f"{ids[x]} {' '.join(transcribers[x].split())}" for x in order if transcribers[x])
        destination.write_lines(TRANSCRIBER, marked)
    if "utt2lang" in tables:
        languages = (_escape_word(x.strip()) for [x] in _read_values(split, _LANGUAGE))
        write_table("utt2lang", list(map(sys.intern, languages)))
    if "spk2gender" in tables:
        codes = (_gender_code(gender) for [gender] in _read_values(split, _GENDER))
        genders = {speaker: code for speaker, code in zip(speakers, codes, strict=True) if code}
        destination.write_lines("spk2gender", (f"{x} {genders[x]}" for x in sorted(genders)))
    for table, kind, need in (
        ("utt2lang", _LANGUAGE, "a language for every utterance"),
        ("spk2gender", _GENDER, "one gender, m or f, for every speaker"),
    ):
        if table not in tables and split.first_values.keys() & split.columns.find(kind):
            destination.warn(f"Not written, since Kaldi needs {need}", destination.url(table))
    write_table("utt2dur", seconds)
    write_table("reco2dur", seconds)
    groups = itertools.groupby(order, speakers.__getitem__)
    lines = (" ".join([speaker, *(ids[index] for index in group)]) for speaker, group in groups)
    destination.write_lines("spk2utt", lines)
    write_table("utt2spk", speakers)
    paths = (destination.url(destination.audio_file(split.audio_names[index])) for index in order)
    destination.write_lines("wav.scp", (f"{ids[x]} {y}" for x, y in zip(order, paths, strict=True)))


def _name_utterances(split: Split) -> tuple[list[str], list[str]]:
    """Return each row's id and speaker: single words, all distinct, that sort in one order."""
    given_ids, given_speakers = [], []
    for row in split.read(*split.columns.find(SPEAKER_COLUMNS)):
        given_ids.append(row["id"])
        given_speakers.append(sys.intern(split.columns.get_speaker(row) or ""))
    ids = make_names_unique(list(map(_escape_word, given_ids)), given_ids)
    speakers = _name_speakers(given_speakers, ids, _NOT_IN_A_WORD)
    in_order = (speakers[index] for index in sorted(range(len(ids)), key=ids.__getitem__))
    if any(first > second for first, second in itertools.pairwise(in_order)):
        # Kaldi's remedy is this prefix. Its dash must sort before all that a speaker goes on with.
        speakers = _name_speakers(given_speakers, ids, rf"{_NOT_IN_A_WORD}|[!-\-]")
        ids = [f"{speaker}-{name}" for speaker, name in zip(speakers, ids, strict=True)]
    return ids, speakers


def _name_speakers(given: list[str], ids: list[str], forbidden: str) -> list[str]:
    """Return each row's speaker, escaped. A row that has none gets one of its own, from its id."""
    known = sorted(set(given) - {""})
    originals = known + [name for name, speaker in zip(ids, given, strict=True) if not speaker]
    names = make_names_unique([re.sub(forbidden, "_", x) for x in originals], originals)
    renamed, made_up = dict(zip(known, names, strict=False)), iter(names[len(known) :])
    return [renamed[speaker] if speaker else next(made_up) for speaker in given]


def _escape_word(text: str) -> str:
    return re.sub(_NOT_IN_A_WORD, "_", text)


WRITER = Writer(
    write,
    list_manifests,
    adapt_name=lambda name: name.replace("|", "_"),  # Kaldi would take it for a pipe
    depth="PCM_16",
    reserved=r"(segments|text|utt2lang|spk2gender|utt2spk|wav\.scp)(\.gz)?",
    derived=(
        *("feats.scp", "cmvn.scp", "vad.scp"),
        *("utt2num_frames", "utt2uniq", "reco2file_and_channel"),
    ),
)
