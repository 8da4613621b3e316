"""How a study's rates are laid out in a figure: its kind, its axis, its series and its panels."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from carsurv.common.settings import short_text
from carsurv.decisions.stopping import Level
from carsurv.numerics.arrays import Floats
from carsurv.report.study.drawing import WIDTH
from carsurv.report.study.results import StudyResults
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.study.grid import (
    PARAMETER,
    constant_parameters,
    crossed_parameters,
    drawn_scenarios,
    shared_parameters,
    side_named,
)
from carsurv.simulation.study.model import FigureSettings
from carsurv.simulation.summaries.rates import RATE, SIZE_ADJUSTED, WITHOUT_FUTILITY, RateColumns

Place = dict[str, Any]
"""A value of some sides of the grid: `case`, `n`, `theta`, `design`, `test` and parameters."""
_FEWEST_ON_CURVE, _MOST_SERIES = 3, 7
_MOST_PANELS = 12
_MOST_STACKED, _MOST_IN_LOOPS = 4, 500


@dataclass(frozen=True)
class RateGrid:
    """The rates that are drawn. A parameter that all its cases have is a side of its own."""

    results: StudyResults
    settings: FigureSettings

    @cached_property
    def _drawn(self) -> list[Scenario]:
        return drawn_scenarios(self.results.file, self.results.name, self.settings)

    def named(self, *texts: str | None) -> list[str]:
        return [side_named(text, self._drawn) for text in texts if text]

    @cached_property
    def _parameters(self) -> list[str]:
        """If one that the named scenarios set is asked for, their names give way to the values."""
        settings = self.settings
        sides = self.named(settings.x, settings.y, *settings.panels or ())
        asked = [side.removeprefix(PARAMETER) for side in sides if side.startswith(PARAMETER)]
        crossed, shared = crossed_parameters(self._drawn), shared_parameters(self._drawn)
        varying = crossed if set(shared) & set(asked) <= set(crossed) else shared
        return [*dict.fromkeys([*varying, *asked, *constant_parameters(self._drawn)])]

    @cached_property
    def _scenarios(self) -> dict[tuple[Any, ...], Scenario]:
        names = self._parameters
        return {
            ((s.name, s.label_without(names)), *map(s.parameters.get, names)): s
            for s in self._drawn
        }

    @property
    def parameters(self) -> list[str]:
        return [PARAMETER + name for name in self._parameters]

    @cached_property
    def sides(self) -> dict[str, list[Any]]:
        """Each one's values. The first sides are the outer ones."""
        axes, settings = self.results.axes, self.settings
        cases, *values = ([*dict.fromkeys(side)] for side in zip(*self._scenarios, strict=True))
        return {
            **{"case": cases, "n": axes["n"], "theta": axes["theta"]},
            "design": list(settings.designs or axes["design"]),
            **dict(zip(self.parameters, values, strict=True)),
            "test": list(settings.tests or axes["test"]),
        }

    def size(self, *sides: str) -> int:
        return math.prod(len(self.sides[side]) for side in sides)

    def is_number(self, side: str) -> bool:
        return side in ("n", "theta", *self.parameters)

    def in_order(self, side: str) -> list[Any]:
        return sorted(self.sides[side]) if self.is_number(side) else self.sides[side]

    def places(self, sides: Sequence[str]) -> list[Place]:
        return [
            dict(zip(sides, key, strict=True)) for key in product(*(self.sides[s] for s in sides))
        ]

    def cell(self, place: Place) -> Place | None:
        """As `StudyResults.row` takes it; None if no scenario has these values."""
        scenario = self._scenarios.get((place["case"], *(place[key] for key in self.parameters)))
        others = {side: place[side] for side in ("design", "n", "theta", "test")}
        return others | {"scenario": scenario} if scenario else None

    def row(self, level: Level, place: Place) -> Any:
        cell = self.cell(place)
        return cell and self.results.row(level, **cell)

    @cached_property
    def _rates(self) -> Floats:
        """At the first level, with an axis for each side."""
        rows = (self.row(self.results.levels[0], place) for place in self.places([*self.sides]))
        rates = np.ma.masked_invalid([self.rate.of(row)[0] if row else np.nan for row in rows])
        return rates.reshape([*map(self.size, self.sides)])

    def influence(self, side: str) -> float:
        """The variance of the rate along a side, on average."""
        return float(np.ma.filled(self._rates.var(axis=[*self.sides].index(side)).mean(), 0))

    @property
    def rate(self) -> RateColumns:
        kinds = {"without_futility": WITHOUT_FUTILITY, "size_adjusted": SIZE_ADJUSTED}
        return kinds.get(self.settings.rate or "", RATE)

    def name(self, side: str) -> str:
        """Before a value, as in `n = 200`."""
        if side in self.parameters:
            labels = {
                self.named(key)[0]: text for key, text in (self.settings.labels or {}).items()
            }
            return labels.get(side, side.removeprefix(PARAMETER))
        return {"n": "n", "theta": self.results.effect_name}.get(side, side.capitalize())

    def title(self, side: str) -> str:
        """Of an axis."""
        return {"n": "Patients", "theta": self.results.effect_axis}.get(side) or self.name(side)

    def stub(self, side: str, value: Any) -> str:
        if side in self.parameters:
            return short_text(value)
        return value[1] if side == "case" else self.results.stub(side, value)

    def label(self, side: str, value: Any) -> str:
        stub = self.stub(side, value)
        return f"{self.name(side)} = {stub}" if self.is_number(side) else stub

    def text(self, place: Place) -> str:
        """Of those of its sides that vary."""
        return ", ".join(self.label(s, value) for s, value in place.items() if self.size(s) > 1)


