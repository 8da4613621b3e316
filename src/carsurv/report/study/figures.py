"""A figure for any grid: power curves where θ or n varies enough, else rates with intervals."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from carsurv.common.errors import shorten
from carsurv.common.style import series_style
from carsurv.decisions.stopping import Level
from carsurv.report.study.drawing import (
    WIDTH,
    draw_intervals,
    frame_intervals,
    in_pages,
    pages_to_draw,
    wilson_rates,
)
from carsurv.report.study.results import NO_NU, StudyResults, level_text
from carsurv.report.study.theory_tables import StudyTheory
from carsurv.theory.margins import Measure


@dataclass(frozen=True)
class Layout:
    """Which side of the grid runs along a panel, which makes its series, and which the panels."""

    along: str
    series: str
    panels: list[dict[str, Any]]
    columns: int

    @property
    def curves(self) -> bool:
        return self.along != "test"


def choose_layout(results: StudyResults) -> Layout:
    axes = results.axes
    along = next((axis for axis in ("theta", "n") if len(axes[axis]) >= 3), "test")
    series = "design" if along == "test" or len(axes["test"]) == 1 else "test"
    one_case = len({scenario.name for scenario in axes["scenario"]}) == 1
    if along != "test" and one_case and 2 <= len(axes["scenario"]) <= 5:
        series = "scenario"  # The values of a parameter are what such a study compares.
    order = ("scenario", "n", "theta", "design", "test")
    others = [axis for axis in order if axis not in (along, series)]
    panels = [dict(zip(others, key, strict=True)) for key in product(*(axes[a] for a in others))]
    # Where it fits, a row of panels runs through the last side that varies.
    fastest = next((len(axes[axis]) for axis in reversed(others) if len(axes[axis]) > 1), 1)
    columns = fastest if 2 <= fastest <= 3 else min(len(panels), 2 if fastest == 4 else 3)
    if along == "test" and len(panels) >= 8 and len(panels) % 4 == 0:
        columns = 4
    return Layout(along, series, panels, columns)


class _Page:
    def __init__(self, theory: StudyTheory, layout: Layout, level: Level) -> None:
        self._theory, self._layout, self._level = theory, layout, level
        self._results = theory.results
        self._notes: dict[str, None] = {}
        self._has_limits = False

    def _series(
        self, panel: dict[str, Any]
    ) -> Iterator[tuple[int, list[dict[str, Any]], list[Any]]]:
        """Each series' position, its places in the grid, and its rows of the summary."""
        axes, layout = self._results.axes, self._layout
        for k, value in enumerate(axes[layout.series]):
            along = sorted(axes[layout.along]) if layout.curves else axes[layout.along]
            places = [panel | {layout.series: value, layout.along: x} for x in along]
            yield k, places, [self._results.row(self._level, **place) for place in places]

    def _flag(self, ax: Axes, row: Any, x: float, y: float) -> None:
        """Mark a point as the table marks its cell."""
        marks = {"†": NO_NU} if row and self._results.lacks_nu(row.design, row.test) else {}
        if row and row.failed:
            marks["‡"] = "‡ Some replicates failed; see the table."
        self._notes |= dict.fromkeys(marks.values())
        if marks and np.isfinite(x + y):
            ax.annotate(
                "".join(marks), (x, y), (2, 0), textcoords="offset points", size=6, va="center"
            )

    def _draw_curves(self, ax: Axes, panel: dict[str, Any]) -> None:
        along = self._layout.along
        for k, places, rows in self._series(panel):
            x, style = [place[along] for place in places], series_style(k)
            if along == "theta" and self._results.study.hazard_ratio:
                x = [math.exp(theta) for theta in x]
            rate, low, high = wilson_rates(rows)
            ax.fill_between(x, low, high, color=style["color"], alpha=0.16, linewidth=0)
            ax.plot(x, rate, markevery=math.ceil(len(x) / 20), clip_on=False, **style)
            for point in zip(rows, x, rate, strict=True):
                self._flag(ax, *point)
            limits = [self._theory.limit(self._level, **place) for place in places]
            if all(limits) and all(rows):
                values = [100 * limit.value for limit in limits if limit]
                ax.plot(x, values, ":", color=style["color"], linewidth=1)
                self._has_limits = True
        ax.axhline(100 * self._level[1], color="0.4", linestyle="--", linewidth=0.7)
        ax.grid(axis="y")
        if self._results.measures != {Measure.LEVEL}:
            ax.set_ylim(0, 100)

    def _draw_intervals(self, ax: Axes, panel: dict[str, Any]) -> None:
        tests, count = self._results.axes["test"], len(self._results.axes[self._layout.series])
        for k, _, rows in self._series(panel):
            rate, low, high = wilson_rates(rows)
            y = draw_intervals(ax, np.arange(len(tests)), rate, low, high, k, count)
            for point in zip(rows, high, y, strict=True):
                self._flag(ax, *point)
        frame_intervals(ax, len(tests), 100 * self._level[1])
        labels = [shorten(self._results.label("test", test), 45) for test in tests]
        ax.set_yticks(range(len(tests)), labels)
        ax.locator_params(axis="x", nbins=5)

    def _legend(self, figure: Figure) -> None:
        results, layout = self._results, self._layout
        values = results.axes[layout.series]
        labels = [textwrap.fill(results.label(layout.series, value), 32) for value in values]
        line: Any = "-" if layout.curves else ""
        handles = [Line2D([], [], linestyle=line, **series_style(k)) for k in range(len(values))]
        handles.append(Line2D([], [], color="0.4", linestyle="--", linewidth=0.7))
        labels.append("level")
        if self._has_limits:
            handles.append(Line2D([], [], color="0.2", linestyle=":"))
            labels.append("asymptotic")
        fitting = max(2, 100 // (8 + min(32, max(map(len, labels)))))
        columns = len(labels) if sum(len(label) + 8 for label in labels) < 108 else fitting
        figure.legend(handles, labels, loc="outside lower center", ncols=columns)

    def draw(self, panels: list[dict[str, Any]], remark: str) -> Figure:
        results, layout = self._results, self._layout
        rows = math.ceil(len(panels) / layout.columns)
        height = _panel_height(results, layout) * rows + 1.2
        figure = Figure(figsize=(WIDTH, height), layout="constrained")
        grid = figure.subplots(rows, layout.columns, sharex=True, sharey=True, squeeze=False)
        varying = [axis for axis in panels[0] if len(results.axes[axis]) > 1]
        measure = "Type I error (%)" if results.measures == {Measure.LEVEL} else "Rejections (%)"
        names = {"theta": results.heading("theta"), "n": "Patients", "test": measure}
        for k, (ax, panel) in enumerate(zip(grid.flat, panels, strict=False)):
            if layout.curves:
                self._draw_curves(ax, panel)
            else:
                self._draw_intervals(ax, panel)
            title = ", ".join(results.label(axis, panel[axis]) for axis in varying)
            ax.set_title(
                textwrap.fill(title, 96 // layout.columns, max_lines=3, break_on_hyphens=False)
            )
            if k + layout.columns >= len(panels):
                ax.tick_params(labelbottom=True)
                ax.set_xlabel(names[layout.along])
            if layout.curves and k % layout.columns == 0:
                ax.set_ylabel(measure)
        for ax in grid.flat[len(panels) :]:
            ax.remove()
        if layout.curves:
            grid[0, 0].set_ylim(bottom=0)
        else:
            grid[0, 0].set_xlim(left=0)
        self._legend(figure)

        fixed = [results.label(axis, v) for axis, v in panels[0].items() if axis not in varying]
        details = (
            f"{', '.join([*fixed, level_text(self._level)])}; {results.study.replicates:,} "
            f"replicates; {'bands' if layout.curves else 'bars'} are 95% Monte Carlo intervals."
        )
        if results.file.arms(results.name) > 2:
            details += f" A trial counts if any comparison rejects, with {results.procedure}."
        if not fixed:
            details = details[0].upper() + details[1:]
        details = " ".join([details, *self._notes, remark])
        lines = [
            *textwrap.wrap(results.file.title_of(results.name), 110),
            *textwrap.wrap(details, 115),
        ]
        figure.suptitle("\n".join(lines), size=8, x=0.01, ha="left")
        wrapped = sum(text.get_text().count("\n") for text in figure.legends[0].get_texts())
        figure.set_figheight(height + 0.15 * (wrapped + max(0, len(lines) - 4)))
        return figure


def _panel_height(results: StudyResults, layout: Layout) -> float:
    if layout.curves:
        return {1: 3.4, 2: 2.4}.get(layout.columns, 2.0)
    axes = results.axes
    return 0.4 + len(axes["test"]) * max(0.16, 0.045 * min(len(axes[layout.series]), 12))


def draw_study(theory: StudyTheory) -> Iterator[Figure]:
    """The figure's pages. Call it within `figure_style`."""
    results = theory.results
    layout = choose_layout(results)
    size = layout.columns * max(1, int(9 / _panel_height(results, layout)))
    pages = list(product(results.levels, in_pages(layout.panels, size)))
    for (level, panels), remark in pages_to_draw(pages):
        yield _Page(theory, layout, level).draw(panels, remark)
