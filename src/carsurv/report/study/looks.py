"""The tables and figures of a study's looks and bounds, from looks.csv and bounds.csv."""

import math
import textwrap
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from carsurv.common.errors import shorten
from carsurv.common.style import curve_style, series_style
from carsurv.common.text import rounded
from carsurv.decisions.hypotheses import BOUND_HEADINGS, bound_cells, look_back_text, percent_text
from carsurv.decisions.stopping import Level, bound_pvalue_text, bound_text
from carsurv.document.blocks import Entry, Rate, Table
from carsurv.report.study.drawing import (
    WIDTH,
    add_legend,
    pages_by_level,
    row_label,
    set_caption,
)
from carsurv.report.study.plan_words import a_few
from carsurv.report.study.rate_tables import (
    number_or_dash,
    row_headings,
    row_stubs,
    without_repeats,
)
from carsurv.report.study.results import NO_NU, StudyResults, failures_in
from carsurv.simulation.study.grid import COORDINATES

_MOST_ROWS = 1000
_CELLS_ON_PAGE, _ROW_HEIGHT = 4, 2.2
# More looks than this leave no room for their details, which the table has.
_MOST_LABELLED = 5
_PANELS_ON_PAGE, _BOUND_ROW_HEIGHT = 6, 2.0


def _measures(results: StudyResults, row: Any) -> dict[str, Entry]:
    hypothesis, has_bound = results.hypothesis_of(row), not math.isnan(row.bound)
    futility, last = hypothesis.futility, hypothesis.last_look(results.file.cases[row.case].looks)
    measures: dict[str, Entry] = {
        "Events": number_or_dash(row.mean_events, ",.0f"),
        "Patients": number_or_dash(row.mean_patients, ",.0f"),
        results.with_unit("Date"): number_or_dash(row.mean_time, ",.1f"),
        "Bound": bound_text(row.bound, row.alternative) if has_bound else "–",
        "as p": bound_pvalue_text(row.bound_p) if has_bound else "–",
        "as HR": number_or_dash(row.bound_hazard_ratio, ".3f"),
        "Efficacy": Rate(100 * row.efficacy, 100 * row.efficacy_mcse, "‡" if row.failed else ""),
    }
    if results.has_futility:
        rule = futility.text(row.look - 1, row.alternative) if futility and row.look <= last else ""
        measures["Futile if"] = rule or "–"
        measures["Futility"] = Rate(100 * row.futility, 100 * row.futility_mcse) if rule else "–"
    if results.has_hypotheses:
        measures["Trial ends"] = Rate(100 * row.trial_ends, 100 * row.trial_ends_mcse)
    return measures


def _failure_note(rows: pd.DataFrame) -> str:
    failures = dict.fromkeys(failure for text in rows["failures"] for failure in failures_in(text))
    reasons = [failure.reason for failure in failures]
    return (
        f"‡ Some trials have no statistic at this look: {'; or '.join(reasons)}. An interim look "
        "is then passed over, and its alpha is left for the next. Without the last look a trial "
        "has failed, and the percentages are of the others."
    )


def _table(results: StudyResults, level: Level) -> Table:
    every = results.at_level(level)
    rows, any_failed = list(every.head(_MOST_ROWS).itertuples()), every["failed"].any()
    headings, blocks = row_headings(results), []
    for stubs, looks in groupby(rows, partial(row_stubs, results)):
        block: list[list[Entry]] = []
        for row in looks:
            failed = [f"{row.failed:,}"] if any_failed else []
            block.append([*stubs, str(row.look), *_measures(results, row).values(), *failed])
        blocks.append(without_repeats(block, len(headings)))
    notes = [
        f"{results.monitoring_text(level)}; "
        f"{results.study.replicates:,} replicates. Efficacy and futility are the trials that stop "
        "there, in percent. Events, patients and dates are means over all trials, as if none had "
        "stopped. Each trial has its own bounds, whose means are shown as z, as a nominal p-value, "
        "and as the estimated hazard ratio (HR) that would about reach them."
    ]
    if results.has_margin:
        notes.append("For a test with a margin, efficacy is the rejection of that margin.")
    if "bounds" in results.file.details(results.name):
        notes.append(
            "A bound is that of the alpha held at the start; the table of bounds has the others. "
            + look_back_text(results.rule.look_back)
        )
    if results.has_hypotheses:
        notes.append(
            "Efficacy and futility are of one hypothesis, and its events are those of all the "
            "arms. The trial goes on while any can still be rejected."
        )
    elif results.comparison_column:
        notes.append(
            f"Each arm's comparison stops on its own, with {results.procedure}. Events and "
            "patients are those of all the arms, which go on as planned when one has stopped."
        )
    if any_failed:
        notes.append(_failure_note(every))
    if any(results.lacks_nu(row.design, row.test) for row in rows):
        notes.append(NO_NU)
    if len(every) > len(rows):
        notes.append(f"looks.csv has {len(every) - len(rows):,} more rows.")
    return Table(
        caption=f"{results.caption(level)}: looks",
        stubs=[*headings, "Look"],
        columns=[*_measures(results, rows[0]), *(["No statistic"] if any_failed else [])],
        blocks=blocks,
        notes=notes,
    )


def look_tables(results: StudyResults) -> list[Table]:
    return [_table(results, level) for level in results.levels]


