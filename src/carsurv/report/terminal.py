"""A study's rates as plain text, for the end of a run."""

import textwrap
from pathlib import Path

from carsurv.common.text import columns_text, printable
from carsurv.report.rate_tables import comparison_table, rate_table
from carsurv.report.results import Details, StudyResults
from carsurv.report.table import Entry, Rate, Symbol, Table
from carsurv.report.words import passed_over

_MOST_ROWS, _WIDTH = 45, 100


def _entry(entry: Entry) -> str:
    if isinstance(entry, Symbol):
        return f"{entry.letter}_{entry.subscript}"
    return entry.text + entry.marks if isinstance(entry, Rate) else entry


def _grid(table: Table) -> str:
    """Groups of columns stand under one another, since a terminal is narrow."""
    stubs, width = len(table.stubs), len(table.columns)
    rows = [row for block in table.blocks for row in block]
    lines = []
    for k, group in enumerate(table.groups or [""]):
        if group:
            lines.append(f"  {printable(group)}")
        columns = slice(stubs + k * width, stubs + (k + 1) * width)
        body = [[*row[:stubs], *row[columns]] for row in (table.headings, *rows)]
        lines.append(columns_text([[_entry(each) for each in row] for row in body], stubs))
    return "\n".join(lines)


def study_text(results: StudyResults, table_path: str, details: Details) -> str:
    """The table at the first level if it is short, and where the whole of it is."""
    title = printable(results.file.title_of(results.name))
    failed, level = results.summary["failed"].any(), results.levels[0]
    where = f"{table_path} has the {'table and the failed replicates' if failed else 'table'}."
    others = passed_over(details.get("looks"))
    others += [f"{Path(table_path).with_name(f'{each}.md')} has the {each}." for each in details]
    if len(results.summary) / len(results.levels) / len(results.tests) > _MOST_ROWS:
        return "\n  ".join([title, where, *others])
    has_arms = "comparisons" in details
    table = (
        comparison_table(results, details["comparisons"], level)
        if has_arms
        else rate_table(results, level)
    )
    notes = [textwrap.fill(printable(note), _WIDTH) for note in table.notes]
    if failed or has_arms or len(results.levels) > 1:
        notes.append(where)
    return "\n".join([printable(table.caption), _grid(table), *notes, *others])
