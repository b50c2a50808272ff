"""Importing this gives kpfcp's own `schemas` package."""

from kpfcp_core.launcher import load_package

load_package(__name__)
