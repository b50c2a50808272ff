"""Turning a dataset into audio files and manifests.

An export names every file first (`plan`), and is refused if a name cannot be had (`checks`). The
layout then writes into a hidden folder, whose files move into place once all exist (`staging`).
"""
