"""Tar and zip files, read in place and within limits."""

import gzip
import io
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest

from kpfcp_core import InputError
from tests.corpora import dry, noise, tar, wav, write_files
from tests.support import decode_cell, read_rows_by_id, run_cli_without_beam
from transforms.corpora.discovery.search import find_inputs

SAMPLES = {
    "a/u0.wav": wav(noise(0)),
    "a/u0.txt": b"one\n",
    "u1.txt": b"two",
    "u1.wav": wav(noise(1)),
}


def make_zip(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


def make_tar_header(size):
    member = tarfile.TarInfo("a.wav")
    member.size = size
    return member.tobuf()


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz", "a.zip", "stored.zip", "by ranges.tar"])
def test_members_are_read_with_their_transcripts(tmp_path, name):
    archives = {"a.tar.gz": tar(SAMPLES, "w:gz"), "a.zip": make_zip(SAMPLES)}
    data = (archives | {"stored.zip": make_zip(SAMPLES, zipfile.ZIP_STORED)}).get(
        name, tar(SAMPLES)
    )
    url = "local://" * ("ranges" in name) + str(write_files(tmp_path, {name: data}) / name)
    rows, _ = dry(tmp_path / "out", url)
    assert {name: row["text"] for name, row in rows.items()} == {"a/u0": "one", "u1": "two"}
    assert np.array_equal(decode_cell(rows["u1"]["audio"]), noise(1))
    assert "2 already done" in dry(tmp_path / "out", url)[1]


def test_shards_that_share_keys_are_told_apart(tmp_path):
    write_files(tmp_path, {f"{split}-000.tar": tar({"0.wav": b"x"}) for split in ("test", "train")})
    items = find_inputs([f"{tmp_path}/*.tar"]).items
    assert [(x.id, x.columns["split"]) for x in items] == [
        ("test-000/0", "test"),
        ("train-000/0", "train"),
    ]


@pytest.mark.parametrize("pack", [tar, make_zip])
def test_a_members_name_never_leaves_the_output(tmp_path, pack):
    names = ["../../up.wav", f"{tmp_path}/abs.wav", "a/../../../b.wav", "c\\..\\..\\..\\d.wav"]
    source = write_files(tmp_path, {"a.zip": pack(dict.fromkeys(names, wav(noise(0))))}) / "a.zip"
    out = tmp_path / "x/y/out"
    run_cli_without_beam("dereverb", source, "-o", out, "--format", "wav", "--method", "observed")
    run_cli_without_beam("export", out, "-o", out / "kaldi", "--layout", "kaldi")
    written = list(tmp_path.rglob("*.wav"))
    assert len(written) == 2 * len(names)
    assert all(x.is_relative_to(out / "audio") or x.is_relative_to(out / "kaldi") for x in written)


def test_a_link_is_never_followed_and_a_corrupt_member_fails_alone(tmp_path):
    write_files(tmp_path, {"outside.wav": noise(0)})
    link = tarfile.TarInfo("link.wav")
    link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "outside.wav")
    corrupt = bytearray(make_zip({"bad.wav": wav(noise(0))}, zipfile.ZIP_STORED))
    corrupt[5000] ^= 1
    write_files(tmp_path / "in", {"a.tar": link.tobuf() + tar(SAMPLES), "b.zip": bytes(corrupt)})
    assert len(dry(tmp_path / "out", tmp_path / "in", status=1)[0]) == 2
    failures = read_rows_by_id(tmp_path / "out", "failures")
    assert "link" in failures["link"]["reason"]
    assert "CRC" in failures["bad"]["reason"]


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("cut.tar", tar(SAMPLES)[:9000], "not a whole tar"),
        ("cut at a member.tar", tar(SAMPLES)[:16_896], "cut short"),
        ("cut.zip", make_zip(SAMPLES)[:-30], "not a whole tar or zip"),
        ("bomb.zip", make_zip({"a.wav": bytes(40_000_000)}), "more than 200 times"),
        ("bomb.tgz", gzip.compress(make_tar_header(5_000_000_000)), "more than 200 times"),
        ("long.tar", tar({"a.wav": b"", "a.txt": b"x" * 1_000_001}), "limit of 1 MB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_or_excessive_archive_is_refused(tmp_path, name, data, message):
    with pytest.raises(InputError, match=message) as caught:
        find_inputs([str(write_files(tmp_path, {name: data}) / name)])
    assert name in str(caught.value)


@pytest.mark.parametrize(
    ("limit", "message"), [("MEMBERS", "members"), ("GZIPPED_TAR_BYTES", "gunzip")]
)
def test_the_other_limits_hold(tmp_path, monkeypatch, limit, message):
    monkeypatch.setattr(f"transforms.corpora.containers.limits.{limit}", 3)
    with pytest.raises(InputError, match=message):
        find_inputs([str(write_files(tmp_path, {"a.tgz": tar(SAMPLES, "w:gz")}) / "a.tgz")])


def test_memory_is_flat_in_an_archives_size(tmp_path):
    peaks, clip = [], wav(noise(0, 10))
    for count in (2, 2, 40):
        write_files(tmp_path, {"a.tar": tar({f"{i}.wav": clip for i in range(count)})})
        tracemalloc.start()
        options = ["--format", "wav", "--method", "observed", "--overwrite"]
        run_cli_without_beam("dereverb", tmp_path / "a.tar", "-o", tmp_path / "out", *options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 2e6  # the larger archive has 12 MB more
