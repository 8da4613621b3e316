"""Writing a document in the format that its file's name asks for."""

from pathlib import Path
from typing import Any

from carsurv.common.files import checked_path, replacing, write_text
from carsurv.document import latex, markdown
from carsurv.document.blocks import Document, Listing
from carsurv.document.html import page_text
from carsurv.document.table import Table


def document_path(path: Any) -> Path:
    return checked_path(path, (".html", ".htm", ".docx", ".md", ".tex"), "report")


def write_document(document: Document, path: Path) -> None:
    """Markdown has no pictures, and LaTeX only the tables, with any listing as a comment."""
    match path.suffix.lower():
        case ".docx":
            from carsurv.document.word import save_for_word  # Its library is slow to load.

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
