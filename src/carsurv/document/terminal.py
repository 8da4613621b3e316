"""Writing tables and prose for a terminal."""

import textwrap
from collections.abc import Iterable

from carsurv.common.text import columns_text, printable
from carsurv.document.blocks import Items, Paragraph, Table, entry_text, plain

_WIDTH = 100


def _table(table: Table) -> list[str]:
    """Groups of columns stand under one another, since a terminal is narrow."""
    stubs, width = len(table.stubs), len(table.columns)
    lines = [printable(table.caption)] if table.caption else []
    for k, group in enumerate(table.groups or [""]):
        if group:
            lines.append(f"  {printable(group)}")
        columns = slice(stubs + k * width, stubs + (k + 1) * width)
        rows = [[*row[:stubs], *row[columns]] for row in (table.headings, *table.rows)]
        lines.append(columns_text([list(map(entry_text, row)) for row in rows], stubs))
    return lines + [textwrap.fill(printable(note), _WIDTH) for note in table.notes]


def _items(block: Items) -> list[str]:
    """Only an item's first line is prose. Any others are a plug-in's traceback."""
    lines = []
    for first, *others in (plain(item).split("\n") for item in block.items):
        lines.append(textwrap.fill(printable(first), _WIDTH, subsequent_indent="  "))
        lines += [f"  {printable(line)}" for line in others]
    return lines


def terminal_text(blocks: Iterable[Table | Items | Paragraph]) -> str:
    """A paragraph is one line, close under what it is about."""
    parts: list[list[str]] = [[]]
    for block in blocks:
        if isinstance(block, Paragraph):
            parts[-1].append(printable(plain(block.text)))
        else:
            parts.append(_table(block) if isinstance(block, Table) else _items(block))
    return "\n\n".join("\n".join(lines) for lines in parts if lines)
