"""Small corpora, as their publishers lay them out."""

import io
import json
import struct
import tarfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import soundfile as sf

from tests.support import RATE, read_rows_by_id, run_cli_without_beam


def noise(seed, seconds=0.5, channels=1):
    """Return noise that is exact in 16 bits, and unlike any other seed's."""
    shape = (round(seconds * RATE), channels)
    whole = np.random.default_rng(seed).integers(-8000, 8000, shape)
    return (whole / 2**15).astype(np.float32).squeeze()


def wav(audio):
    sf.write(file := io.BytesIO(), audio, RATE, format="WAV")
    return file.getvalue()


def set_stated_size(wav, count):
    """Return the WAV file with a header that states `count` bytes of samples."""
    at = wav.index(b"data") + 4
    riff = struct.pack("<I", at - 4 + count)
    return wav[:4] + riff + wav[8:at] + struct.pack("<I", count) + wav[at + 4 :]


def write_files(folder, files):
    """Write text and bytes as they are, and an array as audio in the format that its name says."""
    for name, content in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, np.ndarray):
            sf.write(path, content, RATE, format="NIST" if path.suffix == ".sph" else None)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def lines(*rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def table(columns, features=None):
    metadata = {"huggingface": json.dumps({"info": {"features": features}})} if features else None
    pq.write_table(pa.table(columns, metadata=metadata), file := io.BytesIO())
    return file.getvalue()


def cells(*seeds):
    return [{"bytes": wav(noise(seed)), "path": f"u{seed}.wav"} for seed in seeds]


def tar(members, mode="w"):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode=mode) as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return file.getvalue()


def kaldi(folder):
    """Write a Kaldi data folder with two segments of one recording. Paths start at `folder`."""
    files = {
        "wav.scp": "r1 audio/r1.wav\n",
        "segments": "s1-a r1 0.25 0.75\ns1-b r1 1.0 -1\n",
        "text": "s1-a one two\ns1-b zoë\n",
        "utt2spk": "s1-a s1\ns1-b s1\n",
    }
    write_files(folder, {"audio/r1.wav": noise(0, 2)})
    return write_files(folder / "data/train", files)


def dry(out, *arguments, status=0):
    """Run `dereverb` with audio passed unchanged. Return the rows by id, and what was printed."""
    printed = run_cli_without_beam(
        "dereverb", *arguments, "-o", out, "--method", "observed", status=status
    )
    return read_rows_by_id(out) if any(out.glob("audio/*.parquet")) else {}, printed
