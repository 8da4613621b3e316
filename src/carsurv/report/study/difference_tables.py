"""Tables of paired differences in power, laid out as the rates are."""

from dataclasses import replace
from typing import Any

import pandas as pd

from carsurv.common.settings import number_text
from carsurv.decisions.stopping import Level
from carsurv.document.table import Entry, Rate, Table
from carsurv.report.study.rate_tables import grid_table, subscript_notes
from carsurv.report.study.results import StudyResults, level_text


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
    table, title = grid_table(results, axes, entry), results.file.title_of(results.name)
    table.caption = f"{title}: each {axis} minus {results.label(axis, first)}"
    fixed = [results.label(each, axes[each][0]) for each in ("n", "theta") if len(axes[each]) == 1]
    table.notes = [f"In percentage points, {', '.join([level_text(level), *fixed])}."]
    table.notes += subscript_notes(results)
    if any(isinstance(each, Rate) and each.marks for each in table.entries):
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
