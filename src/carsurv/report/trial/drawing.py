"""What an analysis's figures share: text that must fit, and saving them.

They are laid out in inches from the sizes of their texts, so that no name can crowd another out.
"""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from carsurv.common.caller import on_command_line
from carsurv.common.errors import shorten
from carsurv.common.files import replacing, saving
from carsurv.common.style import figure_style, let_notebooks_show_figures, png_of
from carsurv.common.text import printable
from carsurv.document.blocks import Picture
from carsurv.document.writing import plot_path

WIDTH, LINE, MARGIN = 6.5, 0.15, 0.1
"""In inches: a page's text, a line of our 8-point text, and the space around a figure."""
_LONGEST_TEXT = 400
_DOTS_PER_INCH = 300


def inches_of(text: str, **font: Any) -> float:
    """The width of its longest line. `font` has matplotlib's `size` and `weight`."""
    measure, properties = text_to_path.get_text_width_height_descent, FontProperties(**font)
    return max(measure(line, properties, ismath=False)[0] for line in text.split("\n")) / 72


def fitted(text: str, inches: float, **font: Any) -> str:
    """Broken into lines that are no wider than that."""
    paragraphs = [printable(line) for line in shorten(text, _LONGEST_TEXT).split("\n")]
    lines, letters = "\n".join(paragraphs), max(map(len, paragraphs))
    while (width := inches_of(lines, **font)) > inches and letters > 1:
        letters = max(min(int(letters * inches / width), letters - 1), 1)
        lines = "\n".join(textwrap.fill(each, letters) for each in paragraphs)
    return lines


def height_of(text: str) -> float:
    return LINE * (text.count("\n") + 1) if text else 0


@contextmanager
def new_figure() -> Iterator[Figure]:
    with figure_style():
        yield Figure()


def as_picture(figure: Figure, caption: str) -> Picture:
    with figure_style():
        return Picture(png_of(figure), caption)


def saved(figure: Figure, path: Any, force: bool) -> Figure:
    """Also ready for a notebook to show."""
    if not on_command_line():
        let_notebooks_show_figures()
    if path is not None:
        path = plot_path(path, force)
        with figure_style(), saving(path, force), replacing(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=_DOTS_PER_INCH)
    return figure
