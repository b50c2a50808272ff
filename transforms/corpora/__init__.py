"""Turning what users name on the command line into items."""
