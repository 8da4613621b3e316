"""What an analysis's figures share: their plan, text that must fit, and saving them.

They are laid out in inches from the sizes of their texts, so that no name can crowd another out.
"""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from pydantic import AfterValidator, BeforeValidator, Field

from carsurv.common.errors import shorten
from carsurv.common.files import checked_path, replacing
from carsurv.common.settings import Arguments, Label, Number
from carsurv.common.style import figure_style, let_notebooks_show_figures
from carsurv.common.text import printable
from carsurv.reading.patients.arguments import as_values

WIDTH, LINE, MARGIN = 6.5, 0.15, 0.1
"""In inches: a page's text, a line of our 8-point text, and the space around a figure."""
MOST_TICKS = 30
_LONGEST_TEXT = 400
_DOTS_PER_INCH = 300


def _listed(value: Any) -> list[Any]:
    return as_values(value, MOST_TICKS)


def _rising(ticks: tuple[float, ...]) -> tuple[float, ...]:
    if ticks == (0,) or any(later <= earlier for earlier, later in pairwise(ticks)):
        raise ValueError("give a step above 0, such as 6, or rising times such as 0,6,12")
    return ticks


Extra = Literal["bands", "medians", "hazard_ratio", "none"]
_Ticks = Annotated[tuple[Annotated[Number, Field(ge=0)], ...], Field(max_length=MOST_TICKS)]


class Styling(Arguments):
    """The keywords of `Analysis.plot`."""

    title: Label | None = None
    xlabel: Label | None = None
    ylabel: Label | None = None
    ticks: Annotated[_Ticks, BeforeValidator(_listed), AfterValidator(_rising)] = ()
    show: Annotated[tuple[Extra, ...], BeforeValidator(_listed)] | None = None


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


def plot_path(path: Any) -> Path:
    return checked_path(path, (".png", ".pdf", ".svg"), "plot")


def saved(figure: Figure, path: Any) -> Figure:
    """Also ready for a notebook to show."""
    let_notebooks_show_figures()
    if path is not None:
        path = plot_path(path)
        with figure_style(), replacing(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=_DOTS_PER_INCH)
    return figure
