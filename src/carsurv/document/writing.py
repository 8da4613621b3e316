"""Writing a document as one HTML page, or in the format that its file's name asks for."""

import base64
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from carsurv.common.files import checked_path, replacing, require_replaceable, saving, write_text
from carsurv.document import latex, markdown
from carsurv.document.blocks import (
    Block,
    Document,
    Listing,
    Table,
    entry_text,
    in_one_line,
    pieces_of,
)
from carsurv.document.widths import LONGEST_UNWRAPPED, Page

REPORT_FORMATS, PLOT_FORMATS = (".html", ".htm", ".docx", ".md", ".tex"), (".png", ".pdf", ".svg")
# As page.css prints them, on the narrower of A4 and Letter.
_UPRIGHT, _TURNED = (Page(width, font_size=9, padding=8) for width in (505, 700))


def _render(template: str, **values: Any) -> str:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.filters |= {"line": in_one_line, "pieces": pieces_of}
    environment.tests["long"] = lambda entry: len(entry_text(entry)) > LONGEST_UNWRAPPED
    environment.tests["a"] = lambda value, kind: type(value).__name__ == kind
    return environment.get_template(template).render(values)


def page_text(document: Document) -> str:
    """In print, a wide table gets a page that is turned. One that is wider still is split."""
    blocks = [
        part
        for block in document.blocks
        for part in (_TURNED.parts(block) if isinstance(block, Table) else [block])
    ]
    return _render("page.html", **document._replace(blocks=blocks)._asdict(), fits=_UPRIGHT.fits)


def notebook_text(blocks: Iterable[Block]) -> str:
    # The classes stop a notebook from typesetting a label between two $ signs.
    inner = _render("blocks.html", blocks=blocks, top=2)
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{inner}\n</div>'


def document_path(path: Any, force: bool) -> Path:
    checked = checked_path(path, REPORT_FORMATS, "report")
    require_replaceable(checked, force)
    return checked


def plot_path(path: Any, force: bool) -> Path:
    checked = checked_path(path, PLOT_FORMATS, "plot")
    require_replaceable(checked, force)
    return checked


def shows_pictures(path: Path) -> bool:
    return path.suffix.lower() not in (".md", ".tex")


def write_document(document: Document, path: Path) -> None:
    """Markdown has no pictures, and LaTeX only the tables, with any listing as a comment.

    The library for Word is slow to load, so it waits for its use.
    """
    match path.suffix.lower():
        case ".docx":
            from carsurv.document.word import save_for_word

            with replacing(path) as temporary:
                save_for_word(document, temporary)
        case ".md":
            write_text(path, markdown.document_text(document))
        case ".tex":
            tables = latex.tables_text(
                [b for b in document.blocks if isinstance(b, Table)], path.stem
            )
            listings = (latex.as_comment(b) for b in document.blocks if isinstance(b, Listing))
            write_text(path, tables + "".join(listings))
        case _:
            write_text(path, page_text(document))


def save_report(document: Document, path: Path, force: bool) -> None:
    """To a file that a user named."""
    with saving(path, force):
        write_document(document, path)