@dataclass(frozen=True)
class Layout:
    grid: RateGrid
    kind: str
    """`curves`, `intervals`, `nested_loop` or `heatmap`."""
    along: list[str]
    """The axis's side; the loops, from the outermost; or a heat map's y and x."""
    series: list[Place]
    outer: list[str]
    """The sides that make the panels."""

    @property
    def width(self) -> float:
        return self.grid.settings.width or WIDTH

    def rows(self, level: Level, panel: Place) -> list[Any]:
        places = product(self.series, self.grid.places(self.along))
        return [self.grid.row(level, panel | series | point) for series, point in places]

    def panels(self, level: Level) -> list[tuple[Place, str]]:
        """Each with its title. Where a parameter changes no rate, one panel serves its values."""
        grid, rates = self.grid, {}
        for panel in grid.places(self.outer):
            if any(rows := self.rows(level, panel)):
                rates[*panel.items()] = str(
                    [row and (grid.rate.of(row), row.failed) for row in rows]
                )
        titles = {key: {s: grid.text({s: value}) for s, value in key} for key in rates}
        for side in (
            side for side in grid.parameters if side in self.outer and self.kind == "curves"
        ):
            alike = defaultdict(list)
            for key, words in titles.items():
                alike[*(pair for pair in words.items() if pair[0] != side)].append(key)
            for first, *others in alike.values():
                is_whole = others and len(others) + 1 == grid.size(side)
                if is_whole and all(rates[key] == rates[first] for key in others):
                    titles[first][side] = f"every {grid.name(side)}"
                    titles = {key: words for key, words in titles.items() if key not in others}
        return [
            (dict(key), ", ".join(filter(None, words.values()))) for key, words in titles.items()
        ]

    def columns(self, panels: int) -> int:
        """Where it fits, a row of panels runs through the last side that varies."""
        if self.kind == "nested_loop":
            return 1
        fastest = next((size for size in map(self.grid.size, self.outer[::-1]) if size > 1), 1)
        columns = fastest if 2 <= fastest <= 3 else 2 if fastest == 4 else 3
        if panels == 4 or (self.kind == "heatmap" and self.grid.size(self.along[1]) > 6):
            columns = 2
        if self.kind == "intervals" and panels >= 8 and panels % 4 == 0:
            columns = 4
        return min(self.grid.settings.columns or min(columns, int(self.width / 1.8)), panels)

    def panel_height(self, columns: int) -> float:
        lines = self.grid.size(self.along[0])
        if self.kind == "curves":
            return min({1: 3.4, 2: 2.4}.get(columns, 2.0), 0.9 * self.width / columns + 0.6)
        if self.kind == "intervals":
            return 0.4 + lines * max(0.16, 0.045 * min(len(self.series), 12))
        return 2.3 if self.kind == "nested_loop" else 0.6 + min(0.3 * lines, 3.5)


