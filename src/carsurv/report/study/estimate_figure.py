"""The figure of a study's estimators. Its `StudyResults` hold estimates.csv.

Bias and the model's standard error are drawn relative to the empirical one, so that hazard ratios
and times share a scale.
"""

import textwrap
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from carsurv.common.errors import shorten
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
from carsurv.report.study.results import StudyResults

_LINE = ["case", "parameters", "n", "theta", "test"]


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
    label = ", ".join([label, *results.member_of(row)])
    return label + (" ‡" if rows["failed"].any() else "")


def _page(results: StudyResults, rows: pd.DataFrame, step: float, remark: str) -> Figure:
    labels = [_line_label(results, each) for _, each in rows.groupby("line")]
    designs, top = results.axes["design"], rows["line"].min()
    figure = Figure(figsize=(WIDTH, 1.2 + step * len(labels)), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for ax, (heading, (value, error, hoped)) in zip(panels, _panels(rows).items(), strict=True):
        columns = rows["line"] - top, value, value - Z * error, value + Z * error
        for k, design in enumerate(designs):
            lines, middle, low, high = (each[rows["design"] == design] for each in columns)
            draw_intervals(ax, lines, middle, low, high, k, len(designs))
        frame_intervals(ax, len(labels), hoped)
        ax.set_xlabel(heading)
        ax.locator_params(axis="x", nbins=4)
    panels[0].set_yticks(range(len(labels)), [textwrap.fill(each, 50) for each in labels], size=7)
    names = [shorten(results.label("design", design), 32) for design in designs]
    add_legend(figure, names, 4)
    details = ", ".join([*results.constants(), f"{results.study.replicates:,} replicates"])
    details += "; bars are 95% Monte Carlo intervals."
    if rows["failed"].any():
        details += " ‡ Some replicates have no estimate; see the table."
    set_caption(figure, f"{results.file.title_of(results.name)}: estimates", f"{details} {remark}")
    return figure


def draw_estimates(results: StudyResults) -> Iterator[Figure]:
    """The figure's pages. Call it within `figure_style`."""
    keys = [*_LINE, results.member] if results.member else _LINE
    rows = results.summary.assign(line=results.summary.groupby(keys, sort=False).ngroup())
    step = max(0.24, 0.05 * min(len(results.axes["design"]), 12))
    pages = [on_page for _, on_page in rows.groupby(rows["line"] // int(TALLEST / step))]
    for on_page, remark in pages_to_draw(pages):
        yield _page(results, on_page, step, remark)
