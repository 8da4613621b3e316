"""The figure of a study's rates: curves, intervals, a nested-loop plot or heat maps."""

import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from carsurv.common.errors import shorten
from carsurv.common.settings import short_text
from carsurv.common.style import curve_style, series_style
from carsurv.common.text import rounded
from carsurv.decisions.stopping import Level
from carsurv.report.study.drawing import (
    draw_intervals,
    frame_intervals,
    in_pages,
    pages_to_draw,
    set_caption,
    wilson_rates,
)
from carsurv.report.study.layout import Layout, Place, choose_layout
from carsurv.report.study.results import NO_NU, level_text
from carsurv.report.study.theory_tables import StudyTheory
from carsurv.simulation.study.model import FigureSettings
from carsurv.simulation.summaries.rates import RATE, SIZE_ADJUSTED
from carsurv.simulation.theory.effects import Measure

Panels = list[tuple[Place, str]]
"""Each with its title."""
_LEVEL: dict[str, Any] = {"color": "0.4", "linestyle": "--", "linewidth": 0.7}
_MOST_TICKS, _MOST_LABELLED_CELLS = 7, 12
_LOOP_HEIGHT = 0.3


def _wrapped(label: str) -> str:
    """A little too long is better than a stray letter on a line of its own."""
    return label if len(label) <= 40 else textwrap.fill(label, 32)


