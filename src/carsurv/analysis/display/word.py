"""A report's blocks as a Word document. It uses Word's own styles, so a template can restyle it."""

import io
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

import docx
import numpy as np
from docx.document import Document
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Mm, Pt, RGBColor

from carsurv.analysis.display.blocks import Block, Heading, Paragraph, Picture, Table
from carsurv.common.text import printable

# In inches, on A4: the text's width, the tallest picture, a small letter and a cell's margins.
_WIDTH, _TALLEST, _LETTER, _PADDING = 6.7, 8.6, 0.06, 0.17
# A longer number or word may be broken, as a checksum must be.
_LONGEST_UNBROKEN = 27
# A longer table may go on over a page.
_MOST_ROWS_TOGETHER = 25
_STYLES = {"plain": "Normal", "lead": "Normal", "note": "Note", "item": "List Bullet"}


def _new_document(title: str) -> Document:
    document = docx.Document()
    page, styles = document.sections[0], document.styles
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(20)
    styles["Normal"].font.name, styles["Normal"].font.size = "Calibri", Pt(10.5)
    styles["Normal"].paragraph_format.space_after = Pt(6)
    styles["Heading 1"].paragraph_format.space_before = Pt(14)
    for name in ("Title", "Heading 1", "Caption"):
        styles[name].font.color.rgb = RGBColor(0, 0, 0)
    for name, before, after in (("Note", 4, 6), ("Table Text", 1, 1)):
        style: Any = styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style = styles["Normal"]
        style.font.size = Pt(8.5)
        spacing = style.paragraph_format
        spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(before), Pt(after), 1
    [footer] = page.footer.paragraphs
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    footer._p.append(OxmlElement("w:fldSimple", {qn("w:instr"): "PAGE"}))
    properties = document.core_properties
    properties.title, properties.author, properties.comments = printable(title), "", ""
    properties.created = properties.modified = datetime.now(UTC)
    document.add_heading(printable(title), 0)
    return document


def _column_widths(rows: Sequence[Sequence[str]], left: int) -> Sequence[float]:
    """In inches. Where the page is too narrow, headings and words wrap before numbers do."""
    wanted, least = [], []
    for k, (heading, *cells) in enumerate(zip(*rows, strict=True)):
        pieces = [word for text in (heading, *cells) for word in text.split()]
        if k >= left:
            pieces += [cell for cell in cells if len(cell) <= _LONGEST_UNBROKEN]
        wanted.append(max([min(len(heading), _LONGEST_UNBROKEN), *map(len, cells)]))
        least.append(min(max(map(len, pieces), default=0), _LONGEST_UNBROKEN))
    full, narrow = (_LETTER * np.array(letters) + _PADDING for letters in (wanted, least))
    if full.sum() <= _WIDTH:
        return full.tolist()
    if narrow.sum() >= _WIDTH:
        return (narrow * _WIDTH / narrow.sum()).tolist()
    return (narrow + (full - narrow) * (_WIDTH - narrow.sum()) / (full - narrow).sum()).tolist()


def _rule(cell: Any, sides: Sequence[str]) -> None:
    borders = OxmlElement("w:tcBorders")
    for side in sides:
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
    cell._tc.get_or_add_tcPr().append(borders)


def _add_table(document: Document, table: Table) -> None:
    caption = document.add_paragraph(printable(table.title), "Caption").paragraph_format
    caption.keep_with_next, caption.space_before, caption.space_after = True, Pt(12), Pt(4)
    rows, notes = table.footnoted()
    widths, last = _column_widths(rows, table.left), len(rows) - 1
    grid = document.add_table(0, len(widths))
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Inches(width)
    for r, texts in enumerate(rows):
        row = grid.add_row()
        stays_with_next = bool(notes) if r == last else r == 0 or last <= _MOST_ROWS_TOGETHER
        for flag in ("w:cantSplit", "w:tblHeader") if r == 0 else ("w:cantSplit",):
            row._tr.get_or_add_trPr().append(OxmlElement(flag))
        for k, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            [paragraph] = cell.paragraphs
            paragraph.style = "Table Text"
            paragraph.alignment = None if k < table.left else WD_ALIGN_PARAGRAPH.RIGHT
            paragraph.paragraph_format.keep_with_next = stays_with_next
            paragraph.add_run(printable(text)).bold = r == 0
            if r in (0, last):
                _rule(cell, ("top", "bottom") if r == 0 else ("bottom",))
    if notes:
        document.add_paragraph(printable(" ".join(notes)), "Note")


def _add_picture(document: Document, picture: Picture) -> None:
    (width, height), paragraph = picture.inches, document.add_paragraph()
    scale = min(1, _WIDTH / width, _TALLEST / height)
    shape = paragraph.add_run().add_picture(io.BytesIO(picture.png), Inches(scale * width))
    shape._inline.docPr.set("descr", printable(picture.caption))
    paragraph.paragraph_format.keep_with_next = True
    paragraph.paragraph_format.space_before = Pt(12)
    document.add_paragraph(printable(picture.caption), "Note")


def word_document(title: str, blocks: Iterable[Block]) -> Document:
    document = _new_document(title)
    for block in blocks:
        match block:
            case Heading(text):
                document.add_heading(text, 1)
            case Paragraph(text, kind):
                run = document.add_paragraph(style=_STYLES[kind]).add_run(printable(text))
                run.style = "Strong" if kind == "lead" else None
            case Table():
                _add_table(document, block)
            case Picture():
                _add_picture(document, block)
    return document
