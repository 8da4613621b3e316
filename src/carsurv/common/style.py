"""The look that all figures share: colour-blind safe, readable in grey, the same on every run."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import matplotlib.style
from matplotlib.figure import Figure

# Okabe and Ito's palette, less its yellow. Markers carry the same distinction in grey.
_COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv<>PX*hpd8H"
_DASHES = "-", (0, (3, 2.2)), "-", (0, (6, 2, 1, 2))
_SETTINGS: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "0.92",
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.6,
    "lines.markeredgewidth": 0.8,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
    "text.parse_math": False,  # A $ in a label is a $.
}


def series_style(position: int) -> dict[str, Any]:
    colour = _COLOURS[position % len(_COLOURS)]
    face = colour if position % 2 else "white"
    return {"color": colour, "marker": _MARKERS[position % len(_MARKERS)], "markerfacecolor": face}


def curve_style(position: int, count: int, look: int | None = None) -> dict[str, Any]:
    """Each of `count` curves is finer than the one before, which so shows where they coincide.

    Its colour, marker and dashes go by its `look`, a place in the palette, or else by its position.
    """
    late, look = position / (count - 1) if count > 1 else 0.5, position if look is None else look
    style = {"linewidth": 1.7 - 0.9 * late, "markersize": 6 - 3.2 * late, "markerfacecolor": "none"}
    return series_style(look) | style | {"linestyle": _DASHES[look % len(_DASHES)]}


@contextmanager
def figure_style() -> Iterator[None]:
    """Our settings, whatever the user's matplotlibrc says."""
    with matplotlib.style.context("default"), mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def png_of(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", metadata={"Software": None})
    return image.getvalue()


def let_notebooks_show_figures() -> None:
    """A notebook learns to show a figure only when pyplot first makes one."""
    import matplotlib.pyplot as plt

    plt.close(plt.figure())
