"""A figure for any grid: power curves where θ or n varies enough, else rates with intervals."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from carsurv.common.errors import shorten
from carsurv.common.style import curve_style, series_style
from carsurv.decisions.stopping import Level
from carsurv.report.study.drawing import (
    WIDTH,
    draw_intervals,
    frame_intervals,
    in_pages,
    pages_to_draw,
    set_caption,
    wilson_rates,
)
from carsurv.report.study.results import NO_NU, GridAxes, StudyResults, level_text
from carsurv.report.study.theory_tables import StudyTheory
from carsurv.simulation.study.model import FigureSettings
from carsurv.simulation.theory.effects import Measure

Place = dict[str, Any]
_ORDER = ("scenario", "n", "theta", "design", "test")
_FEWEST_ON_CURVE = 3


@dataclass(frozen=True)
class Layout:
    axes: GridAxes
    """The values that are drawn."""
    along: str
    series: list[Place]
    panels: list[Place]
    columns: int
    settings: FigureSettings

    @property
    def curves(self) -> bool:
        return _makes_curves(self.axes, self.along)

    @property
    def width(self) -> float:
        return self.settings.width or WIDTH

    @property
    def panel_height(self) -> float:
        if self.curves:
            return min(
                {1: 3.4, 2: 2.4}.get(self.columns, 2.0), 0.9 * self.width / self.columns + 0.6
            )
        return 0.4 + len(self.axes[self.along]) * max(0.16, 0.045 * min(len(self.series), 12))


def _makes_curves(axes: GridAxes, axis: str) -> bool:
    return axis in ("theta", "n") and len(axes[axis]) >= _FEWEST_ON_CURVE


def _places(axes: GridAxes, sides: list[str]) -> list[Place]:
    return [dict(zip(sides, key, strict=True)) for key in product(*(axes[a] for a in sides))]


def _shown(results: StudyResults, settings: FigureSettings) -> GridAxes:
    axes = results.axes
    cases = settings.cases or results.file.cases_of(results.name)
    return axes | {
        "scenario": [
            scenario for case in cases for scenario in axes["scenario"] if scenario.name == case
        ],
        "design": list(settings.designs or axes["design"]),
        "test": list(settings.tests or axes["test"]),
    }


def _usual_series(axes: GridAxes, along: str) -> str:
    one_case = len({scenario.name for scenario in axes["scenario"]}) == 1
    if along != "test" and one_case and 2 <= len(axes["scenario"]) <= 5:
        return "scenario"  # The values of a parameter are what such a study compares.
    return "design" if along == "test" or len(axes["test"]) == 1 else "test"


def choose_layout(results: StudyResults, settings: FigureSettings) -> Layout:
    axes, asked = _shown(results, settings), settings.panels or ()
    outer = ["scenario" if side == "case" else str(side) for side in asked]
    free = [axis for axis in reversed(_ORDER) if axis not in outer]
    along = next((axis for axis in free if _makes_curves(axes, axis)), free[0])
    series = [_usual_series(axes, along)]
    if asked:
        series = [axis for axis in reversed(free) if axis != along and len(axes[axis]) > 1]
    outer += [axis for axis in _ORDER if axis not in (along, *series, *outer)]
    panels = _places(axes, outer)
    # Where it fits, a row of panels runs through the last side that varies.
    fastest = next((len(axes[axis]) for axis in reversed(outer) if len(axes[axis]) > 1), 1)
    columns = fastest if 2 <= fastest <= 3 else min(len(panels), 2 if fastest == 4 else 3)
    if along == "test" and len(panels) >= 8 and len(panels) % 4 == 0:
        columns = 4
    columns = settings.columns or min(columns, int((settings.width or WIDTH) / 1.8))
    return Layout(axes, along, _places(axes, series), panels, min(columns, len(panels)), settings)


class _Page:
    def __init__(self, theory: StudyTheory, layout: Layout, level: Level) -> None:
        self._theory, self._layout, self._level = theory, layout, level
        self._results = theory.results
        self._notes: dict[str, None] = {}
        self._has_limits = False

    def _series(self, panel: Place) -> Iterator[tuple[int, list[Place], list[Any]]]:
        """Each series' position, its places in the grid, and its rows of the summary."""
        axes, layout = self._layout.axes, self._layout
        for k, series in enumerate(layout.series):
            along = sorted(axes[layout.along]) if layout.curves else axes[layout.along]
            places = [panel | series | {layout.along: x} for x in along]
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

    def _draw_curves(self, ax: Axes, panel: Place) -> None:
        along = self._layout.along
        for k, places, rows in self._series(panel):
            x, style = [place[along] for place in places], curve_style(k, len(self._layout.series))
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

    def _draw_intervals(self, ax: Axes, panel: Place) -> None:
        along, count = self._layout.along, len(self._layout.series)
        lines = self._layout.axes[along]
        for k, _, rows in self._series(panel):
            rate, low, high = wilson_rates(rows)
            y = draw_intervals(ax, np.arange(len(lines)), rate, low, high, k, count)
            for point in zip(rows, high, y, strict=True):
                self._flag(ax, *point)
        frame_intervals(ax, len(lines), 100 * self._level[1])
        labels = [shorten(self._results.label(along, line), 45) for line in lines]
        ax.set_yticks(range(len(lines)), labels)
        ax.locator_params(axis="x", nbins=5)

    def _legend(self, figure: Figure) -> None:
        results, layout = self._results, self._layout
        names = [", ".join(map(results.label, place, place.values())) for place in layout.series]
        labels, count = [textwrap.fill(name, 32) for name in names if name], len(names)
        styles = (
            curve_style(k, count) if layout.curves else series_style(k) | {"linestyle": ""}
            for k in range(len(labels))
        )
        handles = [Line2D([], [], **style) for style in styles]
        handles.append(Line2D([], [], color="0.4", linestyle="--", linewidth=0.7))
        labels.append("level")
        if self._has_limits:
            handles.append(Line2D([], [], color="0.2", linestyle=":"))
            labels.append("asymptotic")
        letters = 15 * layout.width
        fitting = max(1, int(0.93 * letters) // (8 + min(32, max(map(len, labels)))))
        columns = len(labels) if sum(len(label) + 8 for label in labels) < letters else fitting
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, handlelength=2.8)
        wrapped = sum(label.count("\n") for label in labels) + math.ceil(len(labels) / columns)
        figure.set_figheight(layout.settings.height or figure.get_figheight() + 0.15 * wrapped)

    def _caption(self, panel: Place, remark: str) -> str:
        results, layout = self._results, self._layout
        fixed = [results.label(a, value) for a, value in panel.items() if len(layout.axes[a]) == 1]
        details = (
            f"{', '.join([*fixed, level_text(self._level)])}; {results.study.replicates:,} "
            f"replicates; {'bands' if layout.curves else 'bars'} are 95% Monte Carlo intervals."
        )
        if results.has_hypotheses or results.file.arms(results.name) > 2:
            details += f" A trial counts if any comparison rejects, with {results.procedure}."
        return " ".join(
            [details if fixed else details[0].upper() + details[1:], *self._notes, remark]
        )

    def draw(self, panels: list[Place], remark: str) -> Figure:
        results, layout = self._results, self._layout
        rows = math.ceil(len(panels) / layout.columns)
        figure = Figure(
            figsize=(layout.width, layout.panel_height * rows + 0.7), layout="constrained"
        )
        grid = figure.subplots(rows, layout.columns, sharex=True, sharey=True, squeeze=False)
        varying = [axis for axis in panels[0] if len(layout.axes[axis]) > 1]
        xlabel = measure = (
            "Type I error (%)" if results.measures == {Measure.LEVEL} else "Rejections (%)"
        )
        if layout.curves:
            xlabel = results.effect_axis if layout.along == "theta" else "Patients"
        wrap = partial(textwrap.fill, width=int(13.4 * layout.width / layout.columns) + 1)
        for k, (ax, panel) in enumerate(zip(grid.flat, panels, strict=False)):
            if layout.curves:
                self._draw_curves(ax, panel)
            else:
                self._draw_intervals(ax, panel)
            title = ", ".join(results.label(axis, panel[axis]) for axis in varying)
            ax.set_title(wrap(title, max_lines=3, break_on_hyphens=False))
            if k + layout.columns >= len(panels):
                ax.tick_params(labelbottom=True)
                ax.set_xlabel(wrap(layout.settings.xlabel or xlabel))
            if layout.curves and k % layout.columns == 0:
                ax.set_ylabel(measure)
        for ax in grid.flat[len(panels) :]:
            ax.remove()
        if layout.curves:
            grid[0, 0].set_ylim(bottom=0)
        else:
            grid[0, 0].set_xlim(left=0)
        self._legend(figure)
        set_caption(figure, results.file.title_of(results.name), self._caption(panels[0], remark))
        return figure


def draw_study(theory: StudyTheory, settings: FigureSettings | None = None) -> Iterator[Figure]:
    """The figure's pages, by default as the study has them. Call it within `figure_style`."""
    results = theory.results
    layout = choose_layout(results, settings or results.study.figure or FigureSettings())
    size = layout.columns * max(1, int(9 / layout.panel_height))
    pages = list(product(results.levels, in_pages(layout.panels, size)))
    for (level, panels), remark in pages_to_draw(pages):
        yield _Page(theory, layout, level).draw(panels, remark)
