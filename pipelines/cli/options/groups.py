"""Options that reach a command as one typed value."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def group(name: str, build: Callable[..., object], *options: Decorator) -> Decorator:
    """Add `options` to a command, whose parameter `name` gets what `build` makes of them.

    `build` has one parameter for each option, under the name that click gives it.
    """
    taken = inspect.signature(build).parameters

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def call(**values: object) -> Any:
            built = build(**{key: values.pop(key) for key in taken})
            return command(**values, **{name: built})

        decorated: Callable[..., Any] = call
        for option in reversed(options):
            decorated = option(decorated)
        return decorated

    return decorate
