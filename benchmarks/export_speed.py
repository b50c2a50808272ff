"""This times `export` to WAV with one worker and with two, and compares their files."""

import shutil
import tempfile
from pathlib import Path

from benchmarks.input_audio import write_corpus
from benchmarks.measure import print_table, run_command
from kpfcp_core.array_types import Samples
from transforms.corpora.export.staging import RECORD_FILE

_CLIP_S, _CLIPS, _USES = 10, 60, 30
"""Each clip is listed many times, under other ids, which makes five hours."""


def run(audio: Samples) -> None:
    with tempfile.TemporaryDirectory() as name:
        corpus = write_corpus(Path(name, "in"), audio, [_CLIP_S] * _CLIPS)
        clips = sorted(corpus.iterdir())
        lines = [f"{use}/{clip.stem},{clip}" for use in range(_USES) for clip in clips]
        (manifest := Path(name, "list.csv")).write_text("\n".join(["id,path", *lines]))
        dataset, out = Path(name, "dataset"), Path(name, "out")
        run_command("dereverb", manifest, "-o", dataset, "--method", "observed")
        seconds, records = {}, set()
        for workers in (1, 2):
            seconds[workers] = run_command(
                "export", dataset, "-o", out, "--workers", workers
            ).seconds
            records.add((out / RECORD_FILE).read_bytes())  # it has each file's hash
            shutil.rmtree(out)
    if len(records) > 1:
        raise RuntimeError("the exported files depend on the number of workers")
    print_table(
        [f"`export` of {len(lines) * _CLIP_S / 3600:g} hours, workers", "seconds", "against one"],
        [[workers, f"{x:.1f}", f"{seconds[1] / x:.2f}"] for workers, x in seconds.items()],
    )
