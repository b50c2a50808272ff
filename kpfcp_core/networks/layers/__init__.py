"""Layers in torch that more than one network uses."""
