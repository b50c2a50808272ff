"""`kpfcp train`: finds the speech, and runs the trainer with a progress bar."""

from __future__ import annotations

import contextlib
import functools
import math
import posixpath
import signal
from collections.abc import Iterator
from dataclasses import replace

import click

from kpfcp_core.acoustics.rooms import measured_response
from kpfcp_core.arrays import Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.errors import InputError
from kpfcp_core.networks.torch_backend import check_device
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.training.checkpoint import Progress
from kpfcp_core.training.data.corpus import Corpus, TrainingClip, split_by_speaker
from kpfcp_core.training.loop import WEIGHTS_FILE, Training
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.weights import Weights
from pipelines.jobs.simulate import find_recordings
from pipelines.jobs.train.start import read_run_settings
from pipelines.planning.scan import print_notes
from pipelines.progress import progress_bar
from schemas.records import Item
from transforms import storage
from transforms.corpora.discovery.search import find_inputs
from transforms.steps.load import Load, start_utterance
from transforms.steps.simulate import read_mono

_PIECE_S = 20


def gather_corpus(
    clean: list[str], valid: str | None, rirs: str | None, noise: str | None, folder: str = ""
) -> Corpus:
    """A run in `folder` that began without the speakers and segments of a layout goes on so."""
    rooms = [measured_response(read_mono(item)) for item in find_recordings(rirs)]
    noises = [read_mono(item) for item in find_recordings(noise)]

    def corpus(version_1: bool) -> Corpus:
        speech = find_clips(clean, version_1)
        parts = (speech, find_clips([valid], version_1)) if valid else split_by_speaker(speech)
        return Corpus(*parts, rooms, noises)

    current = None
    if begun := read_run_settings(folder).get("data"):
        for version_1 in (False, True):
            with contextlib.suppress(InputError):
                if (read := corpus(version_1)).summarise() == begun:
                    return read
                current = read if not version_1 else current
    return current or corpus(version_1=False)


def train(
    corpus: Corpus,
    recipe: Recipe,
    folder: str,
    base: Weights | None,
    *,
    minutes: float | None,
    steps: int | None,
    workers: int,
    device: str,
) -> None:
    check_device(device)
    place, summary = storage.Folder(storage.normalise(folder)), corpus.summarise()
    for part in ("train", "valid"):
        line = "{}: {utterances} utterances, {speakers} speakers, {minutes} min"
        click.echo(line.format(part, **summary[part]), err=True)
    click.echo(f"Preparing a bank of {recipe.rooms} rooms; a new one takes some minutes.", err=True)
    training = Training(corpus, recipe, place, base, minutes, steps, workers, device)
    with progress_bar("Training", 1) as show, contextlib.closing(training.run()) as run:
        for now in _stop_between_steps(run):
            valid = "" if math.isnan(now.valid_loss) else f", validation {now.valid_loss:.3f}"
            show(now.fraction, f"step {now.step}, loss {now.train_loss:.3f}{valid}")
    click.echo(f"The weights with the lowest validation loss are in {place}/{WEIGHTS_FILE}")


def _stop_between_steps(steps: Iterator[Progress]) -> Iterator[Progress]:
    """Once training is under way, a signal waits for the end of the step, which is then saved."""
    caught: list[int] = []
    for count, step in enumerate(steps):
        if not count:
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda number, _: caught.append(number))
        if caught:
            raise KeyboardInterrupt
        yield step


def find_clips(arguments: list[str], version_1: bool = False) -> list[TrainingClip]:
    found, utterances = find_inputs(arguments, version_1=version_1), []
    if not version_1:
        print_notes(found)
    paired = "reference" in found.columns
    for item in found.items:
        probe = Load(0, may_stream=True, stream_above_s=0)(
            start_utterance(item)
        )  # reads only the header
        if not (seconds := probe.header and probe.header.seconds):
            cause = probe.failure.reason if probe.failure else "its header gives no length"
            click.echo(f"Left out: {item.source}: {cause}", err=True)
            continue
        folder = posixpath.dirname(item.microphones[0][0] if item.microphones else item.source)
        speaker = (item.columns or {}).get("speaker") or folder
        count = math.ceil(seconds / _PIECE_S)
        for index in range(count):
            start_s = (item.start_s or 0) + index * seconds / count
            piece = (
                replace(item, start_s=start_s, duration_s=seconds / count) if count > 1 else item
            )
            load = functools.partial(_load, piece, paired)
            utterances.append(TrainingClip(item.id, str(speaker), seconds / count, load))
    if not utterances:
        raise InputError(f"none of the audio in {', '.join(arguments)} can be read")
    return utterances


def _load(item: Item, paired: bool) -> tuple[Samples, Samples | None]:
    loaded = Load(0, with_reference=paired)(start_utterance(item))
    if loaded.audio is None:
        raise InputError(f"{item.source}: {loaded.failure and loaded.failure.reason}")

    def mono(audio: Samples) -> Samples:
        return resample(audio[:, 0], loaded.sample_rate, SAMPLE_RATE)

    return mono(loaded.audio), None if loaded.reference is None else mono(loaded.reference)
