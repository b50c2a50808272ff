"""Giving a layout's columns the names that every manifest has."""

import dataclasses
from typing import Any

from transforms.corpora.manifests.formats.table import BadRow, ManifestTable, Rows


def rename_columns(table: ManifestTable, names: dict[str, str]) -> ManifestTable:
    """Rename columns, by their old names. One whose new name is taken keeps its own."""
    names = {old: new for old, new in names.items() if new not in table.types}

    def rename(row: dict[str, Any]) -> dict[str, Any]:
        return {names.get(name, name): value for name, value in row.items()}

    def read_rows() -> Rows:
        for number, row in table.rows():
            if isinstance(row, BadRow):
                yield number, BadRow(row.cause, rename(row.cells))
            else:
                yield number, rename(row)

    return dataclasses.replace(table, types=rename(table.types), rows=read_rows)
