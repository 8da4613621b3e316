"""Writing a document, but for its pictures, as Markdown."""

import re
import textwrap

from carsurv.document.blocks import (
    Block,
    Definitions,
    Document,
    Entry,
    Heading,
    Items,
    Listing,
    Paragraph,
    Rate,
    Symbol,
    Table,
    plain,
)


def escape(text: str) -> str:
    """An underscore inside a word is already literal, and is left readable."""
    special = r"[\\`*\[\]<>|#&~$!@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.|^[-+](?= )"
    return re.sub(special, r"\\\g<0>", " ".join(text.split()))


def _entry(entry: Entry) -> str:
    if isinstance(entry, Symbol):
        return f"{entry.letter}<sub>{entry.subscript}</sub>"
    return entry.text if isinstance(entry, Rate) else escape(entry)


def _row(texts: list[str]) -> str:
    return "| " + " | ".join(texts) + " |"


def table_text(table: Table, level: int = 1) -> str:
    headings = [_entry(heading) for heading in table.headings]
    for k, group in enumerate(table.groups):
        for column in range(len(table.columns)):
            position = len(table.stubs) + k * len(table.columns) + column
            headings[position] = f"{escape(group)}<br>{headings[position]}"
    rule = [":--" if k < len(table.stubs) else "--:" for k in range(len(headings))]
    rows = [[_entry(entry) for entry in row] for row in table.rows]
    body = "\n".join(map(_row, [headings, rule, *rows]))
    caption = [f"{'#' * level} {escape(table.title)}"] if table.caption else []
    return "\n\n".join([*caption, body, *map(escape, table.notes)]) + "\n"


def tables_text(tables: list[Table]) -> str:
    return "\n".join(map(table_text, tables))


def _block_text(block: Block) -> str:
    match block:
        case Heading(text, _, level):
            return f"{'#' * (level + 1)} {escape(text)}\n"
        case Paragraph(text):
            return f"{escape(plain(text))}\n"
        case Items(items):
            return "".join(f"- {escape(plain(item))}\n" for item in items)
        case Definitions():
            return _block_text(block.as_items())
        case Listing(caption, text):
            return f"{escape(caption)}\n\n{textwrap.indent(text, '    ')}"
    return ""


def document_text(document: Document) -> str:
    parts, level = [f"# {escape(document.title)}\n"], 0
    for block in document.blocks:
        level = block.level if isinstance(block, Heading) else level
        parts.append(
            table_text(block, level + 2) if isinstance(block, Table) else _block_text(block)
        )
    return "\n".join(filter(None, parts))
