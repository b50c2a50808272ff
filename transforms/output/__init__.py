"""Taking an output folder, and filling it from a user's own pipeline.

- `ownership` checks, claims and clears the folder, for the commands and for `WriteDataset`.
- `row_builder` turns any utterance into rows, which wait in a file that `staged_rows` defines.
- `table_types` finds the one schema that all those rows fit.
- `staged_output` has the four phases of `WriteDataset`: stage, plan, write the shards, finish.
"""
