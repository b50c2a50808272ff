"""Tells which task of a job array this process is. It imports nothing heavy."""

from __future__ import annotations

import os
from typing import NamedTuple

from kpfcp_core.errors import InputError

_SLURM_VARIABLES = [f"SLURM_ARRAY_TASK_{name}" for name in ("ID", "MIN", "MAX", "COUNT")]
_ADVICE = "say which share is this task's with --task I/N, where I counts from 0"


class ArrayTask(NamedTuple):
    """A task has a `number`, from 0, among the `total` tasks of its array."""

    number: int
    total: int

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"

    @classmethod
    def parse(cls, text: str) -> ArrayTask:
        number, _, total = text.partition("/")
        if not (number.isdecimal() and total.isdecimal() and int(number) < int(total)):
            raise InputError(f"--task must be I/N, with I from 0 to N - 1; got {text!r}")
        return cls(int(number), int(total))

    @classmethod
    def from_environment(cls) -> ArrayTask:
        """Read Slurm's variables. Outside an array, this is the only task."""
        if not os.environ.get(_SLURM_VARIABLES[0]):
            return cls(0, 1)
        for name in _SLURM_VARIABLES:
            if not os.environ.get(name, "").isdecimal():
                raise InputError(f"{name} is not set to a number: {_ADVICE}")
        index, first, last, total = (int(os.environ[name]) for name in _SLURM_VARIABLES)
        if last - first + 1 != total or not first <= index <= last:
            raise InputError(f"this array of {total}, from {first} to {last}, has gaps: {_ADVICE}")
        if first > 1:  # most likely it repeats a part of another array, whose size is unknown
            raise InputError(f"this array starts at {first}, and not at 0 or 1: {_ADVICE}")
        return cls(index - first, total)
