"""Measures that need no reference. Each meter takes a recording in stretches, in flat memory."""
