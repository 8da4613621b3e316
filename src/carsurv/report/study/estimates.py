"""The table and the figure of a study's estimators. Their results hold estimates.csv.

Bias and the model's standard error are drawn relative to the empirical one, so that hazard ratios
and times share a scale.
"""

import math
import textwrap
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from carsurv.common.errors import shorten
from carsurv.document.blocks import Entry, Table
from carsurv.report.study.drawing import (
    TALLEST,
    WIDTH,
    Z,
    add_legend,
    draw_intervals,
    frame_intervals,
    pages_to_draw,
    row_label,
    set_caption,
)
from carsurv.report.study.rate_tables import row_headings, row_stubs, with_error, without_repeats
from carsurv.report.study.results import NO_NU, StudyResults, level_text

_MEASURES = {
    "truth": "Truth",
    "bias": "Bias",
    "empirical_se": "Empirical SE",
    "model_se": "Model SE",
}
_LINE = ["case", "parameters", "n", "theta", "test"]


def _digits(estimates: pd.DataFrame) -> dict[str, int]:
    """For each estimand, enough for three digits of a standard error, whatever the unit of time."""
    smallest = estimates["model_se"].groupby(estimates["estimand"]).min()
    return {
        estimand: max(0, 2 - math.floor(math.log10(error))) if error > 0 else 3
        for estimand, error in smallest.items()
    }


def _measures(row: Any, digits: int) -> list[Entry]:
    numbers = [
        (getattr(row, measure), getattr(row, f"{measure}_mcse"), digits) for measure in _MEASURES
    ]
    numbers.append((100 * row.coverage, 100 * row.coverage_mcse, 1))
    if hasattr(row, "corrected_median"):
        numbers.append((row.corrected_median - row.truth, row.corrected_median_mcse, digits))
        numbers.append((100 * row.corrected_coverage, 100 * row.corrected_coverage_mcse, 1))
    estimand = row.estimand.replace("hazard ratio", "HR").removesuffix(" difference")
    return [estimand, *(with_error(*number) for number in numbers)]


def estimate_table(results: StudyResults) -> Table:
    rows, digits = list(results.summary.itertuples()), _digits(results.summary)
    any_failed, fixed = any(row.failed for row in rows), results.fixed

    def entries(row: Any) -> list[Entry]:
        failed = [f"{row.failed:,}"] if any_failed else []
        return [*row_stubs(results, row), *_measures(row, digits[row.estimand]), *failed]

    stubs = len(results.headings(results.varying))
    cells = groupby(map(entries, rows), lambda row: row[:stubs])
    notes = [
        f"{', '.join([*fixed, f'{results.study.replicates:,} replicates'])}; Monte Carlo standard "
        "errors in brackets. HR is the hazard ratio, and the other effects are treated minus "
        "control. The truth is the estimate in a very large trial with the same follow-up, the "
        "model SE the root mean square of the estimated ones, and coverage that of 95% intervals, "
        "in percent."
    ]
    corrected = ["Median bias, corrected", "Coverage, corrected"] * (
        "corrected_median" in results.summary
    )
    if corrected:
        notes.append(
            "Each estimate is from the look at which its trial ends. Only the corrected ones allow "
            "for the stopping, by the stage-wise ordering. The truth is the last look's, and tests "
            f"are {level_text(results.levels[0])}."
        )
    if any_failed:
        notes.append("A replicate with no finite estimate has failed, and is in no other column.")
    if any(results.lacks_nu(row.design, row.test) for row in rows):
        notes.append(NO_NU)
    return Table(
        caption=f"{results.title}: estimates",
        stubs=[*row_headings(results), "Effect"],
        columns=[*_MEASURES.values(), "Coverage", *corrected, *(["Failed"] if any_failed else [])],
        blocks=[without_repeats(list(block), stubs) for _, block in cells],
        notes=notes,
    )


def _panels(rows: pd.DataFrame) -> dict[str, tuple[pd.Series, pd.Series, float]]:
    """By heading: the values, their Monte Carlo errors, and the value to hope for."""
    spread = rows["empirical_se"]
    ratio = rows["model_se"] / spread
    error = np.hypot(rows["model_se_mcse"] / rows["model_se"], rows["empirical_se_mcse"] / spread)
    return {
        "Bias / empirical SE": (rows["bias"] / spread, rows["bias_mcse"] / spread, 0),
        "Model SE / empirical SE": (ratio, ratio * error, 1),
        "Coverage (%)": (100 * rows["coverage"], 100 * rows["coverage_mcse"], 95),
    }


def _line_label(results: StudyResults, rows: pd.DataFrame) -> str:
    row = next(rows.itertuples())
    label = row_label(results, row, [axis for axis in results.varying if axis != "design"])
    label = ", ".join([label, *results.comparison_of(row)])
    return label + (" ‡" if rows["failed"].any() else "")


def _page(results: StudyResults, rows: pd.DataFrame, step: float, remark: str) -> Figure:
    labels = [_line_label(results, line_rows) for _, line_rows in rows.groupby("line")]
    designs, top = results.axes["design"], rows["line"].min()
    figure = Figure(figsize=(WIDTH, 1.2 + step * len(labels)), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for ax, (heading, (value, error, hoped)) in zip(panels, _panels(rows).items(), strict=True):
        columns = rows["line"] - top, value, value - Z * error, value + Z * error
        for k, design in enumerate(designs):
            lines, middle, low, high = (column[rows["design"] == design] for column in columns)
            draw_intervals(ax, lines, middle, low, high, k, len(designs))
        frame_intervals(ax, len(labels), hoped)
        ax.set_xlabel(heading)
        ax.locator_params(axis="x", nbins=4)
    panels[0].set_yticks(range(len(labels)), [textwrap.fill(label, 50) for label in labels], size=7)
    names = [shorten(results.label("design", design), 32) for design in designs]
    add_legend(figure, names, 4)
    details = ", ".join(
        [*results.fixed_among(["n", "theta"]), f"{results.study.replicates:,} replicates"]
    )
    details += "; bars are 95% Monte Carlo intervals."
    if rows["failed"].any():
        details += " ‡ Some replicates have no estimate; see the table."
    set_caption(figure, f"{results.title}: estimates", f"{details} {remark}")
    return figure


def draw_estimates(results: StudyResults) -> Iterator[Figure]:
    """The figure's pages. Call it within `figure_style`."""
    keys = [*_LINE, results.comparison_column] if results.comparison_column else _LINE
    rows = results.summary.assign(line=results.summary.groupby(keys, sort=False).ngroup())
    step = max(0.24, 0.05 * min(len(results.axes["design"]), 12))
    pages = [on_page for _, on_page in rows.groupby(rows["line"] // int(TALLEST / step))]
    for on_page, remark in pages_to_draw(pages):
        yield _page(results, on_page, step, remark)
