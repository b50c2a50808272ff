"""`kpfcp segment` writes a table of the segments of speech in each recording."""

import contextlib
import hashlib

import click
import pyarrow.compute as pc

from kpfcp_core.errors import InputError
from kpfcp_core.segmentation import silero
from kpfcp_core.segmentation.activity import Detector
from kpfcp_core.settings import Range
from kpfcp_core.weights.surveyor import SURVEYOR_FILE
from pipelines.job import Job
from pipelines.job_options import JobOptions
from pipelines.planning import output_folder
from pipelines.planning.scan import read_inputs, read_resumed_run
from pipelines.planning.summary import Summary, escape_for_terminal, format_count, format_duration
from schemas.segments import SEGMENTS
from transforms import storage
from transforms.corpora.manifests.columns import TEXT_COLUMNS
from transforms.corpora.manifests.formats import AUDIO_COLUMNS
from transforms.corpora.manifests.spans import ORIGINAL, is_span_column
from transforms.steps.load import Load
from transforms.steps.segment import Segment
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

_DETECTOR_COPY = "_work/detector.safetensors"
_NAMES_SHOWN = 20


def segment(
    inputs: list[str], options: JobOptions, lengths_s: Range, channel: int | None
) -> Summary | None:
    input_set = read_inputs(inputs, options, whole_recordings=True)
    detector = _choose_detector(options)
    names = {x: _name_in_segments(x) for x in input_set.columns}
    if transcripts := [repr(x) for x in names if names[x] is None]:
        left_out = f"The segments do not get their recordings' {' or '.join(transcripts)}"
        click.echo(f"{left_out}. `dereverb --asr` can transcribe them.", err=True)
    return Job(
        "segment",
        input_set,
        Load(channel, may_stream=True),
        (Segment(detector, lengths_s, channel),),
        {"segments": SEGMENTS},
        {"seconds": lengths_s, "channel": channel, "detector": detector.name},
        hashlib.sha256(detector.weights).hexdigest(),
        weight_copies={_DETECTOR_COPY: detector.weights},
        column_names=names,
    ).run(options)


def _name_in_segments(column: str) -> str | None:
    """Leave out a recording's transcript, and mark its times and files, which a job would obey."""
    name = column.strip().lower()
    if name in TEXT_COLUMNS:
        return None
    return ORIGINAL + column if is_span_column(column) or name in AUDIO_COLUMNS else column


def _choose_detector(options: JobOptions) -> Detector:
    """Choose the detector that the dataset began with, or else Silero's if it is installed."""
    run, url = read_resumed_run(options), output_folder.get_output_url(options)
    if run and (begun := run.settings.get("detector")):
        if begun not in ("silero", "surveyor"):
            raise InputError(f"{url} was begun with the detector {begun!r}: upgrade kpfcp")
        with contextlib.suppress(FileNotFoundError):
            return Detector(begun, storage.read(f"{url}/{_DETECTOR_COPY}"))
    if weights := silero.read_installed_weights():
        return Detector("silero", weights)
    click.echo(
        "Warning: without Silero VAD, music is often taken for speech. To add it (7 MB): "
        "`pip install --no-deps 'silero-vad>=6.3'`, and then run this again with --overwrite.",
        err=True,
    )
    return Detector("surveyor", SURVEYOR_FILE.read_bytes())


def print_segments(url: str) -> None:
    """Print how many segments a dataset has, and name the recordings that gave none."""
    dataset, count, seconds, empty = Dataset(url), 0, 0.0, []
    for shard in dataset.list_shards("done"):
        if recordings := dataset.read_marker(shard).seconds:
            rows = parquet.read(dataset.get_table_url("segments", shard), ["recording", "duration"])
            count, seconds = count + len(rows), seconds + (pc.sum(rows["duration"]).as_py() or 0)
            empty += sorted(recordings.keys() - set(rows["recording"].unique().to_pylist()))
    click.echo(f"{format_count(count, 'segment')}: {format_duration(seconds)}")
    if len(empty) > 1:  # the summary has named the first
        more = f" and {len(empty) - _NAMES_SHOWN} more" * (len(empty) > _NAMES_SHOWN)
        click.echo(escape_for_terminal(f"No segments: {', '.join(empty[:_NAMES_SHOWN])}{more}"))
