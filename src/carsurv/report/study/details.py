"""A study's further results: each arm's or hypothesis's rate, and how all of them are shown."""

import textwrap
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from carsurv.common.errors import shorten
from carsurv.decisions.stopping import Level
from carsurv.document.blocks import Table
from carsurv.report.study.balance import balance_tables, draw_balance
from carsurv.report.study.drawing import (
    TALLEST,
    WIDTH,
    add_legend,
    draw_intervals,
    frame_intervals,
    pages_by_level,
    row_label,
    set_caption,
    wilson_rates,
)
from carsurv.report.study.estimates import draw_estimates, estimate_table
from carsurv.report.study.looks import bound_tables, draw_bounds, draw_looks, look_tables
from carsurv.report.study.rate_tables import comparison_headings, comparison_table
from carsurv.report.study.results import StudyResults, level_text
from carsurv.simulation.study.model import Detail


def comparison_tables(rates: StudyResults, comparisons: StudyResults) -> list[Table]:
    return [comparison_table(rates, comparisons, level) for level in rates.levels]


def _line_label(rates: StudyResults, row: Any) -> str:
    return textwrap.fill(row_label(rates, row, rates.varying) + (" ‡" if row.failed else ""), 70)


def _page(
    rates: StudyResults, comparisons: StudyResults, level: Level, rows: list[Any], remark: str
) -> Figure:
    names, height = ["Any", *comparison_headings(comparisons)], _line_height(comparisons)
    figure = Figure(figsize=(WIDTH, 1.2 + height * len(rows)), layout="constrained")
    ax, by_comparison = figure.subplots(), [comparisons.comparisons_of(row) for row in rows]
    series = [[by_key.get(key) for by_key in by_comparison] for key in comparisons.compared]
    for k, series_rows in enumerate([rows, *series]):
        draw_intervals(ax, np.arange(len(rows)), *wilson_rates(series_rows), k, len(names))
    frame_intervals(ax, len(rows), 100 * level[1])
    ax.set_yticks(range(len(rows)), [_line_label(rates, row) for row in rows], size=7)
    ax.set(xlabel="Rejections (%)", xlim=(0, None))
    add_legend(figure, [shorten(name, 30) for name in names], 4 if rates.has_hypotheses else 8)
    details = f"{'; '.join([*rates.fixed, level_text(level)])}, with {rates.procedure}; "
    details += f"{rates.study.replicates:,} replicates; bars are 95% Monte Carlo intervals."
    if any(row.failed for row in rows):
        details += " ‡ Some replicates failed; see the table."
    kind = "hypotheses" if rates.has_hypotheses else "comparisons"
    set_caption(figure, f"{rates.title}: {kind}", f"{details} {remark}")
    return figure


def _line_height(comparisons: StudyResults) -> float:
    return max(0.26, 0.06 * (1 + len(comparisons.compared)))


def draw_comparisons(rates: StudyResults, comparisons: StudyResults) -> Iterator[Figure]:
    """The figure's pages. Call it within `figure_style`."""
    size = int(TALLEST / _line_height(comparisons))
    pages = pages_by_level(rates, size, lambda rows: list(rows.itertuples()))
    return (_page(rates, comparisons, *page) for page in pages)


class Presentation(NamedTuple):
    """The two functions take the study's summary, and then the detail's own file."""

    heading: str
    tables: Callable[[StudyResults, StudyResults], list[Table]]
    draw: Callable[[StudyResults, StudyResults], Iterator[Figure]]


PRESENTATIONS: dict[Detail, Presentation] = {
    "comparisons": Presentation("Comparisons", comparison_tables, draw_comparisons),
    "hypotheses": Presentation("Hypotheses", comparison_tables, draw_comparisons),
    "bounds": Presentation(
        "Bounds at each level",
        lambda _, bounds: bound_tables(bounds),
        lambda _, bounds: draw_bounds(bounds),
    ),
    "looks": Presentation(
        "Interim analyses", lambda _, looks: look_tables(looks), lambda _, looks: draw_looks(looks)
    ),
    "estimates": Presentation(
        "Estimates",
        lambda _, estimates: [estimate_table(estimates)],
        lambda _, estimates: draw_estimates(estimates),
    ),
    "balance": Presentation("Balance", balance_tables, draw_balance),
}
