"""Writing a document as one page that needs nothing else, or for a notebook."""

import base64
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from carsurv.document.blocks import Block, Document
from carsurv.document.inline import in_one_line, pieces_of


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
    environment.tests["a"] = lambda value, kind: type(value).__name__ == kind
    return environment.get_template(template).render(values)


def page_text(document: Document) -> str:
    return _render("page.html", **document._asdict())


def notebook_text(blocks: Iterable[Block]) -> str:
    # The classes stop a notebook from typesetting a label between two $ signs.
    inner = _render("blocks.html", blocks=blocks, top=2)
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{inner}\n</div>'
