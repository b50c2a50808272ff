"""This times the command beside the baseline's: its start, and what a second core gains."""

import filecmp
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.baseline import BASELINE, TODAY
from benchmarks.input_audio import write_corpus
from benchmarks.measure import Usage, print_table, run_command, use_cores
from kpfcp_core.array_types import Samples
from kpfcp_core.settings import SAMPLE_RATE

_LONG_FILE_S, _CORPUS_S, _EXPORT_S = 600, 3000, 4 * 3600
_EXPORT_CLIP_S = 10
_START_ROUNDS = 3
_COSTED_HOURS = 10_000

Runs = dict[tuple[str, int], Usage]
"""These are the runs of one task, by the version's name and the number of cores."""


def measure(audio: Samples, trees: dict[str, Path], scale: float) -> dict[str, str]:
    """Return the tables and figures for the page. `scale` multiplies the hours of audio."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        figures = {"start": _time_start(folder, audio, trees)}
        file_s = _LONG_FILE_S * scale
        file = _time_long_file(folder, audio, trees, file_s)
        lengths_s = np.random.default_rng(0).lognormal(2, 1.3, 20_000).clip(0.5, 600)
        lengths_s = lengths_s[np.cumsum(lengths_s) < _CORPUS_S * scale]
        corpus, stored_bytes = _time_corpus(folder, audio, trees, lengths_s.tolist())
        export = _time_export(folder, audio, trees, _EXPORT_S * scale)
    corpus_s = lengths_s.sum()
    tasks = {
        f"One file of {file_s / 60:g} minutes, `refined-offline`": file,
        f"A corpus of {corpus_s / 60:.0f} minutes, `refined`": corpus,
        f"`export` of {_EXPORT_S * scale / 3600:.2g} hours to WAV": export,
    }
    return figures | {
        "cores": _print_gains(tasks),
        "memory": _print_memory(file, corpus),
        "corpus": f"{len(lengths_s)} files of {lengths_s.min():.1f} to {lengths_s.max():.0f} s",
        "refined_hours": _format_cost(corpus[TODAY, 1].seconds / corpus_s),
        "offline_hours": _format_cost(file[TODAY, 1].seconds / file_s),
        "stored_gb": _format_cost(stored_bytes / 1e9 / (corpus_s / 3600)),
    }


def _time_start(folder: Path, audio: Samples, trees: dict[str, Path]) -> str:
    clip = write_corpus(folder / "clip", audio, [3]) / "00000.flac"
    commands: dict[str, list[object]] = {
        "`kpfcp --help`": ["--help"],
        "One 3 s file to `dry.wav`": ["dereverb", clip, "-o", folder / "dry.wav"],
        "One 3 s file to a dataset": ["dereverb", clip, "-o", folder / "dataset"],
    }
    rows = []
    for title, arguments in commands.items():
        seconds: dict[str, list[float]] = {name: [] for name in trees}
        for name in [*trees] * _START_ROUNDS:
            seconds[name].append(run_command(*arguments, tree=trees[name]).seconds)
            (folder / "dry.wav").unlink(missing_ok=True)
            shutil.rmtree(folder / "dataset", ignore_errors=True)
        now, then = min(seconds[TODAY]), min(seconds[BASELINE])
        rows.append([title, f"{now:.2f}", f"{then:.2f}", f"{now / then:.2f}"])
    return print_table(["start to finish", "seconds", f"at {BASELINE}", "share of that"], rows)


def _run_on_cores(trees: dict[str, Path], make_arguments: Callable[[str], list[object]]) -> Runs:
    """Run a command on one core and on two. `make_arguments` gets a name for each output."""
    runs = {}
    for name, tree in trees.items():
        for cores in (1, 2):
            with use_cores(cores):
                runs[name, cores] = run_command(*make_arguments(f"{name}-{cores}"), tree=tree)
    return runs


def _time_long_file(folder: Path, audio: Samples, trees: dict[str, Path], seconds: float) -> Runs:
    source = folder / "long.flac"
    soundfile.write(source, np.resize(audio, round(seconds * SAMPLE_RATE)), SAMPLE_RATE)
    command = ["dereverb", source, "--method", "refined-offline", "-o"]
    runs = _run_on_cores(trees, lambda name: [*command, folder / f"{name}.flac"])
    if not filecmp.cmp(folder / f"{TODAY}-1.flac", folder / f"{TODAY}-2.flac", shallow=False):
        raise RuntimeError("the output depends on the number of cores")
    return runs


def _time_corpus(
    folder: Path, audio: Samples, trees: dict[str, Path], lengths_s: list[float]
) -> tuple[Runs, int]:
    """Return the runs with one worker and with two, and the size of this version's dataset."""
    corpus, runs = write_corpus(folder / "corpus", audio, lengths_s), {}
    for name, tree in trees.items():
        for workers in (1, 2):
            options = ["-o", folder / f"dry-{name}-{workers}", "--workers", workers]
            runs[name, workers] = run_command(
                "dereverb", corpus, "--method", "refined", *options, tree=tree
            )
    stored = (folder / f"dry-{TODAY}-1" / "audio").iterdir()
    return runs, sum(path.stat().st_size for path in stored)


def _time_export(folder: Path, audio: Samples, trees: dict[str, Path], seconds: float) -> Runs:
    """Export a dataset that the baseline wrote, since both versions can open that."""
    clips = sorted(write_corpus(folder / "clips", audio, [_EXPORT_CLIP_S] * 20).iterdir())
    lines = [f"{k},{clips[k % len(clips)]}" for k in range(round(seconds / _EXPORT_CLIP_S))]
    (manifest := folder / "list.csv").write_text("\n".join(["id,path", *lines]))
    dataset = folder / "to-export"
    run_command("dereverb", manifest, "-o", dataset, "--method", "observed", tree=trees[BASELINE])
    return _run_on_cores(trees, lambda name: ["export", dataset, "-o", folder / f"wav-{name}"])


def _print_gains(tasks: dict[str, Runs]) -> str:
    def describe(runs: Runs, name: str) -> list[str]:
        one, two = runs[name, 1].seconds, runs[name, 2].seconds
        return [f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"]

    header = ["one core (s)", "two (s)", "gain"]
    return print_table(
        ["task", *header, f"at {BASELINE}: {header[0]}", *header[1:]],
        ([title, *describe(x, TODAY), *describe(x, BASELINE)] for title, x in tasks.items()),
    )


def _print_memory(file: Runs, corpus: Runs) -> str:
    peaks = {
        "The one file, on one core": file[TODAY, 1].peak_mb["command"],
        "The one file, on two cores": file[TODAY, 2].peak_mb["command"],
        **{f"The corpus: the {role}": mb for role, mb in corpus[TODAY, 2].peak_mb.items()},
    }
    return print_table(["process", "peak (MB)"], ([k, f"{mb:.0f}"] for k, mb in peaks.items()))


def _format_cost(per_hour: float) -> str:
    """Scale the cost of an hour of audio, and round it to two significant digits."""
    return f"{float(f'{per_hour * _COSTED_HOURS:.2g}'):.0f}"
