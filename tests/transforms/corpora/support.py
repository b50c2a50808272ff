"""Helpers that the tests of corpora share."""

import io

import openpyxl

from tests.corpora import lines, noise, write_files
from tests.support import run_cli_without_beam


def make_dataset(folder, *rows, name="dry", options=(), status=0):
    """Make a dataset of these rows. A row that is a string is only an id."""
    rows = [{"id": row} if isinstance(row, str) else row for row in rows]
    audio = {f"{i}.wav": noise(i, 0.1) for i in range(len(rows))}
    manifest = lines(*({"path": f"{i}.wav"} | row for i, row in enumerate(rows)))
    source = write_files(folder / f"{name}-in", audio | {"l.jsonl": manifest}) / "l.jsonl"
    run_cli_without_beam(
        "dereverb", source, "-o", folder / name, "--method", "observed", *options, status=status
    )
    return folder / name


def export(source, target, layout=None, *options, status=0):
    layout_options = ["--layout", layout] if layout else []
    return run_cli_without_beam(
        "export", source, "-o", target, *layout_options, *options, status=status
    )


def read_undecoded(datasets, split):
    """List a split's rows without decoding their audio, which would need torchcodec."""
    return list(split.cast_column("audio", datasets.Audio(decode=False)))


def make_workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()
