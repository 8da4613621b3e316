"""The events so far and those to come, against the date."""

from collections.abc import Sequence
from datetime import date

import matplotlib.dates
import numpy as np
from matplotlib.figure import Figure

from carsurv.analysis.blinded import Blinded
from carsurv.common.style import figure_style, series_style
from carsurv.numerics.arrays import Floats
from carsurv.report.trial.drawing import WIDTH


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
    past, numbers = (
        np.array([trial.entry.min(), *seen, 0]),
        [0, *range(1, len(seen) + 1), len(seen)],
    )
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
