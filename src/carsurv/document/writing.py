"""Writing a document in the format that its file's name asks for."""

from pathlib import Path
from typing import Any

from carsurv.common.files import checked_path, replacing, require_replaceable, saving, write_text
from carsurv.document import latex, markdown
from carsurv.document.blocks import Document, Listing
from carsurv.document.table import Table

REPORT_FORMATS, PLOT_FORMATS = (".html", ".htm", ".docx", ".md", ".tex"), (".png", ".pdf", ".svg")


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

    The libraries for Word and HTML are slow to load, so each waits for its use.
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
            from carsurv.document.html import page_text

            write_text(path, page_text(document))


def save_report(document: Document, path: Path, force: bool) -> None:
    """To a file that a user named."""
    with saving(path, force):
        write_document(document, path)
