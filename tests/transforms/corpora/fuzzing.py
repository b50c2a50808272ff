"""This corrupts good manifests and audio headers, and reads them.

Run it as `python -m tests.transforms.corpora.fuzzing FOLDER ROUNDS`.

It runs as a process of its own, so that a parser which hangs or fills memory is stopped.
"""

import contextlib
import gzip
import io
import random
import resource
import signal
import sys
import zipfile
from pathlib import Path

import openpyxl
import psutil
import soundfile as sf

from kpfcp_core import InputError
from tests.corpora import lines, noise, tar, wav, write_files
from transforms.audio import tags
from transforms.audio.decode import Selection, open_clip
from transforms.audio.structure import find_parts
from transforms.corpora.discovery.search import find_inputs

CPU_SECONDS_PER_CASE = 10
MORE_BYTES = 1_000_000_000
TOKENS = [
    *(bytes([x]) for x in b'"\t\n\r,;|\0\\[{#'),
    *(b"\xff" * 4, bytes(4), b"\x7f\xff\xff\xff", b"-1", b"1e999", b"NaN", b"null", b"[]", b"{}"),
    *(b"\\ud800", b"9" * 5000, b"[" * 5000, b'"' * 5001, b" " * 50_000, b"a" * 140_000, b"://"),
]


def make_corpora():
    """Yield the name to read, the name to corrupt, and the files."""
    source = {"type": "command", "channels": [0, 1], "source": "sph2pipe -c 1 a.sph"}
    recording = {"id": "r", "sources": [source], "sampling_rate": 8000}
    supervision = {
        "id": "s",
        "start": 0,
        "duration": 1,
        "text": "a",
        "alignment": {"w": [["a", 1, 1]]},
    }
    cut = {"id": "c", "start": 1, "duration": 2, "channel": 0, "supervisions": [supervision]}
    table = 'path,id,start,end,channel,text\na.wav,7,"0,5",1.250,A,"b ""c"""\nb.wav,8,,,,\n'
    members = {"a.wav": b"x", "a.json": b'{"n": [1]}', "a.txt": b"one"}
    with zipfile.ZipFile(zipped := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data)
    book = openpyxl.Workbook()
    book.active.append(["path", "start"])
    book.active.append(["a.wav", 1.5])
    book.save(workbook := io.BytesIO())
    single_files = {
        "a.csv": table,
        "a.tsv": table.replace(",", "\t"),
        "b.csv": table.encode("utf-16"),
        "a.csv.gz": gzip.compress(table.encode(), mtime=0),
        "a.txt": 'a.wav\n"b c.wav"\n',
        "a.json": lines({"audio_filepath": "a.wav", "offset": 1, "x": {"y": [1]}}, {"path": "b"}),
        "cuts.jsonl": lines(cut | {"recording": recording, "type": "MonoCut"}),
        "recordings.jsonl": lines(recording),
        "a.tar": tar(members)[:4096],
        "a.tgz": gzip.compress(tar(members), mtime=0),
        "a.zip": zipped.getvalue(),
        "a.xlsx": workbook.getvalue(),
    }
    yield from ((name, name, {name: content}) for name, content in single_files.items())
    for files in (
        {"wav.scp": "r flac -cds 'a b' |\nq a.wav\n", "segments": "u r 0.5 -1\n", "text": "u a\n"},
        {"metadata.csv": "a|b|c\n", "wavs/a.wav": ""},
        {"metadata.jsonl": lines({"file_name": "a.wav", "start": 1}), "a.wav": ""},
        {"dev.tsv": 'client_id\tpath\tsentence\ns\ta.mp3\t"b\n', "clips/a.mp3": ""},
        {"1-2.trans.txt": "1-2-3 A\n", "1-2-3.flac": ""},
    ):
        yield from (("", name, files) for name in files if files[name])


def make_headers():
    for kind in ("RF64", "AIFF", "FLAC", "OGG", "MP3", "NIST"):
        sf.write(file := io.BytesIO(), noise(0, 0.05), 16_000, format=kind)
        yield file.getvalue() * 2
    yield wav(noise(0, 0.01)) + b"LIST\x10\0\0\0INFOINAM\4\0\0\0abc\0bext\x60\1\0\0" + bytes(352)
    yield b"\x1a\x45\xdf\xa3\x80\x18\x53\x80\x67\x40\x04abcd"
    yield b"\0\0\0\x10ftypisom\0\0\0\0\0\0\0\1mdat\0\0\0\0\0\0\0\x10"


def corrupt(data, rng):
    data = bytearray(data.encode() if isinstance(data, str) else data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(min(len(data), rng.choice([64, 600, len(data)])) + 1)
        token = rng.choice([rng.choice(TOKENS), rng.randbytes(1), data[at : at + 40], b""])
        data[at : at + rng.choice([0, 1, len(token), 8, len(data)])] = token
    return bytes(data)


def read_header(data):
    parts = find_parts(io.BytesIO(data))
    assert all(0 <= part.start <= part.end <= len(data) for part in parts)
    tags.read_tags(io.BytesIO(data))
    if parts:  # the rest is libsndfile's and ffmpeg's own work
        with open_clip(data, Selection()) as clip:
            assert len(clip.read(60))


def main(folder, rounds):
    in_use = psutil.Process().memory_info().vms
    resource.setrlimit(resource.RLIMIT_AS, (in_use + MORE_BYTES, in_use + MORE_BYTES))
    counts = {"read": 0, "refused": 0}

    @contextlib.contextmanager
    def case(name):
        (folder / "case").write_text(name)
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS_PER_CASE)  # it kills the process
        try:
            yield random.Random(name)
            counts["read"] += 1
        except InputError:
            counts["refused"] += 1

    for number, (named, corrupted, files) in enumerate(make_corpora()):
        corpus = write_files(folder / str(number), files)
        for seed in range(rounds):
            with case(f"{number} {corrupted} {seed}") as rng:
                write_files(corpus, {corrupted: corrupt(files[corrupted], rng)})
                assert find_inputs([str(corpus / named)]).items
    for number, data in enumerate(make_headers()):
        for seed in range(rounds):
            with case(f"header {number} {seed}") as rng:
                read_header(corrupt(data, rng))
    print(counts["read"], counts["refused"])


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