class _Page(ABC):
    """What the kinds of figure share: the panels, the marks, the legend and the caption."""

    def __init__(self, theory: StudyTheory, layout: Layout, level: Level, columns: int) -> None:
        self.theory, self.layout, self.level, self.columns = theory, layout, level, columns
        self.results, self.grid, self.settings = theory.results, layout.grid, layout.grid.settings
        self.is_level = self.results.measures == {Measure.LEVEL}
        self.guides: dict[str, dict[str, Any]] = {"level": _LEVEL}
        """The legend's lines after those of the series."""
        self._notes: dict[str, None] = {}

    @abstractmethod
    def draw_panel(self, ax: Axes, panel: Place) -> None: ...

    @abstractmethod
    def account(self, panels: Panels) -> str:
        """For the caption: how it shows the Monte Carlo error."""

    @property
    def measure(self) -> str:
        if self.grid.rate == SIZE_ADJUSTED:
            return "Size-adjusted power (%)"
        if all(measure.is_power for measure in self.results.measures):
            return f"{self.results.power_words.capitalize()} (%)"
        return "Type I error (%)" if self.is_level else "Rejections (%)"

    def axis_labels(self) -> tuple[str, str]:
        return self.grid.title(self.layout.along[-1]), self.measure

    def look(self, k: int, place: Place) -> int:
        """A series' place in the palette. That of a test is the same in every figure."""
        is_by_test = [*self.layout.series[k]] in ([], ["test"]) and "test" in place
        return self.results.test_styles[place["test"]] if is_by_test else k

    def style(self, k: int, place: Place) -> dict[str, Any]:
        return curve_style(k, len(self.layout.series), self.look(k, place))

    def flag(self, ax: Axes, row: Any, x: float, y: float) -> None:
        if (marks := self.marks(row)) and np.isfinite(x + y):
            ax.annotate(marks, (x, y), (2, 0), textcoords="offset points", size=6, va="center")

    def marks(self, row: Any) -> str:
        """As the table marks its cell."""
        marks = {"†": NO_NU} if row and self.results.lacks_nu(row.design, row.test) else {}
        if row and row.failed:
            marks["‡"] = "‡ Some replicates failed; see the table."
        self._notes |= dict.fromkeys(marks.values())
        return "".join(marks)

    def largest_error(self, panels: Panels) -> str:
        rows = (row for panel, _ in panels for row in self.layout.rows(self.level, panel) if row)
        error = np.nanmax([0, *(self.grid.rate.of(row)[1] for row in rows)])
        return f"the largest Monte Carlo standard error is {100 * error:.2g} points"

    def frame_rates(self, ax: Axes) -> None:
        ax.axhline(100 * self.level[1], **_LEVEL)
        ax.grid(axis="y")
        if not self.is_level:
            ax.set_ylim(0, 100)

    def make_axes(self, figure: Figure, panels: int) -> list[Axes]:
        rows = math.ceil(panels / self.columns)
        every = figure.subplots(rows, self.columns, sharex=True, sharey=True, squeeze=False)
        for ax in every.flat[panels:]:
            ax.remove()
        return list(every.flat[:panels])

    def finish(self, figure: Figure, axes: list[Axes]) -> None:
        axes[0].set_ylim(bottom=0)
        self.add_legend(figure)

    def add_legend(self, figure: Figure) -> None:
        layout = self.layout
        named = [(k, place) for k, place in enumerate(layout.series) if place]
        labels = [_wrapped(self.grid.text(place)) for _, place in named] + [*self.guides]
        styles = [self.style(k, place) for k, place in named] + [*self.guides.values()]
        letters = 15 * layout.width
        fitting = max(1, int(0.93 * letters) // (8 + min(40, max(map(len, labels)))))
        columns = len(labels) if sum(len(label) + 8 for label in labels) < letters else fitting
        handles = [Line2D([], [], **style) for style in styles]
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, handlelength=2.8)
        wrapped = sum(label.count("\n") for label in labels) + math.ceil(len(labels) / columns)
        figure.set_figheight(figure.get_figheight() + 0.15 * wrapped)

    def _caption(self, panels: Panels) -> list[str]:
        results, grid = self.results, self.grid
        alone = {side: grid.sides[side][0] for side in self.layout.outer if grid.size(side) == 1}
        fixed = results.unsaid(grid.label(side, value) for side, value in alone.items())
        details = (
            f"{', '.join([*fixed, level_text(self.level)])}; {results.study.replicates:,} "
            f"replicates; {self.account(panels)}."
        )
        sentences = [details if fixed else details[0].upper() + details[1:]]
        if results.has_several:
            sentences.append(f"A trial counts if any comparison rejects, with {results.procedure}.")
        if results.has_futility:
            sentences.append(
                f"The futility rule is {'followed' if grid.rate == RATE else 'ignored'}."
            )
        return [*sentences, self.settings.caption or "", *self._notes]

    def draw(self, panels: Panels, remark: str) -> Figure:
        layout, columns = self.layout, self.columns
        height = layout.panel_height(columns) * math.ceil(len(panels) / columns) + 0.7
        figure = Figure(figsize=(layout.width, height), layout="constrained")
        axes, (xlabel, ylabel) = self.make_axes(figure, len(panels)), self.axis_labels()
        wrap = partial(textwrap.fill, width=int(13.4 * layout.width / columns) + 1)
        for k, (ax, (panel, title)) in enumerate(zip(axes, panels, strict=True)):
            self.draw_panel(ax, panel)
            ax.set_title(wrap(title, max_lines=3, break_on_hyphens=False))
            if k + columns >= len(panels) and xlabel:
                ax.tick_params(labelbottom=True)
                ax.set_xlabel(wrap(self.settings.xlabel or xlabel))
            if k % columns == 0:
                ax.set_ylabel(ylabel)
        self.finish(figure, axes)
        figure.set_figheight(self.settings.height or figure.get_figheight())
        title = self.results.title
        set_caption(figure, title, " ".join([*self._caption(panels), remark]))
        return figure


class _Curves(_Page):
    def account(self, panels: Panels) -> str:
        limits = ", and dotted curves are large-sample limits" * ("asymptotic" in self.guides)
        return f"bands are 95% Monte Carlo intervals{limits}"

    def _positions(self, values: list[float]) -> list[float]:
        is_ratio = self.layout.along == ["theta"] and self.results.study.hazard_ratio
        return list(map(math.exp, values)) if is_ratio else values

    def draw_panel(self, ax: Axes, panel: Place) -> None:
        grid, [side] = self.grid, self.layout.along
        for k, series in enumerate(self.layout.series):
            every = (panel | series | {side: value} for value in grid.in_order(side))
            if not (places := [place for place in every if grid.row(self.level, place)]):
                continue
            rows = [grid.row(self.level, place) for place in places]
            x, style = self._positions([place[side] for place in places]), self.style(k, places[0])
            rate, low, high = wilson_rates(rows, grid.rate)
            ax.fill_between(x, low, high, color=style["color"], alpha=0.16, linewidth=0)
            ax.plot(x, rate, markevery=math.ceil(len(x) / 20), clip_on=False, **style)
            for point in zip(rows, x, rate, strict=True):
                self.flag(ax, *point)
            limits = [self.theory.limit(self.level, **grid.cell(place) or {}) for place in places]
            if all(limits) and grid.rate == RATE:
                values = [100 * limit.value for limit in limits if limit]
                ax.plot(x, values, ":", color=style["color"], linewidth=1)
                self.guides["asymptotic"] = {"color": "0.2", "linestyle": ":"}
        self.frame_rates(ax)
        if side != "theta" and len(values := grid.in_order(side)) <= _MOST_TICKS:
            # Values such as 1, 3, 10 and 30 were chosen by their ratios.
            if len(values) > 2 and values[0] > 0 and min(np.divide(values[1:], values[:-1])) >= 2:
                ax.set_xscale("log")
                ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
            ax.set_xticks(values, list(map(short_text, values)))


