"""Importing this gives kpfcp's own `pipelines` package."""

from kpfcp_core.launcher import load_package

load_package(__name__)
