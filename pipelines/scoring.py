"""`--score`: what it adds to a job, and what it says of a single file."""

from __future__ import annotations

from dataclasses import replace

from kpfcp_core.acoustics.estimates import surveyor_digest
from kpfcp_core.metrics.blind.opinion import has_dnsmos
from pipelines.report.measures import MEASURES
from pipelines.running.job import Job
from schemas.measures import QUALITY
from transforms.steps.assess import Compare
from transforms.steps.measure_rows import quality_row
from transforms.utterance import Assessed


def comparison() -> Compare:
    return Compare(dnsmos=has_dnsmos())


def scored(job: Job) -> Job:
    step = comparison()
    settings = {"surveyor": surveyor_digest(), "dnsmos": step.dnsmos}
    return replace(
        job,
        steps=(*job.steps, step),
        schemas=job.schemas | {"quality": QUALITY},
        settings=job.settings | {"score": settings},
    )


def describe(assessed: Assessed, method: str, rate: int, gain_db: float) -> str:
    row, lines = quality_row(assessed, method, rate, gain_db), []
    for name in ("est_t60_s", "est_c50_db", "est_snr_db", "srmr", "dnsmos"):
        if f"{name}_before" in row:
            before, after = (MEASURES[name].text(row[f"{name}_{x}"]) for x in ("before", "after"))
            lines.append(f"{MEASURES[name].title}: {before} -> {after}")
    lost = MEASURES["speech_lost_db"]
    lines.append(f"{lost.title}: {lost.text(row.get('speech_lost_db'))}")
    return "\n".join(lines + ([row["reason"]] if row["reason"] else []))
