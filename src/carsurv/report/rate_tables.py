"""Laying out any grid of rejection rates as a table, in the paper's manner where it fits."""

from collections.abc import Callable
from itertools import groupby, product
from typing import Any

import pandas as pd

from carsurv.common.settings import number_text
from carsurv.inference.result import Failure
from carsurv.report.results import NO_NU, Axes, Level, StudyResults, level_text
from carsurv.report.table import Entry, Rate, Table, side_of_level, symbol_of

_MOST_COLUMNS = 15
_MOST_FAILURE_ROWS = 200
STUBS = {"scenario": "Case", "design": "Design", "n": "n", "theta": "θ"}


def _layout(axes: Axes) -> tuple[list[str], str | None]:
    """The axes that name the rows, and the one that groups the columns."""
    sizes = {axis: len(values) for axis, values in axes.items()}
    wanted = "n" if sizes["theta"] == 1 and sizes["n"] <= 2 else "design"
    group = wanted if 1 < sizes[wanted] <= _MOST_COLUMNS / sizes["test"] else None
    rows = [a for a in STUBS if a != group and (sizes[a] > 1 or a in ("scenario", "design"))]
    return rows, group


def _rate(results: StudyResults, row: Any) -> Entry:
    if row is None:
        return "–"
    marks = ("†" if results.lacks_nu(row.design, row.test) else "") + ("‡" if row.failed else "")
    runs = row.replicates - row.failed if row.theta == 0 else 0
    return Rate(100 * row.rate, 100 * row.mcse, marks, side_of_level(row.rate, runs, row.alpha))


def subscript_notes(results: StudyResults) -> list[str]:
    keys = [f"{test.subscript}, {test.label}" for test in results.tests.values() if test.subscript]
    return [f"Subscripts: {'; '.join(keys)}."] if keys else []


def _notes(results: StudyResults, level: Level, entries: list[Entry]) -> list[str]:
    study, rates = results.study, [entry for entry in entries if isinstance(entry, Rate)]
    runs = f"{study.replicates:,} replicates"
    if results.resamples:
        runs += f" with {study.resamples:,} resamples"
    largest = max((rate.error for rate in rates if rate.error > 0), default=0)
    notes = [
        f"Rejections in percent, {', '.join([level_text(level), *results.constants()])}; {runs}. "
        f"The largest Monte Carlo standard error is {largest:.2f} points.",
        *subscript_notes(results),
    ]
    if any("†" in rate.marks for rate in rates):
        notes.append(NO_NU)
    if any("‡" in rate.marks for rate in rates):
        notes.append("‡ Some replicates failed. The rate is a share of the others.")
    return notes


def grid_table(results: StudyResults, axes: Axes, entry: Callable[..., Entry]) -> Table:
    """A table with no caption or notes yet. `entry` takes a value of each axis, by its name."""
    row_axes, group = _layout(axes)
    fixed = {axis: values[0] for axis, values in axes.items()}
    across = [{group: value} for value in axes[group]] if group else [{}]

    def stub(axis: str, value: Any) -> str:
        return number_text(value) if axis in ("n", "theta") else results.label(axis, value)

    outer: Callable[[tuple[Any, ...]], Any] = lambda key: key[:-1]  # noqa: E731
    blocks = []
    for _, keys in groupby(product(*(axes[axis] for axis in row_axes)), outer):
        block: list[list[Entry]] = []
        for key in keys:
            place = dict(zip(row_axes, key, strict=True))
            row: list[Entry] = [stub(*pair) for pair in place.items()]
            if block:
                row[:-1] = [""] * (len(row) - 1)
            for part, test in product(across, axes["test"]):
                row.append(entry(**fixed | place | part | {"test": test}))
            block.append(row)
        blocks.append(block)
    return Table(
        caption="",
        stubs=[STUBS[axis] for axis in row_axes],
        columns=[symbol_of(results.tests[test]) for test in axes["test"]],
        blocks=blocks,
        groups=[results.label(group, value) for value in axes[group]] if group else [],
    )


def rate_table(results: StudyResults, level: Level) -> Table:
    table = grid_table(results, results.axes, lambda **at: _rate(results, results.row(level, **at)))
    title = results.file.title_of(results.name)
    table.caption = title if len(results.levels) == 1 else f"{title}, {level_text(level)}"
    table.notes = _notes(results, level, table.entries)
    return table


def failure_table(results: StudyResults) -> Table | None:
    """The failed replicates and their reasons, if there are any."""
    failed = results.summary[results.summary["failed"] > 0]
    cell = ["case", "parameters", "design", "n", "theta", "failures"]
    labels = results.scenario_labels
    rows: list[list[Entry]] = []
    for (case, parameters, design, n, theta, failures), alike in failed.groupby(cell, sort=False):
        named = [results.tests[name] for name in alike["test"]]
        tests = dict.fromkeys(test.subscript or test.label for test in named)
        for name, count in (each.split("=") for each in failures.split(";")):
            where = [labels[case, parameters], results.file.design_label(design), str(n)]
            cause = [", ".join(tests), Failure[name.upper()].reason, f"{int(count):,}"]
            rows.append([*where, number_text(theta), *cause])
    if not rows:
        return None
    rest = len(rows) - _MOST_FAILURE_ROWS
    return Table(
        caption=f"Failed replicates, of {results.study.replicates:,} in each cell",
        stubs=[*STUBS.values(), "Tests", "Reason"],
        columns=["Failed"],
        blocks=[rows[:_MOST_FAILURE_ROWS]],
        notes=[f"summary.csv has {rest:,} more."] if rest > 0 else [],
    )


def study_tables(results: StudyResults) -> list[Table]:
    tables = [rate_table(results, level) for level in results.levels]
    return [*tables, failures] if (failures := failure_table(results)) else tables


def imbalance_table(title: str, design: str, summary: pd.DataFrame) -> Table:
    """var D(z) and var D(z) / n, with a column for each stratum if there are few."""
    factors = list(summary.columns[1:-3])
    strata = summary[factors].map(number_text).agg(", ".join, axis=1)
    notes = [
        f"D(z) is twice the treated patients' excess over the allocation in the stratum "
        f"z = ({', '.join(factors)}): treated minus control at 1:1. "
        f"Design: {design}; {summary['replicates'].iloc[0]:,} replicates."
    ]
    rows: list[list[Entry]]
    if strata.nunique() > _MOST_COLUMNS // 2:
        rows = [
            [str(n), f"({z})", f"{variance:.2f}", f"{variance / n:.3f}"]
            for n, z, variance in zip(summary["n"], strata, summary["variance"], strict=True)
        ]
        return Table(title, ["n", "z"], ["var D(z)", "var D(z) / n"], [rows], notes=notes)
    wide = summary.assign(_z=strata).pivot(index="n", columns="_z", values="variance").fillna(0)
    rows = [
        [str(n), *(f"{v:.2f}" for v in values), *(f"{v / n:.3f}" for v in values)]
        for n, values in wide.iterrows()
    ]
    columns: list[Entry] = [f"({z})" for z in wide.columns]
    return Table(title, ["n"], columns, [rows], ["var D(z)", "var D(z) / n"], notes)
