"""Which sides of a study's grid run along a figure's panels, make their series, and make them."""

from dataclasses import dataclass
from itertools import product
from typing import Any

from carsurv.report.study.drawing import WIDTH
from carsurv.report.study.results import Axes, StudyResults
from carsurv.study.figure import FigureSettings

Place = dict[str, Any]
_ORDER = ("scenario", "n", "theta", "design", "test")
_FEWEST_ON_CURVE = 3


@dataclass(frozen=True)
class Layout:
    axes: Axes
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


def _makes_curves(axes: Axes, axis: str) -> bool:
    return axis in ("theta", "n") and len(axes[axis]) >= _FEWEST_ON_CURVE


def _places(axes: Axes, sides: list[str]) -> list[Place]:
    return [dict(zip(sides, key, strict=True)) for key in product(*(axes[a] for a in sides))]


def _shown(results: StudyResults, settings: FigureSettings) -> Axes:
    axes = results.axes
    cases = settings.cases or results.file.cases_of(results.name)
    return axes | {
        "scenario": [each for case in cases for each in axes["scenario"] if each.name == case],
        "design": list(settings.designs or axes["design"]),
        "test": list(settings.tests or axes["test"]),
    }


def _usual_series(axes: Axes, along: str) -> str:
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
