"""Writing tables and users' text as Markdown."""

import re

from carsurv.report.table import Entry, Rate, Symbol, Table


def escape(text: str) -> str:
    """An underscore inside a word is already literal, and is left readable."""
    special = r"[\\`*\[\]<>|#&~$!@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.|^[-+](?= )"
    return re.sub(special, r"\\\g<0>", " ".join(text.split()))


def _entry(entry: Entry) -> str:
    if isinstance(entry, Symbol):
        return f"{entry.letter}<sub>{entry.subscript}</sub>"
    return entry.text + entry.marks if isinstance(entry, Rate) else escape(entry)


def _row(texts: list[str]) -> str:
    return "| " + " | ".join(texts) + " |"


def table_text(table: Table, level: int = 1) -> str:
    headings = [_entry(each) for each in table.headings]
    for k, group in enumerate(table.groups):
        for column in range(len(table.columns)):
            position = len(table.stubs) + k * len(table.columns) + column
            headings[position] = f"{escape(group)}<br>{headings[position]}"
    rule = [":--" if k < len(table.stubs) else "--:" for k in range(len(headings))]
    rows = [[_entry(each) for each in row] for block in table.blocks for row in block]
    body = "\n".join(map(_row, [headings, rule, *rows]))
    caption = [f"{'#' * level} {escape(table.caption)}"] if table.caption else []
    return "\n\n".join([*caption, body, *map(escape, table.notes)]) + "\n"
