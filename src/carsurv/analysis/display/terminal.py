"""An analysis as plain text."""

import textwrap
from collections.abc import Iterable

from carsurv.analysis.display import effect_tables
from carsurv.analysis.display.arm_tables import counts_tables, survival_tables
from carsurv.analysis.display.blocks import Table
from carsurv.analysis.display.names import as_keys
from carsurv.analysis.display.primary import headlines
from carsurv.analysis.findings import Findings
from carsurv.common.text import columns_text, printable


def _wrapped(texts: Iterable[str]) -> str:
    """Only a text's first line is prose. Any others are a plug-in's traceback."""
    lines = []
    for first, *others in (text.split("\n") for text in texts):
        lines.append(textwrap.fill(printable(first), 100, subsequent_indent="  "))
        lines += [f"  {printable(line)}" for line in others]
    return "\n".join(lines)


def _table_text(table: Table) -> str:
    rows, notes = table.footnoted()
    lines = printable(table.title), columns_text(rows, table.left)
    return "\n".join([*lines, *(f"  {printable(note)}" for note in notes)])


def _laid_out(tables: Iterable[Table]) -> str:
    return "\n\n".join(map(_table_text, tables))


def terminal_text(analysis: Findings) -> str:
    names = as_keys(analysis)
    tests = _laid_out(effect_tables.tests_tables(analysis, names))
    parts = [
        _wrapped(analysis.notes),
        _laid_out(counts_tables(analysis) if len(analysis.counts) > 1 else []),
        _laid_out(survival_tables(analysis)),
        "\n".join([tests, *map(printable, headlines(analysis))]),
        _laid_out(effect_tables.ratio_tables(analysis, names)),
        _laid_out([effect_tables.proportionality_table(analysis, names)]),
        _laid_out(effect_tables.subgroup_tables(analysis)),
        _wrapped(f"Warning: {text}" for text in analysis.warnings),
    ]
    return "\n\n".join(filter(None, parts))
