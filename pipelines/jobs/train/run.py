"""`kpfcp train`: finds the speech, and runs the trainer with a progress bar."""

import contextlib
import functools
import math
import posixpath
import signal
from collections.abc import Iterator
from dataclasses import replace

import click

from kpfcp_core.acoustics.rooms import measured_response
from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.errors import InputError
from kpfcp_core.networks.torch_backend import check_device
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.training.checkpoint import Progress
from kpfcp_core.training.data.corpus import Corpus, TrainingClip, split_by_speaker
from kpfcp_core.training.loop import WEIGHTS_FILE, Training
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.weights import Weights
from pipelines.jobs.train.start import read_run_settings
from pipelines.planning.scan import print_notes
from pipelines.progress import progress_bar
from schemas.records import Item, MicrophoneFiles
from transforms import storage
from transforms.corpora.discovery.input_set import CURRENT_POLICY, ReaderPolicy
from transforms.corpora.discovery.search import find_inputs
from transforms.corpora.policies import POLICIES
from transforms.steps.load import Load, start_utterance
from transforms.steps.simulate import read_mono
from transforms.steps.simulation_setup import find_recordings

_PIECE_S = 20


def gather_corpus(
    clean: list[str], valid: str | None, rirs: str | None, noise: str | None, folder: str = ""
) -> Corpus:
    """Find the training data. A run in `folder` keeps the speakers and segments it began with."""
    rooms = [measured_response(read_mono(item)) for item in find_recordings(rirs)]
    noises = [read_mono(item) for item in find_recordings(noise)]

    @functools.cache
    def read(policy: ReaderPolicy) -> Corpus:
        speech = find_clips(clean, policy)
        parts = (speech, find_clips([valid], policy)) if valid else split_by_speaker(speech)
        return Corpus(*parts, rooms, noises)

    # A training run records a summary of its data, but not the rules that read it.
    if recorded := read_run_settings(folder).get("data"):
        for policy in POLICIES:
            with contextlib.suppress(InputError):
                if read(policy).summarise() == recorded:
                    return read(policy)
    return read(CURRENT_POLICY)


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
    output, summary = storage.Folder(storage.normalise(folder)), corpus.summarise()
    for part in ("train", "valid"):
        line = "{}: {utterances} utterances, {speakers} speakers, {minutes} min"
        click.echo(line.format(part, **summary[part]), err=True)
    click.echo(f"Preparing a bank of {recipe.rooms} rooms; a new one takes some minutes.", err=True)
    training = Training(corpus, recipe, output, base, minutes, steps, workers, device)
    with progress_bar("Training", 1) as show, contextlib.closing(training.run()) as run:
        for step in _stop_between_steps(run):
            valid = "" if math.isnan(step.valid_loss) else f", validation {step.valid_loss:.3f}"
            show(step.fraction, f"step {step.step}, loss {step.train_loss:.3f}{valid}")
    click.echo(f"The weights with the lowest validation loss are in {output}/{WEIGHTS_FILE}")


def _stop_between_steps(steps: Iterator[Progress]) -> Iterator[Progress]:
    """Once training is under way, make a signal wait for the end of the step, which is saved."""
    caught: list[int] = []
    for count, step in enumerate(steps):
        if not count:
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda number, _: caught.append(number))
        if caught:
            raise KeyboardInterrupt
        yield step


def find_clips(arguments: list[str], policy: ReaderPolicy = CURRENT_POLICY) -> list[TrainingClip]:
    """Find the speech, cut into clips of at most `_PIECE_S` seconds. No audio is decoded yet."""
    inputs, clips = find_inputs(arguments, policy=policy), []
    if policy is CURRENT_POLICY:
        print_notes(inputs)
    paired = "reference" in inputs.columns
    read_header = Load(0, may_stream=True, stream_above_s=0)
    for item in inputs.items:
        probe = read_header(start_utterance(item))
        if not (seconds := probe.header and probe.header.seconds):
            cause = probe.failure.reason if probe.failure else "its header gives no length"
            click.echo(f"Left out: {item.source}: {cause}", err=True)
            continue
        location = item.location
        path = location.microphones[0][0] if isinstance(location, MicrophoneFiles) else item.source
        speaker = (item.columns or {}).get("speaker") or posixpath.dirname(path)
        count = math.ceil(seconds / _PIECE_S)
        for index in range(count):
            start_s = (item.start_s or 0) + index * seconds / count
            piece = replace(item, start_s=start_s, duration_s=seconds / count)
            load = functools.partial(_load_pair, piece if count > 1 else item, paired)
            clips.append(TrainingClip(item.id, str(speaker), seconds / count, load))
    if not clips:
        raise InputError(f"none of the audio in {', '.join(arguments)} can be read")
    return clips


def _load_pair(item: Item, paired: bool) -> tuple[Samples, Samples | None]:
    loaded = Load(0, with_reference=paired)(start_utterance(item))
    if loaded.audio is None:
        raise InputError(f"{item.source}: {loaded.failure and loaded.failure.reason}")

    def to_mono(audio: Samples) -> Samples:
        return resample(audio[:, 0], loaded.sample_rate, SAMPLE_RATE)

    return to_mono(loaded.audio), None if loaded.reference is None else to_mono(loaded.reference)
