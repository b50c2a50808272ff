"""Tells a user who named no method that another one sounds better on files."""

import click

from kpfcp_core.methods.registry import find_better_method
from transforms.steps.method_set import MethodSet


def suggest_better_method(default: MethodSet) -> None:
    name = default.names[0]
    if better := find_better_method(name, default.parsed_weights, default.settings, default.drying):
        click.echo(f"Note: --method {better} sounds better than the default, {name}.", err=True)
