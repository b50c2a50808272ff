"""`kpfcp dereverb talk.wav -o dry.wav`: one file, in this process, with no runner to wait for."""

from __future__ import annotations

import os

import soundfile

from kpfcp_core.dsp.resampling import resample_blocks
from kpfcp_core.errors import InputError
from pipelines.launch import JobError, Model
from schemas.records import Item
from transforms import storage
from transforms.audio.encode import Encoding, write_audio
from transforms.audio.extensions import extension, is_audio_name
from transforms.corpora.archives import is_archive_name
from transforms.stages import in_stage
from transforms.steps.dereverb import Estimate, Filter
from transforms.steps.load import Load, begin
from transforms.steps.method_set import MethodSet
from transforms.storage import copies

_MARK = "Dereverberated by kpfcp"


def dereverb_file(
    source: str,
    target: str,
    model: Model,
    method: str,
    sample_rate: int | None,
    channel: int | None,
    overwrite: bool,
    score: bool = False,
) -> str:
    """Returns what to tell the user."""
    chosen, loaded = MethodSet.configure((method,), **vars(model)).picking(channel)
    method = chosen.names[0]
    item, url = Item("", storage.normalise(source)), storage.normalise(target)
    if not storage.exists(item.source):
        raise InputError(f"no such file: {source}")
    if storage.is_folder(item.source):
        raise InputError(f"{source} is a folder, so -o must name a folder too, not {target}")
    if storage.exists(url):
        if os.path.realpath(url) == os.path.realpath(item.source):
            raise InputError(f"{target} is the input: choose another name")
        if not (overwrite or _is_ours(url)):
            raise InputError(f"{target} exists: choose another name, or use --overwrite")
    try:
        with copies.keeping():
            utterance = begin(item)
            load = Load(loaded, may_stream=True, stream_above_s=0)
            steps = [load, Estimate(chosen), Filter(chosen)]
            if score:  # only then, since it loads SciPy
                from pipelines.scoring import comparison, describe

                steps.append(comparison())
            for step in steps:
                with in_stage(step.stage):
                    utterance = step.apply(utterance)
            assert utterance.header is not None
            channels, depth = utterance.header.channels, utterance.header.depth
            rate = sample_rate or utterance.sample_rate
            encoding = Encoding(url.rpartition(".")[2].lower(), rate, channels, depth)
            dry = utterance.outputs[method]
            blocks = resample_blocks(dry, utterance.sample_rate, rate, channels)
            written = write_audio(url, blocks, encoding, comment=_MARK)
    except InputError as error:
        raise JobError(f"{source}: {error}") from error
    note = (
        f", turned down by {-written.gain_db:.2f} dB so as not to clip" if written.gain_db else ""
    )
    if utterance.header.note:
        note += f". {utterance.header.note}"
    if utterance.assessed:
        note += "\n" + describe(utterance.assessed, method, rate, written.gain_db)
    return f"Wrote {target}: {written.frames / rate:.1f} s by {method}{note}"


def refuse_unwritable(target: str) -> None:
    """A name that promises a file must not become a dataset's folder, unless it is one already."""
    is_file = is_audio_name(target) or is_archive_name(target)
    if is_file and not storage.is_folder(storage.normalise(target)):
        raise InputError(
            f"kpfcp writes .wav and .flac files, not .{extension(target)}, unless --format same "
            "keeps the input's own format. For a folder, choose a name with no such ending"
        )


def _is_ours(url: str) -> bool:
    try:
        with soundfile.SoundFile(os.fsencode(url)) as file:
            return bool(file.comment == _MARK)
    except soundfile.LibsndfileError:
        return False