def _tick(row: Any, in_full: bool) -> str:
    if not in_full or math.isnan(row.mean_events):
        return str(row.look)
    date = "" if math.isnan(row.mean_time) else f"\ndate {rounded(row.mean_time, ',.1f')}"
    events, patients = (rounded(mean, ",.0f") for mean in (row.mean_events, row.mean_patients))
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
        of_test = rows[rows["test"] == test]
        style = curve_style(k, len(results.tests), results.test_styles[test])
        bounds.plot(of_test["look"], sign * of_test["bound"], **style)
        stops.plot(of_test["look"], 100 * of_test["efficacy"].cumsum(), clip_on=False, **style)
        if results.has_futility:
            dotted: Any = style | {"linestyle": ":"}
            stops.plot(of_test["look"], 100 * of_test["futility"].cumsum(), clip_on=False, **dotted)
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
        names = results.labels(place, results.varying)
        title = ", ".join([*names, *results.comparison_of(row)])
        title += " ‡" if rows["failed"].any() else ""
        bounds.set_title(textwrap.fill(title, 58, max_lines=3), loc="left")
    names = [shorten(results.label("test", test), 36) for test in results.tests]
    add_legend(figure, names, 3, curves=[*results.test_styles.values()])
    details = f"{results.monitoring_text(level)}. "
    details += "Labels are of the first test."
    if results.has_hypotheses:
        details += " Bounds are at the alpha that a hypothesis starts with."
    if results.has_futility:
        details += " Dotted lines stop for futility, and the others for efficacy."
    if any(rows["failed"].any() for rows in cells):
        details += " ‡ Some looks have no statistic; see the table."
    set_caption(figure, f"{results.title}: looks", f"{details} {remark}")
    return figure


def draw_looks(results: StudyResults) -> Iterator[Figure]:
    """The figure's pages. Call it within `figure_style`."""
    keys = [*COORDINATES, *filter(None, [results.comparison_column])]

    def cells(rows: pd.DataFrame) -> list[pd.DataFrame]:
        return [of_cell for _, of_cell in rows.groupby(keys, sort=False)]

    return (_page(results, *page) for page in pages_by_level(results, _CELLS_ON_PAGE, cells))


def _bounds_table(results: StudyResults, level: Level) -> Table:
    every, headings, blocks = results.at_level(level), row_headings(results), []
    for stubs, rows in groupby(every.head(_MOST_ROWS).itertuples(), partial(row_stubs, results)):
        block: list[list[Entry]] = []
        for row in rows:
            none = ["–"] * len(BOUND_HEADINGS)
            block.append(
                [*stubs, *(bound_cells(row._asdict(), level[0]) if row.level > 0 else none)]
            )
        blocks.append(without_repeats(block, len(headings)))
    notes = [
        f"{results.monitoring_text(level)}. These are the "
        "bounds of a trial with the replicates' mean events and correlations, at each level that a "
        "hypothesis may come to hold: as z, as a nominal p-value, and as the estimated hazard "
        "ratio (HR) that would about reach them."
    ]
    if len(every) > _MOST_ROWS:
        notes.append(f"bounds.csv has {len(every) - _MOST_ROWS:,} more rows.")
    caption = f"{results.caption(level)}: bounds at each level"
    return Table(caption, headings, [*BOUND_HEADINGS], blocks, notes=notes)


def bound_tables(results: StudyResults) -> list[Table]:
    return [_bounds_table(results, level) for level in results.levels]


def _bounds_page(
    results: StudyResults, level: Level, panels: list[pd.DataFrame], remark: str
) -> Figure:
    lines, sign = (len(panels) + 1) // 2, -1 if level[0] == "less" else 1
    figure = Figure(figsize=(WIDTH, 0.3 + _BOUND_ROW_HEIGHT * lines), layout="constrained")
    for position, rows in enumerate(panels, 1):
        ax, row = figure.add_subplot(lines, 2, position), next(rows.itertuples())
        for k, (held, at_level) in enumerate(a_few(list(rows.groupby("level")))):
            label = f"Alpha {percent_text(held)}"
            ax.plot(
                100 * at_level["share_of_events"],
                sign * at_level["bound"],
                label=label,
                **series_style(k),
            )
        title = ", ".join([row_label(results, row, results.varying), *results.comparison_of(row)])
        ax.set_title(textwrap.fill(title, 58, max_lines=3), loc="left")
        bound = "|z|" if level[0] == "two-sided" else "z"
        ax.set(xlabel="Share of its planned events (%)", ylabel=f"Bound, {bound}", xlim=(0, 104))
        ax.grid(axis="y")
        if ax.lines:
            ax.legend(fontsize=7)
    details = f"{results.monitoring_text(level)}. "
    details += "The table has every test and level."
    set_caption(figure, f"{results.title}: bounds", f"{details} {remark}")
    return figure


def draw_bounds(results: StudyResults) -> Iterator[Figure]:
    """The figure's pages, for each cell's first test. Call it within `figure_style`."""

    def panels(rows: pd.DataFrame) -> list[pd.DataFrame]:
        groups = rows.groupby([*COORDINATES, results.comparison_column], sort=False)
        return [own[own["test"] == own["test"].iloc[0]] for _, own in groups]

    return (
        _bounds_page(results, *page) for page in pages_by_level(results, _PANELS_ON_PAGE, panels)
    )
