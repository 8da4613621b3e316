"""Laying out any grid of rates, or of their differences, as a table in the paper's manner."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, Literal

import pandas as pd

from carsurv.common.settings import number_text
from carsurv.common.text import joined, rounded
from carsurv.decisions.hypotheses import ALL
from carsurv.decisions.stopping import Level
from carsurv.document.blocks import Entry, Rate, Symbol, Table
from carsurv.inference.testing.running import credibly_differs
from carsurv.inference.testing.test import Test
from carsurv.report.study.results import (
    CELL_AXES,
    NO_NU,
    GridAxes,
    StudyResults,
    failures_in,
    level_text,
)
from carsurv.simulation.study.grid import COORDINATES
from carsurv.simulation.summaries.rates import RATE, WITHOUT_FUTILITY, RateColumns
from carsurv.simulation.theory.effects import Measure

_MOST_COLUMNS = 15
_MOST_FAILURE_ROWS = 200
# A protocol's table has a row for each cell and test, which suits only a small grid.
_MOST_PROTOCOL_ROWS = 45
_TRUTH, _MEASURE = "True value", "The rate is"


def number_or_dash(value: float, form: str) -> str:
    return "–" if math.isnan(value) else rounded(value, form)


def with_error(value: float, error: float, digits: int) -> str:
    if math.isnan(value):
        return "–"
    return rounded(value, f"z.{digits}f") + ("" if math.isnan(error) else f" ({error:.{digits}f})")


def symbol_of(test: Test) -> Symbol | str:
    return Symbol("T", test.subscript) if test.subscript else test.label


def side_of_level(rate: float, runs: int, alpha: float) -> Literal["above", "below", ""]:
    """Whether a type I error is credibly off the level."""
    if credibly_differs(rate, runs, alpha):
        return "above" if rate > alpha else "below"
    return ""


def _layout(results: StudyResults, axes: GridAxes) -> tuple[list[str], str | None]:
    """The axes that name the rows, and the one that groups the columns."""
    sizes = {axis: len(values) for axis, values in axes.items()}
    wanted = "n" if sizes["theta"] == 1 and sizes["n"] <= 2 else "design"
    group = wanted if 1 < sizes[wanted] <= _MOST_COLUMNS / sizes["test"] else None
    always = ["design", *["scenario"] * len(results.unsaid([axes["scenario"][0].label]))]
    rows = [axis for axis in CELL_AXES if axis != group and (sizes[axis] > 1 or axis in always)]
    return rows or ["scenario"], group


def rate_entry(results: StudyResults, row: Any, kind: RateColumns = RATE) -> Entry:
    if row is None:
        return "–"
    marks = ("†" if results.lacks_nu(row.design, row.test) else "") + ("‡" if row.failed else "")
    runs = row.replicates - row.failed if results.should_be_at_level(row) else 0
    rate, error = kind.of(row)
    return Rate(100 * rate, 100 * error, marks, side_of_level(rate, runs, row.alpha))


def subscript_notes(results: StudyResults) -> list[str]:
    keys = [f"{test.subscript}, {test.label}" for test in results.tests.values()]
    return [f"Subscripts: {'; '.join(keys)}."] if results.has_symbols else []


def _test_heading(results: StudyResults, test: str) -> Entry:
    return symbol_of(results.tests[test]) if results.has_symbols else results.label("test", test)


def row_stubs(results: StudyResults, row: Any) -> list[str]:
    """What names a row of a table that has one for each cell and test, under `row_headings`."""
    place, mark = results.place_of(row), "†" if results.lacks_nu(row.design, row.test) else ""
    stubs = results.stubs(place, results.varying)
    stubs.append(results.label("test", row.test) + mark)
    is_by_arm = results.comparison_column == "arm"
    return stubs + ([str(row.arm)] if is_by_arm else results.comparison_of(row))


def row_headings(results: StudyResults) -> list[str]:
    column = results.comparison_column
    return [*results.headings(results.varying), "Test", *([column.capitalize()] if column else [])]


def without_repeats(block: list[list[Entry]], stubs: int) -> list[list[Entry]]:
    """A block whose first stubs are the same throughout, with those in its first row only."""
    return block[:1] + [[*[""] * stubs, *row[stubs:]] for row in block[1:]]


def _notes(
    results: StudyResults, level: Level, fixed: list[str], entries: list[Entry]
) -> list[str]:
    study, rates = results.study, [entry for entry in entries if isinstance(entry, Rate)]
    runs = f"{study.replicates:,} replicates"
    if results.resamples:
        runs += f" with {study.resamples:,} resamples"
    largest = max((rate.error for rate in rates if rate.error > 0), default=0)
    setting = ("; " if results.is_protocol else ", ").join([level_text(level), *fixed])
    notes = [
        f"Rejections in percent, {setting}; {runs}. "
        f"The largest Monte Carlo standard error is {largest:.2f} points.",
        *subscript_notes(results),
    ]
    if results.file.looks(results.name) > 1:
        followed = ", and the futility rule is followed" if results.has_futility else ""
        notes.append(f"A trial may reject at any look, with {results.spending_text}{followed}.")
    if WITHOUT_FUTILITY in results.further_rates.values():
        notes.append(
            "Without futility, the same trials ignore that rule, which is non-binding. Its type I "
            "error is the one that must keep to the level."
        )
    if study.size_adjusted:
        notes.append(
            "A size-adjusted rate takes its critical value from the same test's trials with no "
            "effect, so that those have exactly the level."
        )
    if results.with_competing and not results.is_protocol:
        notes.append("Every test but incidence and gray is cause-specific.")
    if results.has_hypotheses and results.has_several:
        notes.append(
            f"The hypotheses are tested together, with {results.procedure}. A rate that names none "
            "is the chance of any rejection."
        )
    elif results.has_several:
        notes.append(
            f"Each arm is compared with the control, with {results.procedure}. A rate that names "
            "no arm is the chance of any rejection."
        )
    if Measure.ASSURANCE in results.measures:
        notes.append("An assurance is the chance of a rejection, averaged over a case's prior.")
    if results.has_margin and results.measures != {Measure.ASSURANCE}:
        notes.append(
            "A test with a margin has a power where the true value of its own estimand is inside "
            "the margin, and a type I error where it is at the margin."
        )
    if any("†" in rate.marks for rate in rates):
        notes.append(NO_NU)
    if any("‡" in rate.marks for rate in rates):
        notes.append("‡ Some replicates failed. The rate is a share of the others.")
    return notes


def grid_table(
    results: StudyResults,
    axes: GridAxes,
    entry: Callable[..., Entry],
    further: Mapping[str, Callable[..., Entry]] = {},
) -> Table:
    """A table with no caption or notes yet. `entry` takes a value of each axis, by its name.

    Each of the `further` entries has a row of its own, under the plain one.
    """
    row_axes, group = _layout(results, axes)
    fixed = {axis: values[0] for axis, values in axes.items()}
    across = [{group: value} for value in axes[group]] if group else [{}]

    *outer_axes, inner_axis = row_axes
    blocks = []
    for outer in product(*(axes[axis] for axis in outer_axes)):
        block: list[list[Entry]] = []
        for inner in axes[inner_axis]:
            place = dict(zip(row_axes, (*outer, inner), strict=True))
            tests = [fixed | place | part | {"test": t} for part in across for t in axes["test"]]
            stubs = results.stubs(place, row_axes)
            block.append([*stubs, *["Plain"] * bool(further), *(entry(**at) for at in tests)])
            for name, other in further.items():
                block.append([*[""] * len(stubs), name, *(other(**at) for at in tests)])
        blocks.append(without_repeats(block, len(results.headings(outer_axes))))
    return Table(
        caption="",
        stubs=results.headings(row_axes) + ["Rate"] * bool(further),
        columns=[_test_heading(results, test) for test in axes["test"]],
        blocks=blocks,
        groups=[results.label(group, value) for value in axes[group]] if group else [],
    )


def has_protocol_table(results: StudyResults) -> bool:
    return results.is_protocol and len(results.summary) <= _MOST_PROTOCOL_ROWS * len(results.levels)


def _blocks_by_cell(
    results: StudyResults, level: Level, entries: Callable[[Any], list[Entry]]
) -> list[list[list[Entry]]]:
    """A row for each test of each cell, with the `entries` of the summary's row."""
    blocks = []
    for _, in_cell in results.at_level(level).groupby([*COORDINATES], sort=False):
        block: list[list[Entry]] = []
        for row in in_cell.itertuples():
            *cell, _ = row_stubs(results, row)
            block.append([*cell, results.label("test", row.test), *entries(row)])
        blocks.append(without_repeats(block, len(results.headings(results.varying))))
    return blocks


