"""Holds the torch layers that more than one network uses."""