class _Intervals(_Page):
    def account(self, panels: Panels) -> str:
        return "bars are 95% Monte Carlo intervals"

    def axis_labels(self) -> tuple[str, str]:
        return self.measure, ""

    def style(self, k: int, place: Place) -> dict[str, Any]:
        return series_style(self.look(k, place)) | {"linestyle": ""}

    def draw_panel(self, ax: Axes, panel: Place) -> None:
        grid, [side], count = self.grid, self.layout.along, len(self.layout.series)
        lines = grid.sides[side]
        # With one series, each line may be a test with a colour of its own.
        groups = np.arange(len(lines)).reshape(1 if count > 1 else len(lines), -1)
        for (k, series), group in product(enumerate(self.layout.series), groups):
            places = [panel | series | {side: lines[line]} for line in group]
            rows = [grid.row(self.level, place) for place in places]
            rate, low, high = wilson_rates(rows, grid.rate)
            y = draw_intervals(ax, group, rate, low, high, k, count, self.look(k, places[0]))
            for point in zip(rows, high, y, strict=True):
                self.flag(ax, *point)
        frame_intervals(ax, len(lines), 100 * self.level[1])
        ax.set_yticks(range(len(lines)), [shorten(grid.label(side, line), 45) for line in lines])
        ax.locator_params(axis="x", nbins=5)

    def finish(self, figure: Figure, axes: list[Axes]) -> None:
        axes[0].set_xlim(left=0)
        self.add_legend(figure)


class _NestedLoop(_Page):
    """That of Rücker and Schwarzer (2014): every combination in turn, with a key underneath."""

    def account(self, panels: Panels) -> str:
        return (
            f"{self.largest_error(panels)}. In this nested-loop plot (Rücker and Schwarzer, 2014), "
            "each step is one setting, and the grey lines step up through the values listed"
        )

    def axis_labels(self) -> tuple[str, str]:
        return "", self.measure

    def style(self, k: int, place: Place) -> dict[str, Any]:
        style = super().style(k, place)
        return style | {"marker": "", "linestyle": "-", "linewidth": 0.85 * style["linewidth"]}

    def make_axes(self, figure: Figure, panels: int) -> list[Axes]:
        heights = [*[self.layout.panel_height(1)] * panels, _LOOP_HEIGHT * len(self.layout.along)]
        figure.set_figheight(figure.get_figheight() + heights[-1])
        *axes, key = figure.subplots(panels + 1, sharex=True, height_ratios=heights)
        for ax in axes[1:]:
            ax.sharey(axes[0])
        self._draw_key(key)
        return axes

    def _draw_key(self, ax: Axes) -> None:
        grid, loops = self.grid, self.layout.along
        indexes = np.indices([grid.size(side) for side in loops]).reshape(len(loops), -1)
        for line, (side, index) in enumerate(zip(loops, indexes, strict=True)):
            ax.stairs(0.4 * index / max(index.max(), 1) - line, baseline=None, color="0.5", lw=0.7)
            values = ", ".join(grid.stub(side, value) for value in grid.in_order(side))
            text = shorten(f"{grid.name(side)}: {values}", int(16 * self.layout.width))
            ax.text(0, 0.46 - line, text, size=7, va="bottom")
        ax.set(xlim=(0, indexes.shape[1]), ylim=(0.9 - len(loops), 0.9), xticks=[], yticks=[])
        ax.spines[:].set_visible(False)
        ax.set_xlabel(self.settings.xlabel or f"{indexes.shape[1]:,} settings")

    def draw_panel(self, ax: Axes, panel: Place) -> None:
        grid, loops = self.grid, self.layout.along
        points = [dict(zip(loops, key, strict=True)) for key in product(*map(grid.in_order, loops))]
        for k, series in enumerate(self.layout.series):
            rows = [grid.row(self.level, panel | series | point) for point in points]
            rate, style = wilson_rates(rows, grid.rate)[0], self.style(k, panel | series)
            edges = np.arange(len(rate) + 1).repeat(2)[1:-1]
            ax.plot(edges, rate.repeat(2), clip_on=False, **style)
            for step, (row, value) in enumerate(zip(rows, rate, strict=True)):
                self.flag(ax, row, step, value)
        block = len(points) // grid.size(loops[0])
        for start in range(0, len(points), 2 * block):
            ax.axvspan(start, start + block, color="0.96", zorder=0, linewidth=0)
        self.frame_rates(ax)