def _varying(grid: RateGrid, sides: Iterable[str], taken: Sequence[str]) -> list[str]:
    return [side for side in sides if side not in taken and grid.size(side) > 1]


def _numbers(grid: RateGrid, taken: Sequence[str]) -> list[str]:
    """The sides that could be an axis, the likeliest first."""
    sides = _varying(
        grid, ["theta", "n", *sorted(grid.parameters, key=grid.size, reverse=True)], taken
    )
    return sorted(sides, key=lambda side: grid.size(side) < _FEWEST_ON_CURVE)


def _series(grid: RateGrid, taken: Sequence[str]) -> list[str]:
    others = (s for s in (*grid.parameters, "n", "theta", "case") if grid.size(s) <= _MOST_SERIES)
    return _varying(grid, ["test", "design", *others], taken)[:1]


def _laid_out(
    grid: RateGrid, kind: str, along: list[str], series: list[str], asked: list[str]
) -> Layout:
    outer = [*asked, *(side for side in grid.sides if side not in (*along, *series, *asked))]
    return Layout(grid, kind, along, grid.places(series), outer)


def _lines(grid: RateGrid, x: list[str], asked: list[str]) -> Layout:
    along = x or [s for s in _numbers(grid, asked) if grid.size(s) >= _FEWEST_ON_CURVE][:1]
    kind = "curves" if along and grid.is_number(along[0]) else "intervals"
    # Tests are the series where they can be, so that each keeps its colour.
    has_few_tests = "test" not in asked and 1 < grid.size("test") <= _MOST_SERIES
    lines = [*_varying(grid, ["design", "case"] * has_few_tests, asked), *reversed(grid.sides)]
    along = along or [next((side for side in lines if side not in asked), "test")]
    taken = [*along, *asked]
    series = _varying(grid, grid.sides, taken) if asked else _series(grid, taken)
    return _laid_out(grid, kind, along, series, [side for side in asked if side not in along])


def _nested_loop(grid: RateGrid, x: list[str], asked: list[str]) -> Layout:
    series = _varying(grid, ["test", "design"], [*x, *asked])[:1]
    free = _varying(grid, grid.sides, [*x, *series, *asked])
    stacked = [
        s for s in free if not (asked or grid.is_number(s)) and grid.size(s) <= _MOST_STACKED
    ]
    # With the strongest influence outermost, neighbouring steps differ least.
    loops = sorted((side for side in free if side not in stacked), key=grid.influence, reverse=True)
    loops = loops + x or stacked or ["theta"]
    while len(loops) > 1 and grid.size(*loops) > _MOST_IN_LOOPS:
        loops = loops[1:]
    return _laid_out(grid, "nested_loop", loops, series, asked)


def _heatmap(grid: RateGrid, x: list[str], asked: list[str]) -> Layout:
    y = grid.named(grid.settings.y)
    taken = [*x, *y, *asked]
    rest = [side for side in reversed(grid.sides) if side not in taken]
    free = iter(
        dict.fromkeys([*_numbers(grid, taken), *_varying(grid, rest, ["test"]), *rest, "n", "test"])
    )
    x = x or [next(free)]
    return _laid_out(grid, "heatmap", [*(y or [next(free)]), *x], [], asked)


def choose_layout(results: StudyResults, settings: FigureSettings) -> Layout:
    grid = RateGrid(results, settings)
    x, asked = grid.named(settings.x), grid.named(*settings.panels or ())
    if "case" in asked:  # With its parameters, unless they have another place.
        placed, after = [*x, *grid.named(settings.y), *asked], asked.index("case") + 1
        asked[after:after] = [side for side in grid.parameters if side not in placed]
    kinds = {"lines": _lines, "nested_loop": _nested_loop, "heatmap": _heatmap}
    layout = kinds[settings.kind or "lines"](grid, x, asked)
    is_large = grid.size(*layout.outer) > _MOST_PANELS and len(_numbers(grid, [])) > 1
    return (
        _nested_loop(grid, x, asked) if is_large and not (settings.kind or x or asked) else layout
    )
