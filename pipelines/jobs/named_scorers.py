"""Builds the scorers that `--asr` and `--scorer` name, and what `_run.json` records of them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import soundfile

from kpfcp_core.errors import InputError
from kpfcp_core.launcher import INSTALL_FOLDER
from kpfcp_core.metrics import SCORERS
from kpfcp_core.metrics.asr.scorer import (
    ASR_SCORER,
    ERROR_COLUMNS,
    HEARD_COLUMNS,
    AsrModel,
    make_asr_scorer,
)
from kpfcp_core.metrics.scorer import Scorers, list_columns
from kpfcp_core.metrics.user_scorer import find_columns, make_user_scorer
from kpfcp_core.user_code import UserCode
from pipelines.job_options import ScoreOptions
from schemas.measures import make_quality_schema
from schemas.tables import METHOD_SETTINGS
from transforms.corpora.manifests.columns import TEXT_COLUMNS

_TRIAL_SPEECH = INSTALL_FOLDER / "pipelines" / "demo_clips" / "hall.flac"


class NamedScorers(NamedTuple):
    """The record joins the setting `score`, so a resume with another model or scorer is refused."""

    scorers: Scorers
    record: dict[str, Any]


def open_named_scorers(
    score: ScoreOptions, device: str, surveyor: bytes | None = None, columns: Iterable[str] = ()
) -> NamedScorers:
    """Load each one now, so that a fault stops the job before any work.

    Args:
        columns: the input's own, among which there may be a transcript.
    """
    named, taken = NamedScorers({}, {}), _list_own_columns()
    for name in score.scorers:
        code = UserCode.open(name)
        names = find_columns(code, *soundfile.read(_TRIAL_SPEECH, dtype="float32"))
        for column in names:
            if column.lower() in taken:
                raise InputError(f"{name} gives the column {column}, which is taken: rename it")
            taken.add(column.lower())
        named.scorers[name] = make_user_scorer(code, names, device)
        entry = {"fingerprint": code.fingerprint, "columns": names}
        named.record.setdefault("user_scorers", {})[name] = entry
    if score.asr is not None:
        model = AsrModel.open(score.asr, score.language, device)
        has_text = any(name.lower() in TEXT_COLUMNS for name in columns)
        named.scorers[ASR_SCORER] = make_asr_scorer(model, surveyor, with_errors=has_text)
        named.record["asr"] = {
            "model": model.name,
            "language": model.language,
            "fingerprint": model.fingerprint,
        }
    return named


def _list_own_columns() -> set[str]:
    """List the names that `quality` or its report may use, in this dataset or in another."""
    scores = [*list_columns(SCORERS), *HEARD_COLUMNS, *ERROR_COLUMNS]
    names = {x.name + when for x in scores for when in ("", "_before", "_after")}
    return names | {*make_quality_schema([], []).names, *METHOD_SETTINGS.names}