def _measures_text(results: StudyResults, compared: Mapping[Any, Any]) -> str:
    """What the rates of these arms or hypotheses measure. They are named only if they differ."""
    labels = defaultdict(list)
    for key, row in compared.items():
        labels[results.measure(row)].append(str(results.comparison_label(key)))
    if len(labels) == 1:
        return next(iter(labels)).value
    return "; ".join(f"{measure} for {joined(names)}" for measure, names in labels.items())


def _protocol_table(results: StudyResults, level: Level) -> Table:
    has_duration = results.summary["mean_duration"].notna().any()

    def entries(row: Any) -> list[Entry]:
        duration = [number_or_dash(row.mean_duration, ",.1f")] if has_duration else []
        rates = [rate_entry(results, row, k) for k in (RATE, *results.further_rates.values())]
        truths = [results.truth_text(row), results.measure(row).value] if results.has_margin else []
        return [*truths, *rates, number_or_dash(row.mean_events, ",.0f"), *duration]

    aims = (measure for measure in Measure if measure in results.measures)
    aim = "rejections" if results.has_margin else " or ".join(aims)
    columns: list[Entry] = [_TRUTH, _MEASURE] if results.has_margin else []
    columns += [f"{aim[0].upper()}{aim[1:]} (%)", *(f"{k} (%)" for k in results.further_rates)]
    columns.append(f"Expected {results.events_text}")
    if has_duration:
        columns.append(results.with_unit("Expected duration"))
    return Table("", row_headings(results), columns, _blocks_by_cell(results, level, entries))


