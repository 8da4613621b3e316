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


def rates_text(results: StudyResults, comparisons: StudyResults | None) -> str:
    """The table at the first level, or nothing if it is long."""
    if len(results.summary) / len(results.levels) / len(results.tests) > _MOST_ROWS:
        return ""
    level = results.levels[0]
    table = (
        comparison_table(results, comparisons, level) if comparisons else rate_table(results, level)
    )
    notes = [textwrap.fill(printable(note), _WIDTH) for note in table.notes]
    return "\n".join([printable(table.caption), _grid(table), *notes])


def study_text(results: StudyResults, table_path: str, details: Details) -> str:
    """The table if it is short, and where the whole of it is."""
    failed = results.summary["failed"].any()
    where = f"{table_path} has the {'table and the failed replicates' if failed else 'table'}."
    others = passed_over(details.get("looks"))
    others += [f"{Path(table_path).with_name(f'{each}.md')} has the {each}." for each in details]
    if not (rates := rates_text(results, details.get("comparisons"))):
        return "\n  ".join([printable(results.file.title_of(results.name)), where, *others])
    if failed or "comparisons" in details or len(results.levels) > 1:
        others.insert(0, where)
    return "\n".join([rates, *others])
