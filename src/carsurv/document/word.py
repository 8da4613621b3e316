"""Writing a document for Word. It uses Word's own styles, so a template can restyle it."""

import io
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import accumulate
from pathlib import Path
from typing import Any

import docx
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Mm, Pt, RGBColor

from carsurv.common.text import printable
from carsurv.document.blocks import (
    Block,
    Code,
    Definitions,
    Document,
    Entry,
    Heading,
    Items,
    Listing,
    Paragraph,
    Picture,
    Rate,
    Symbol,
    Table,
    Text,
    in_one_line,
    pieces_of,
    plain,
)
from carsurv.document.widths import Page

# In inches, on A4: the text's width, and the tallest picture.
_WIDTH, _TALLEST = 6.69, 8.6
_TABLE_TEXT, _CELL_MARGIN = Pt(9), Pt(3.5)
# With a point to spare for rounding.
_PAGE = Page(Inches(_WIDTH).pt, _TABLE_TEXT.pt, 2 * _CELL_MARGIN.pt + 1)
# A longer table may go on over a page.
_MOST_ROWS_TOGETHER = 25
# In points: the size, and the space before and after.
_OWN_STYLES = {"Note": (8.5, 4, 6), "Listing": (8.5, 0, 0), "Table Text": (_TABLE_TEXT.pt, 1, 1)}
_CODE_FONT = "Consolas"
_STYLES = {"plain": "Normal", "lead": "Normal", "note": "Note"}


def _new_document(title: str) -> Any:
    document = docx.Document()
    page, styles = document.sections[0], document.styles
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(20)
    styles["Normal"].font.name, styles["Normal"].font.size = "Calibri", Pt(10.5)
    styles["Normal"].paragraph_format.space_after = Pt(6)
    styles["Heading 1"].paragraph_format.space_before = Pt(14)
    styles["Heading 2"].font.size = Pt(11.5)
    for name in ("Title", "Heading 1", "Heading 2", "Caption"):
        styles[name].font.color.rgb = RGBColor(0, 0, 0)
    for name, (size, before, after) in _OWN_STYLES.items():
        style: Any = styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style = styles["Normal"]
        style.font.size = Pt(size)
        spacing = style.paragraph_format
        spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(before), Pt(after), 1
    styles["Listing"].font.name = _CODE_FONT
    [footer] = page.footer.paragraphs
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    footer._p.append(number := OxmlElement("w:fldSimple", {qn("w:instr"): "PAGE"}))
    number.append(footer.add_run("1")._r)  # Some programs show nothing for a field with no text.
    properties = document.core_properties
    properties.title, properties.author, properties.comments = in_one_line(title)[:255], "", ""
    properties.created = properties.modified = datetime.now(UTC)
    document.add_heading(in_one_line(title), 0)
    return document


def _new_grid(document: Any, widths: Sequence[float]) -> Any:
    grid, margins = document.add_table(0, len(widths)), OxmlElement("w:tblCellMar")
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Pt(width)
    margin = {qn("w:w"): str(_CELL_MARGIN.twips), qn("w:type"): "dxa"}
    margins.extend(OxmlElement(f"w:{side}", margin) for side in ("left", "right"))
    grid._tbl.tblPr.insert_element_before(margins, "w:tblLook")
    return grid


def _rule(cell: Any, sides: Sequence[str]) -> None:
    borders = OxmlElement("w:tcBorders")
    for side in sides:
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
    cell._tc.get_or_add_tcPr().append(borders)


def _write(paragraph: Any, text: Text, bold: bool | None = None) -> None:
    for piece in pieces_of(text):
        if isinstance(piece, Symbol):
            paragraph.add_run(piece.letter).italic = True
            paragraph.add_run(piece.subscript).font.subscript = True
        else:
            run = paragraph.add_run(in_one_line(plain(piece)))
            run.bold, run.font.name = bold, _CODE_FONT if isinstance(piece, Code) else None