def comparison_headings(comparisons: StudyResults) -> list[str]:
    labels = {key: comparisons.comparison_label(key) for key in comparisons.compared}
    is_ours = comparisons.comparison_column == "arm"
    return [text.capitalize() if is_ours or key == ALL else text for key, text in labels.items()]


def comparison_table(rates: StudyResults, comparisons: StudyResults, level: Level) -> Table:
    """The rate of each arm or hypothesis, beside that of any."""

    def comparisons_of(row: Any) -> dict[Any, Any]:
        return {key: other for key, other in comparisons.comparisons_of(row).items() if key != ALL}

    rows = rates.at_level(level).itertuples()
    is_mixed = any(
        len({*map(comparisons.measure, comparisons_of(row).values())}) > 1 for row in rows
    )
    headings = [_TRUTH, _MEASURE] if rates.has_margin else [_MEASURE] if is_mixed else []

    def entries(row: Any) -> list[Entry]:
        by_key = comparisons.comparisons_of(row)
        by_comparison = [rate_entry(rates, by_key.get(key)) for key in comparisons.compared]
        # One hypothesis has only a part of the level, so it is not marked for being off it.
        unmarked = [e._replace(side="") if isinstance(e, Rate) else e for e in by_comparison]
        compared, truths = comparisons_of(row), []
        if _TRUTH in headings:
            truths.append(", ".join(map(comparisons.truth_text, compared.values())))
        if _MEASURE in headings:
            truths.append(_measures_text(comparisons, compared))
        kinds = RATE, *rates.further_rates.values()
        return [*truths, *unmarked, *(rate_entry(rates, row, kind) for kind in kinds)]

    columns: list[Entry] = [*headings, *comparison_headings(comparisons), "Any"]
    columns += [f"Any, {heading.lower()}" for heading in rates.further_rates]
    blocks = _blocks_by_cell(rates, level, entries)
    caption = f"{rates.caption(level)}: {'hypotheses' if rates.has_hypotheses else 'comparisons'}"
    table = Table(caption, row_headings(rates), columns, blocks)
    table.notes = _notes(rates, level, rates.fixed, table.entries)
    return table


