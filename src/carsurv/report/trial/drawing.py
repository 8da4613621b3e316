"""What a real trial's figures share, and those of a tipping point and a forecast.

They are laid out in inches from the sizes of their texts, so that no name can crowd another out.
"""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from carsurv.analysis.blinded import Blinded
from carsurv.analysis.records import TippingPoint
from carsurv.common.errors import on_command_line, shorten
from carsurv.common.files import replacing, saving
from carsurv.common.style import figure_style, let_notebooks_show_figures, png_of, series_style
from carsurv.common.text import capitalized, printable
from carsurv.document.blocks import Picture
from carsurv.document.writing import plot_path
from carsurv.numerics.arrays import Floats
from carsurv.report.trial.sensitivity import PrimaryResult
from carsurv.report.trial.wording import estimand_of, interval_name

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
        lines = "\n".join(textwrap.fill(paragraph, letters) for paragraph in paragraphs)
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


def tipping_picture(result: PrimaryResult, tipping: TippingPoint) -> Picture:
    deltas, pvalues, *interval = np.array(
        [(row.delta, row.pvalue, row.estimate, row.lower, row.upper) for row in tipping.rows], float
    ).T
    estimand, colour = estimand_of(tipping.rows[0]), series_style(2)["color"]
    guide: dict[str, Any] = {"color": "0.4", "linestyle": "--", "linewidth": 0.8}
    with figure_style():
        figure = Figure(figsize=(WIDTH, 2.8), layout="constrained")
        *_, of_pvalue = axes = figure.subplots(1, 2 if estimand else 1, squeeze=False)[0]
        if estimand:
            axes[0].plot(deltas, interval[0], "o-", color=colour, markersize=3)
            axes[0].fill_between(deltas, *interval[1:], color=colour, alpha=0.18, lw=0)
            is_own = estimand == result.test.statistic.estimand
            axes[0].axhline(float(estimand.reported(np.array(result.test.null * is_own))), **guide)
            axes[0].set_ylabel(f"{capitalized(estimand.name)} ({interval_name(result.pair)})")
        of_pvalue.plot(deltas, pvalues.clip(1e-300), "o-", color=colour, markersize=3)
        of_pvalue.axhline(tipping.alpha or np.nan, **guide)
        least = np.nanmin([*pvalues, tipping.alpha or 0.05]).clip(1e-300)
        of_pvalue.set(yscale="log", ylabel="p-value", ylim=(10 ** np.floor(np.log10(least)), 1.2))
        of_pvalue.yaxis.set_major_formatter(lambda p, _: f"{p:g}".replace("-", "−"))
        ticks = np.array([1, 2, 5, 10, 20, 50, 100.0]) ** np.sign(np.log(deltas[-1]))
        for ax in axes:
            ax.set(xscale="log", xlabel="δ, the multiple of the hazard after leaving")
            ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            ax.minorticks_off()
            if tipping.delta not in (None, 1):
                ax.axvline(tipping.delta, **guide | {"linestyle": ":"})
    lines = "The dashed line marks the nominal level"
    lines = "Dashed lines mark the null hypothesis and the nominal level" if estimand else lines
    lines += ", and a dotted line the tipping point" * (tipping.delta not in (None, 1))
    subject = f"{result.subject}, if the treated patients who left early had δ times the hazard"
    return as_picture(figure, f"The result for {subject}. {lines}.")


def draw_forecast(
    trial: Blinded, counts: Sequence[int], dates: Floats, targets: Sequence[int], interval: str
) -> Figure:
    """`dates` are the middle and the limits for each of the `counts`, which include the targets."""
    clock = trial.clock

    def x(times: Floats) -> Floats:
        today = (
            clock.now if clock.unit else matplotlib.dates.date2num(date.fromordinal(int(clock.now)))
        )
        return today + times * clock.scale

    seen = np.sort((trial.entry + trial.time)[trial.event])
    past = np.array([trial.entry.min(), *seen, 0])
    numbers = [0, *range(1, len(seen) + 1), len(seen)]
    start, colour = past[0], series_style(2)["color"]
    latest = dates[np.isfinite(dates)].max(initial=0)
    # A limit that is very far off would leave no room for the rest.
    end = 1.05 * min(latest, 3 * max(dates[0][np.isfinite(dates[0])].max(initial=0), -start))
    is_ahead = np.array(counts) >= len(seen)
    ahead, (middle, lower, upper) = np.array(counts)[is_ahead], dates[:, is_ahead].clip(0, 2 * end)
    with figure_style():
        ax = (figure := Figure(figsize=(WIDTH, 3.6), layout="constrained")).subplots()
        ax.step(x(past), numbers, where="post", color="k", label="Observed")
        ax.plot(x(middle), ahead, "--", color=colour, label="Forecast")
        ax.fill_betweenx(ahead, x(lower), x(upper), color=colour, alpha=0.18, lw=0, label=interval)
        for target in targets:
            ax.axhline(target, color="0.5", linestyle=":", linewidth=0.8)
            ax.annotate(f"{target:,}", (x(start), target), (3, 2), textcoords="offset points")
        if not clock.unit:
            ax.xaxis.set_major_locator(locator := matplotlib.dates.AutoDateLocator())
            ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
        ax.set(xlabel=clock.heading, ylabel="Events")
        ax.set(xlim=x(np.array([start, end])), ylim=(0, None))
        ax.legend(loc="lower right")
    return figure
