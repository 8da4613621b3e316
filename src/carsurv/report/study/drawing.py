"""What the report's figures share: intervals, headings, legends, pages and saving."""

import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from carsurv.common.errors import shorten
from carsurv.common.files import replacing, write_text
from carsurv.common.style import curve_style, figure_style, png_of, series_style
from carsurv.common.text import printable
from carsurv.decisions.stopping import Level
from carsurv.document.blocks import Picture
from carsurv.report.study.results import StudyResults
from carsurv.simulation.summaries.rates import RATE, SIZE_ADJUSTED, RateColumns

WIDTH, TALLEST = 7.2, 8.5
"""In inches: a figure's width, and the most that its lines of intervals may take."""
Z = 1.96
_MOST_PAGES = 8
T = TypeVar("T")


def wilson_rates(rows: list[Any], kind: RateColumns = RATE) -> tuple[Any, Any, Any]:
    """Rates in percent, with Wilson's 95% limits, which keep a width at 0 and 100."""
    rate, error = np.array([kind.of(row) if row else (np.nan, np.nan) for row in rows]).T
    if kind == SIZE_ADJUSTED:  # Its error is not a binomial one.
        return 100 * rate, *(100 * np.clip(rate + sign * Z * error, 0, 1) for sign in (-1, 1))
    runs = np.array([max(row.replicates - row.failed, 1) if row else 1 for row in rows])
    centre = rate + Z**2 / (2 * runs)
    half = Z * np.sqrt(rate * (1 - rate) / runs + (Z / (2 * runs)) ** 2)
    low, high = (100 * (centre + sign * half) / (1 + Z**2 / runs) for sign in (-1, 1))
    return 100 * rate, low, high


def draw_intervals(
    ax: Axes,
    lines: Any,
    value: Any,
    low: Any,
    high: Any,
    series: int,
    count: int,
    look: int | None = None,
) -> Any:
    """Draw one of `count` series that share each line, and give the heights of its points."""
    y = lines + 0.8 * ((series + 0.5) / count - 0.5)
    style = series_style(series if look is None else look)
    ax.hlines(y, low, high, color=style["color"], linewidth=0.8)
    ax.plot(value, y, linestyle="", markersize=3, **style)
    return y


def frame_intervals(ax: Axes, lines: int, target: float) -> None:
    """Stripe the lines from the top down, and mark the value to hope for."""
    for position in range(0, lines, 2):
        ax.axhspan(position - 0.5, position + 0.5, color="0.95", zorder=0, linewidth=0)
    ax.axvline(target, color="0.4", linestyle="--", linewidth=0.7, zorder=1)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(lines - 0.5, -0.5)


def set_caption(figure: Figure, title: str, details: str) -> None:
    """A journal sets the caption itself, so it is the figure's label and no part of its image."""
    figure.set_label(" ".join(f"{title.rstrip('.')}. {details}".split()))


def as_picture(figure: Figure) -> Picture:
    return Picture(png_of(figure), str(figure.get_label()))


def add_legend(
    figure: Figure, names: Sequence[str], most_columns: int, curves: Sequence[int] = ()
) -> None:
    """Below the panels, for series that were drawn in the order of their `names`.

    If they are `curves`, those are their places in the palette.
    """
    styles = (
        curve_style(k, len(names), curves[k]) if curves else series_style(k) | {"linestyle": ""}
        for k in range(len(names))
    )
    handles = [Line2D([], [], **style) for style in styles]
    figure.legend(handles, names, loc="outside lower center", ncols=min(len(names), most_columns))


def row_label(results: StudyResults, row: Any, axes: Sequence[str]) -> str:
    """A row's place along the `axes`, and its test."""
    parts = [shorten(label, 30) for label in results.labels(results.place_of(row), axes)]
    return ", ".join([*parts, shorten(results.label("test", row.test), 45)])


def in_pages(items: list[T], size: int) -> list[list[T]]:
    return [items[first : first + size] for first in range(0, len(items), size)]


def pages_to_draw(pages: Sequence[T]) -> Iterator[tuple[T, str]]:
    """Those within the limit, each with a remark on its number."""
    shown = pages[:_MOST_PAGES]
    rest = " The table has the cells that those leave out." if len(pages) > len(shown) else ""
    for number, page in enumerate(shown, 1):
        yield page, f"Page {number} of {len(shown)} in the PDF.{rest}" if len(pages) > 1 else ""


def pages_by_level(
    results: StudyResults, size: int, items_of: Callable[[pd.DataFrame], list[T]]
) -> Iterator[tuple[Level, list[T], str]]:
    """As `pages_to_draw`, with `size` of the items of one level's rows on each."""
    by_level = ((level, items_of(results.at_level(level))) for level in results.levels)
    pages = [(level, page) for level, items in by_level for page in in_pages(items, size)]
    return ((level, page, remark) for (level, page), remark in pages_to_draw(pages))


def save_figures(
    figures: Iterator[Figure], pdf: Path, png: Path, captions: Path, pages: Path
) -> None:
    """The PNG has the first page, and `pages` has them all for the report."""
    undated, pictures = {"CreationDate": None, "Creator": None, "Producer": None}, []
    with figure_style(), replacing(pdf) as temporary, PdfPages(temporary, metadata=undated) as file:
        for figure in figures:
            pictures.append(as_picture(figure))
            figure.set_layout_engine(None)  # The picture's layout is kept.
            file.savefig(figure)
    with replacing(png) as temporary:
        temporary.write_bytes(pictures[0].png)
    write_text(captions, "".join(f"{printable(picture.caption)}\n" for picture in pictures))
    write_text(pages, json.dumps([picture.as_data() for picture in pictures]))
