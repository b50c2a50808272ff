"""Reading corpora into items, and writing datasets back as corpora.

- `discovery/` turns a command's arguments into an `InputSet`. Start at `search.scan_inputs`.
  Its `ledger.py` accounts for every file, and a reader marks there the files that it uses.
- `manifests/` reads CSV, JSON Lines, spreadsheets and path lists, and what their columns mean.
- `annotations/` reads subtitles, RTTM, STM and TextGrid, which list a recording's segments.
- `containers/` reads audio inside tar and zip archives and Parquet tables.
- `layouts/` has a module for each corpus layout (Kaldi, Lhotse, ...), and their registry.
- `export/` writes a dataset as audio files and manifests.
- `format1.py` has the rules of datasets begun in format 1, and `policies.py` chooses them.
"""