class _Heatmap(_Page):
    def account(self, panels: Panels) -> str:
        return self.largest_error(panels)

    def axis_labels(self) -> tuple[str, str]:
        y, x = self.layout.along
        return self.grid.title(x), textwrap.fill(
            self.grid.name(y) if y == "theta" else self.grid.title(y), 25
        )

    def draw_panel(self, ax: Axes, panel: Place) -> None:
        grid, (y, x), level = self.grid, self.layout.along, 100 * self.level[1]
        ups, acrosses = grid.in_order(y), grid.in_order(x)
        rows = [
            grid.row(self.level, panel | {y: up, x: across}) for up in ups for across in acrosses
        ]
        rates = wilson_rates(rows, grid.rate)[0].reshape(len(ups), -1)
        # A type I error is white at the level. Both scales are safe for the colour-blind.
        scale = TwoSlopeNorm(level, 0, 2 * level) if self.is_level else Normalize(0, 100)
        colours = "RdBu_r" if self.is_level else "viridis"
        image = ax.imshow(rates, colours, scale, aspect="auto", origin="lower")
        has_room = max(len(ups), len(acrosses) * self.columns / 2) <= _MOST_LABELLED_CELLS
        for row, ((i, j), rate) in zip(rows, np.ndenumerate(rates), strict=True):
            number = rounded(rate, ".1f" if self.is_level else ".0f") * bool(has_room and rate >= 0)
            is_dark = rate >= 0 and sum(image.to_rgba(np.array(rate))[:3]) < 1.35
            colour = "white" if is_dark else "black"
            ax.text(
                j, i, number + self.marks(row), size=6.5, color=colour, ha="center", va="center"
            )
        for axis, side, values in ((ax.xaxis, x, acrosses), (ax.yaxis, y, ups)):
            ticks = range(0, len(values), math.ceil(len(values) / _MOST_LABELLED_CELLS))
            axis.set_ticks(ticks, [shorten(grid.stub(side, values[k]), 30) for k in ticks])
        ax.tick_params(length=0)
        ax.tick_params(axis="x", labelrotation=0 if grid.is_number(x) else 90)
        ax.spines[:].set_visible(False)

    def finish(self, figure: Figure, axes: list[Axes]) -> None:
        extend = "max" if self.is_level else "neither"
        figure.colorbar(axes[0].images[0], ax=axes, label=self.measure, extend=extend, aspect=25)


_KINDS: dict[str, Any] = {
    "curves": _Curves,
    "intervals": _Intervals,
    "nested_loop": _NestedLoop,
    "heatmap": _Heatmap,
}


def draw_study(theory: StudyTheory, settings: FigureSettings | None = None) -> Iterator[Figure]:
    """The figure's pages, by default as the study has them. Call it within `figure_style`."""
    results, pages = theory.results, []
    layout = choose_layout(results, settings or results.study.figure or FigureSettings())
    for level in results.levels:
        columns = layout.columns(len(panels := layout.panels(level)))
        size = columns * max(1, int(9 / layout.panel_height(columns)))
        pages += [(level, columns, on_page) for on_page in in_pages(panels, size)]
    for (level, columns, panels), remark in pages_to_draw(pages):
        yield _KINDS[layout.kind](theory, layout, level, columns).draw(panels, remark)
