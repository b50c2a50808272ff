"""The table that compares a scored job's methods, for the terminal and the page."""

from kpfcp_core.array_types import RealArray
from kpfcp_core.metrics.confidence import format_margin
from kpfcp_core.metrics.scorer import Column
from pipelines.report.measures import Measures, compute_percentiles
from pipelines.report.scores import compute_mean


def tabulate_methods(measures: Measures) -> list[list[str]]:
    """Return a row of headings, a row for the input, and a row for each method."""
    columns = [x for x in measures.columns.values() if not x.minor and measures.has(x.name)]
    ranked = [x for x in columns if x.name == measures.ranking_column]
    headings = [x.label for x in columns]
    headings += [f"{kind} {x.title}" for x in ranked for kind in ("Mean", "Gain in")]
    rows = [["Medians", *headings, "Perhaps harmed"]]
    before = [_format_median(x, measures.before) for x in columns]
    before += [cell for x in ranked for cell in (format_mean(measures, measures.before), "")]
    rows.append(["the input", *before, ""])
    for method in measures.afters:
        own = measures.select(method)
        cells = [_format_median(x, own.after) for x in columns]
        cells += [format_mean(own, own.after), format_gain(own)] if ranked else []
        rows.append([method, *cells, f"{own.harmed.sum():,} of {len(own):,}"])
    return rows


def format_mean(measures: Measures, side: dict[str, RealArray]) -> str:
    """Format the mean, before or after, of the column by which outputs are ranked."""
    mean = compute_mean(side[measures.ranking_column], measures.sources)
    return measures.columns[measures.ranking_column].format(mean and mean.value)


def format_gain(measures: Measures) -> str:
    """Format the mean change in that column, with its 95% confidence interval."""
    digits = measures.columns[measures.ranking_column].digits
    if not (
        gain := compute_mean(measures.compute_change(measures.ranking_column), measures.sources)
    ):
        return "-"
    return f"{gain.value:+.{digits}f}" + (
        "" if gain.margin is None else f" {format_margin(gain.margin, digits)}"
    )


def _format_median(column: Column, side: dict[str, RealArray]) -> str:
    if column.name not in side:
        return ""
    return column.format(compute_percentiles(side[column.name], (50,))[0], unit=False)
