"""Worked examples of a user's own code. They are not installed: run them from this checkout."""