def _write_entry(paragraph: Any, entry: Entry, is_heading: bool) -> None:
    if isinstance(entry, Rate):
        rate, error = entry.in_report
        paragraph.add_run(rate)
        paragraph.add_run(error and f"\n{error}").font.size = Pt(7)
    else:
        _write(paragraph, entry, is_heading)


def _add_row(grid: Any, is_heading: bool, stays_with_next: bool) -> Sequence[Any]:
    """Its cells."""
    row = grid.add_row()
    for flag in ("w:cantSplit", "w:tblHeader") if is_heading else ("w:cantSplit",):
        row._tr.get_or_add_trPr().append(OxmlElement(flag))
    for cell in (cells := row.cells):
        # A style's name, unlike its identifier, would be searched for anew in each cell.
        cell.paragraphs[0]._p.style = "TableText"
        cell.paragraphs[0].paragraph_format.keep_with_next = stays_with_next
    return cells


def _add_groups(grid: Any, table: Table) -> None:
    cells, span = _add_row(grid, True, True), len(table.columns)
    for k, group in enumerate(table.groups):
        first = len(table.stubs) + k * span
        [paragraph] = cells[first].merge(cells[first + span - 1]).paragraphs
        paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
        _write(paragraph, group, bold=True)


def _add_table(document: Any, table: Table) -> None:
    caption = document.add_paragraph(in_one_line(table.title), "Caption").paragraph_format
    caption.keep_with_next, caption.space_before, caption.space_after = True, Pt(12), Pt(4)
    rows, stubs, last = [table.headings, *table.rows], len(table.stubs), len(table.rows)
    grid = _new_grid(document, _PAGE.column_widths(table))
    if table.groups:
        _add_groups(grid, table)
    ends_of_blocks = set(accumulate(map(len, table.blocks)))
    for r, entries in enumerate(rows):
        stays_with_next = bool(table.notes) if r == last else r == 0 or last <= _MOST_ROWS_TOGETHER
        cells = _add_row(grid, r == 0, stays_with_next)
        for k, (cell, entry) in enumerate(zip(cells, entries, strict=True)):
            [paragraph] = cell.paragraphs
            paragraph.alignment = None if k < stubs else WD_ALIGN_PARAGRAPH.RIGHT
            _write_entry(paragraph, entry, r == 0)
            if r == 0 or r in ends_of_blocks:
                _rule(cell, ("top", "bottom") if r == 0 else ("bottom",))
    if table.notes:
        document.add_paragraph(in_one_line(" ".join(table.notes)), "Note")


def _add_picture(document: Any, picture: Picture) -> None:
    paragraph = document.add_paragraph()
    shape = paragraph.add_run().add_picture(io.BytesIO(picture.png))
    scale = min(1, Inches(_WIDTH) / shape.width, Inches(_TALLEST) / shape.height)
    shape.width, shape.height = round(scale * shape.width), round(scale * shape.height)
    shape._inline.docPr.set("descr", in_one_line(picture.caption))
    paragraph.paragraph_format.keep_with_next = True
    paragraph.paragraph_format.space_before = Pt(12)
    document.add_paragraph(in_one_line(picture.title), "Note")


def _add(document: Any, block: Block) -> None:
    match block:
        case Heading(text, _, level):
            document.add_heading(in_one_line(text), level)
        case Paragraph(text, kind):
            _write(document.add_paragraph(style=_STYLES[kind]), text, kind == "lead" or None)
        case Items(items):
            for item in items:
                _write(document.add_paragraph(style="List Bullet"), item)
        case Definitions():
            _add(document, block.as_items())
        case Listing(caption, text):
            document.add_paragraph(caption, "Caption").paragraph_format.space_before = Pt(12)
            document.add_paragraph("\n".join(map(printable, text.splitlines())), "Listing")
        case Table():
            for part in _PAGE.parts(block):
                _add_table(document, part)
        case Picture():
            _add_picture(document, block)


def save_for_word(document: Document, path: Path) -> None:
    written = _new_document(document.title)
    for block in document.blocks:
        _add(written, block)
    written.save(str(path))
