"""The figure of a study's looks: bounds and chances of stopping. Its results hold looks.csv."""

import math
import textwrap
from collections.abc import Iterator
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from carsurv.common.errors import shorten
from carsurv.common.style import curve_style
from carsurv.common.text import rounded
from carsurv.decisions.stopping import Level, bound_pvalue_text
from carsurv.report.study.drawing import WIDTH, add_legend, in_pages, pages_to_draw, set_caption
from carsurv.report.study.results import StudyResults
from carsurv.study.cells import COORDINATES

_CELLS_ON_PAGE, _ROW_HEIGHT = 4, 2.2
# More looks than this leave no room for their details, which the table has.
_MOST_LABELLED = 5


def _tick(row: Any, in_full: bool) -> str:
    if not in_full or math.isnan(row.mean_events):
        return str(row.look)
    date = "" if math.isnan(row.mean_time) else f"\ndate {rounded(row.mean_time, ',.1f')}"
    events, patients = (rounded(each, ",.0f") for each in (row.mean_events, row.mean_patients))
    return f"{events} events\n{patients} patients{date}"


def _label_bounds(ax: Axes, rows: pd.DataFrame, sign: int) -> None:
    for row in rows.dropna(subset="bound").itertuples():
        ratio = "" if math.isnan(row.bound_hazard_ratio) else f"\nHR {row.bound_hazard_ratio:.3f}"
        text = f"p {bound_pvalue_text(row.bound_p)}{ratio}"
        point = row.look, sign * row.bound
        ax.annotate(text, point, (6 * sign, 6), textcoords="offset points", size=6, ha="center")


def _draw_cell(results: StudyResults, rows: pd.DataFrame, bounds: Axes, stops: Axes) -> None:
    side = rows["alternative"].iloc[0]
    sign = -1 if side == "less" else 1
    first = rows[rows["test"] == rows["test"].iloc[0]]
    in_full = len(first) <= _MOST_LABELLED
    for k, test in enumerate(results.axes["test"]):
        its, style = rows[rows["test"] == test], curve_style(k, len(results.tests))
        bounds.plot(its["look"], sign * its["bound"], **style)
        stops.plot(its["look"], 100 * its["efficacy"].cumsum(), clip_on=False, **style)
        if results.has_futility:
            dotted: Any = style | {"linestyle": ":"}
            stops.plot(its["look"], 100 * its["futility"].cumsum(), clip_on=False, **dotted)
    if in_full:
        _label_bounds(bounds, first, sign)
    bounds.set_ylabel("Efficacy bound, " + ("|z|" if side == "two-sided" else "z"))
    bounds.margins(y=0.35)
    stops.set(
        ylabel=f"{'Decided' if results.has_hypotheses else 'Stopped'} so far (%)", ylim=(0, None)
    )
    for ax in (bounds, stops):
        ticks = [_tick(row, in_full) for row in first.itertuples()]
        ax.set_xticks(first["look"], ticks, size=7 if len(first) < 5 else 5.5)
        ax.set(xlim=(0.6, len(first) + 0.4), xlabel="" if in_full else "Look")
        ax.grid(axis="y")


def _page(results: StudyResults, level: Level, cells: list[pd.DataFrame], remark: str) -> Figure:
    figure = Figure(figsize=(WIDTH, 0.6 + _ROW_HEIGHT * len(cells)), layout="constrained")
    for rows, (bounds, stops) in zip(
        cells, figure.subplots(len(cells), 2, squeeze=False), strict=True
    ):
        _draw_cell(results, rows, bounds, stops)
        place = results.place_of(row := next(rows.itertuples()))
        names = [results.label(axis, place[axis]) for axis in results.varying]
        title = ", ".join([*names, *results.member_of(row)])
        title += " ‡" if rows["failed"].any() else ""
        bounds.set_title(textwrap.fill(title, 58, max_lines=3), loc="left")
    add_legend(
        figure, [shorten(results.label("test", t), 36) for t in results.tests], 3, curves=True
    )
    details = f"{results.monitoring_text(level)}. "
    details += "Labels are of the first test."
    if results.has_hypotheses:
        details += " Bounds are at the alpha that a hypothesis starts with."
    if results.has_futility:
        details += " Dotted lines stop for futility, and the others for efficacy."
    if any(rows["failed"].any() for rows in cells):
        details += " ‡ Some looks have no statistic; see the table."
    set_caption(figure, f"{results.file.title_of(results.name)}: looks", f"{details} {remark}")
    return figure


def draw_looks(results: StudyResults) -> Iterator[Figure]:
    """The figure's pages. Call it within `figure_style`."""
    keys = [*COORDINATES, results.member] if results.member else [*COORDINATES]
    pages = []
    for level in results.levels:
        cells = [rows for _, rows in results.at_level(level).groupby(keys, sort=False)]
        pages += [(level, page) for page in in_pages(cells, _CELLS_ON_PAGE)]
    for (level, on_page), remark in pages_to_draw(pages):
        yield _page(results, level, on_page, remark)