def _truth_table(results: StudyResults, level: Level) -> Table:
    def entry(**place: Any) -> Entry:
        row = results.row(level, **place)
        return f"{results.truth_text(row)} ({results.measure(row)})" if row else "–"

    tests = [name for name, test in results.tests.items() if test.margin is not None]
    table = grid_table(results, results.axes | {"test": tests}, entry)
    table.caption = f"{results.caption(level)}: true values, and what each rate is"
    return table


def rate_tables(results: StudyResults, level: Level) -> list[Table]:
    """The rates, and then the true values for margins if the first has no room for them."""
    if has_protocol_table(results):
        table, fixed = _protocol_table(results, level), results.fixed
    else:

        def entry(kind: RateColumns, **place: Any) -> Entry:
            return rate_entry(results, results.row(level, **place), kind)

        further = {name: partial(entry, kind) for name, kind in results.further_rates.items()}
        table = grid_table(results, results.axes, partial(entry, RATE), further)
        fixed = results.fixed_among(["n", "theta"])
    table.caption = results.caption(level)
    table.notes = _notes(results, level, fixed, table.entries)
    lacks_truths = results.has_margin and not (
        has_protocol_table(results) or results.has_hypotheses
    )
    return [table, _truth_table(results, level)] if lacks_truths else [table]


def failure_table(results: StudyResults) -> Table | None:
    """The failed replicates and their reasons, if there are any."""
    failed = results.summary[results.summary["failed"] > 0]
    cell = ["case", "parameters", "design", "n", "theta", "failures"]
    labels = results.scenario_labels
    rows: list[list[Entry]] = []
    for (case, parameters, design, n, theta, failures), alike in failed.groupby(cell, sort=False):
        named = [results.tests[name] for name in alike["test"]]
        tests = dict.fromkeys(t.subscript if results.has_symbols else t.label for t in named)
        for failure, count in failures_in(failures).items():
            where = [labels[case, parameters], results.file.design_label(design), str(n)]
            cause = [", ".join(tests), failure.reason, f"{count:,}"]
            rows.append([*where, results.stub("theta", theta), *cause])
    if not rows:
        return None
    rest = len(rows) - _MOST_FAILURE_ROWS
    return Table(
        caption=f"Failed replicates, of {results.study.replicates:,} in each cell",
        stubs=[*map(results.heading, CELL_AXES), "Tests", "Reason"],
        columns=["Failed"],
        blocks=[rows[:_MOST_FAILURE_ROWS]],
        notes=[f"summary.csv has {rest:,} more."] if rest > 0 else [],
    )


def study_tables(results: StudyResults) -> list[Table]:
    tables = [table for level in results.levels for table in rate_tables(results, level)]
    return [*tables, failures] if (failures := failure_table(results)) else tables


def _table(results: StudyResults, axis: str, level: Level) -> Table:
    """`results` has the differences along `axis` in place of the summary."""

    def entry(**place: Any) -> Entry:
        if (row := results.row(level, **place)) is None:
            return "–"
        return Rate(100 * row.difference, 100 * row.mcse, "‡" if row.failed else "")

    first, *others = results.axes[axis]
    found = set(results.summary["theta"].map(number_text))
    effects = [theta for theta in results.axes["theta"] if number_text(theta) in found]
    axes = results.axes | {axis: others, "theta": effects}
    table, title = grid_table(results, axes, entry), results.title
    table.caption = f"{title}: each {axis} minus {results.label(axis, first)}"
    shown = ["n", "theta"] if results.uses_theta else ["n"]
    fixed = [results.label(axis, axes[axis][0]) for axis in shown if len(axes[axis]) == 1]
    table.notes = [f"In percentage points, {', '.join([level_text(level), *fixed])}."]
    table.notes += subscript_notes(results)
    if any(isinstance(entry, Rate) and entry.marks for entry in table.entries):
        table.notes.append("‡ Replicates in which either of the two failed are left out.")
    return table


def difference_tables(results: StudyResults, differences: pd.DataFrame) -> list[Table]:
    tables = []
    for axis in ("test", "design"):
        rows = differences[differences[axis] != differences[f"versus_{axis}"]]
        if len(rows):
            along = replace(results, summary=rows)
            tables += [_table(along, axis, level) for level in results.levels]
    return tables
