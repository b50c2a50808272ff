"""Turning a dataset into audio files and manifests.

An export names every file first (`plan`), and is refused if a name cannot be had (`checks`). Its
audio is encoded in batches (`batches`) on all cores (`workers`), while the layout writes the
manifests. All files wait in a hidden folder, and move into place once all exist (`staging`).
"""
