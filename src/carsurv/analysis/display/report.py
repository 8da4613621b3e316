"""Writing an analysis as an HTML page, as a Word document, or for a notebook."""

import base64
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from carsurv.analysis.display.blocks import Block
from carsurv.analysis.display.contents import notebook_contents, report_contents
from carsurv.analysis.display.drawing import Styling, checked_path
from carsurv.analysis.findings import Findings
from carsurv.common.files import replacing, write_text
from carsurv.common.pages import templates_in
from carsurv.common.text import printable


def report_path(path: Any) -> Path:
    return checked_path(path, (".html", ".htm", ".docx"), "report")


def _html(template: str, blocks: Iterable[Block], title: str = "") -> str:
    environment = templates_in(Path(__file__).parent)
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.filters["printable"] = printable
    parts = [(type(block).__name__, block) for block in blocks]
    return environment.get_template(template).render(title=title, blocks=parts)


def notebook_html(analysis: Findings) -> str:
    return _html("notebook.html", notebook_contents(analysis))


def write_report(analysis: Findings, path: Any, styling: Styling) -> None:
    path = report_path(path)
    title = " ".join((styling.title or "Time-to-event analysis").split("\n"))
    blocks = list(report_contents(analysis, styling))
    if path.suffix.lower() != ".docx":
        write_text(path, _html("report.html", blocks, title))
        return
    from carsurv.analysis.display.word import word_document

    with replacing(path) as temporary:
        word_document(title, blocks).save(str(temporary))
