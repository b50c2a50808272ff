"""The element that passes from step to step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from kpfcp_core.arrays import Samples
from kpfcp_core.errors import InputError
from schemas.records import Failure
from transforms.storage import StorageError, describe


@dataclass(frozen=True, eq=False)
class Utterance:
    """One recording, and what the steps so far have made of it.

    Attributes:
        audio: (samples,) or (samples, channels).
        reference: the direct path, shaped like `audio`.
        columns: the simulated conditions, and anything of yours.
        outputs: by method, shaped like `audio`.
        scores: by method, then by the name of the column in `scores/`.
        failure: has a `stage` and a `reason`. Later steps pass a failed utterance along.
    """

    id: str
    audio: Samples | None = None
    sample_rate: int = 0
    reference: Samples | None = None
    source: str = ""
    columns: dict[str, Any] = field(default_factory=dict)
    outputs: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, dict[str, Any]] = field(default_factory=dict)
    failure: Failure | None = None
    _notes: dict[str, Any] = field(default_factory=dict, repr=False)

    def _note(self, **notes: Any) -> Utterance:
        """Add what only the project's own later steps read."""
        return replace(self, _notes=self._notes | notes)


class Step:
    """A stage of a job. Calling it turns a bad input into a failure, and passes failures along."""

    stage: ClassVar[str]
    label: ClassVar[str]

    def __call__(self, utterance: Utterance) -> Utterance:
        return guard(self.stage, self.apply, utterance)

    def warm_up(self) -> None:
        """Load what the step needs, so that a fault in that stops the job and blames no input."""

    def apply(self, utterance: Utterance) -> Utterance:
        raise NotImplementedError


def guard(stage: str, action: Callable[[Utterance], Utterance], utterance: Utterance) -> Utterance:
    if utterance.failure:
        return utterance
    try:
        return action(utterance)
    except StorageError:
        raise
    except OSError as error:  # reading reports its own; this is a full or broken temporary folder
        raise StorageError(f"cannot write a temporary file: {describe(error)}") from error
    except Exception as error:
        reason = str(error) if isinstance(error, InputError) else repr(error)
        return failed(utterance, stage, reason)


def failed(utterance: Utterance, stage: str, reason: str) -> Utterance:
    failure = Failure(utterance.id, printable(utterance.source), stage, printable(reason))
    return Utterance(utterance.id, source=utterance.source, failure=failure)


def printable(text: str) -> str:
    """A file name need not be UTF-8, but Parquet's strings must."""
    return text.encode(errors="backslashreplace").decode()
