"""Jobs read and write S3, here a moto server."""

import io

import numpy as np
import pytest
import soundfile as sf

from kpfcp_core.weights import SHIPPED
from tests.support import (
    CLIPS,
    RATE,
    read_audio_bytes,
    read_rows,
    read_rows_by_id,
    run_cli,
    run_cli_without_beam,
)
from transforms import storage
from transforms.corpora.discovery.search import find_inputs


def download_folder(fs, name, folder):
    fs.get(f"bucket/{name}", str(folder / name), recursive=True)
    return folder / name


def test_the_local_runner_reads_and_writes_s3(s3, tmp_path, corpus, local_run):
    fs, _ = s3
    fs.put(str(corpus), "bucket/in", recursive=True)
    fs.put_file(str(SHIPPED), "bucket/w")
    run_cli(
        "dereverb",
        "s3://bucket/in",
        "-o",
        "s3://bucket/out",
        "--weights",
        "s3://bucket/w",
        "--workers",
        1,
    )
    assert read_audio_bytes(download_folder(fs, "out", tmp_path)) == read_audio_bytes(local_run)
    assert "12 already done" in run_cli_without_beam(
        "dereverb", "s3://bucket/in/*/*.wav", "-o", "s3://bucket/out"
    )


def test_the_whole_chain(s3, tmp_path):
    fs, _ = s3
    fs.put_file(str(CLIPS / "hall.flac"), "bucket/clean/a [1] é.flac")
    fs.pipe_file("bucket/lists/l.csv", "path,id\n../clean/a [1] é.flac,a\n".encode())
    run_cli_without_beam(
        "simulate", "s3://bucket/lists/l.csv", "-o", "s3://bucket/mixed", "--t60", 0.3
    )
    run_cli_without_beam(
        "evaluate", "s3://bucket/mixed", "-o", "s3://bucket/scored", "--methods", "gtcrn"
    )
    run_cli_without_beam("report", "s3://bucket/scored")
    run_cli_without_beam("export", "s3://bucket/scored", "-o", "s3://bucket/files")
    run_cli_without_beam(
        "evaluate",
        download_folder(fs, "mixed", tmp_path),
        "-o",
        tmp_path / "here",
        "--methods",
        "gtcrn",
    )
    there, here = (
        read_rows(x, "scores") for x in (download_folder(fs, "scored", tmp_path), tmp_path / "here")
    )
    assert [row["fwsnr_db"] for row in there] == [row["fwsnr_db"] for row in here]
    assert b"<audio" in fs.cat_file("bucket/scored/report.html")
    names = [".kpfcp-export", "gtcrn/a.wav", "observed/a.wav"]
    assert fs.find("bucket/files") == [f"bucket/files/{name}" for name in names]


def test_more_than_a_page_of_objects(s3, tmp_path):
    from moto.s3.models import s3_backends

    fs, _ = s3
    sf.write(buffer := io.BytesIO(), np.ones(10) / 2, RATE, format="WAV")
    for index in range(1010):
        s3_backends["123456789012"]["aws"].put_object(
            "bucket", f"in/{index}.wav", buffer.getvalue()
        )
    fs.pipe_file("bucket/l.txt", "\n".join(f"in/{index}.wav" for index in range(1010)).encode())
    assert {item.cost_s for item in find_inputs(["s3://bucket/l.txt"]).items} == {0.502}
    run_cli_without_beam("dereverb", "s3://bucket/in", "-o", tmp_path, "--method", "observed")
    assert set(read_rows_by_id(tmp_path)) == set(map(str, range(1010)))


@pytest.mark.parametrize(("method", "text"), [("GET", "u04.wav"), ("PUT", "/audio/")])
def test_faults_are_retried_then_stop_the_job_and_never_blame_a_file(
    s3, tmp_path, corpus, local_run, method, text
):
    fs, middleware = s3
    fs.put(str(corpus), "bucket/in", recursive=True)
    arguments = ["dereverb", "s3://bucket/in", "-o", "s3://bucket/out"]
    middleware.fail_requests(method, text, 1000)
    assert "cannot " + {"GET": "read", "PUT": "write"}[method] in run_cli_without_beam(
        *arguments, status=1
    )
    assert not fs.glob("bucket/out/audio/*")
    middleware.fail_requests(method, text, 2)
    run_cli_without_beam(*arguments)
    assert middleware.failures_left == 0
    assert read_audio_bytes(download_folder(fs, "out", tmp_path)) == read_audio_bytes(local_run)
    assert not read_rows(tmp_path / "out", "failures")


def test_a_write_that_fails_midway_publishes_nothing(s3):
    fs, _ = s3
    with pytest.raises(RuntimeError), storage.atomic_write("s3://bucket/half") as draft:
        with open(draft, "wb") as file:
            file.write(b"the first half")
        raise RuntimeError
    assert not fs.find("bucket")
