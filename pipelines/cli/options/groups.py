"""Hands several options to a command as one typed value."""

import functools
from collections.abc import Callable
from typing import Any

import click
from click.core import ParameterSource

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class OptionGroup:
    """A decorator that adds options to a command, whose parameter `name` gets `build(**values)`.

    `also_takes` names options that the command declares itself, but that `build` gets.
    """

    def __init__(
        self,
        name: str,
        build: Callable[..., object],
        *options: Decorator,
        also_takes: tuple[str, ...] = (),
    ) -> None:
        self._name, self._build, self._options = name, build, options
        collector = click.Command(name)
        for option in options:
            option(collector)
        self._keys = [*also_takes, *(str(parameter.name) for parameter in collector.params)]

    def __call__(self, command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def call(**values: object) -> Any:
            built = self._build(**{key: values.pop(key) for key in self._keys})
            return command(**values, **{self._name: built})

        decorated: Callable[..., Any] = call
        for option in reversed(self._options):
            decorated = option(decorated)
        return decorated

    def is_used(self) -> bool:
        """Tell whether the command line names any of these options."""
        get_source = click.get_current_context().get_parameter_source
        return any(get_source(key) != ParameterSource.DEFAULT for key in self._keys)
