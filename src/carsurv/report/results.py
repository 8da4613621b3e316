"""A study's summary joined with its study file: all that a table or a figure needs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from carsurv.cases.case import Scenario
from carsurv.common.settings import number_text
from carsurv.inference.result import Alternative
from carsurv.inference.test import Test
from carsurv.study.grid import scenarios
from carsurv.study.model import Study, StudyFile

Level = tuple[Alternative, float]
Axes = dict[str, list[Any]]
NO_NU = (
    "† The design has no ν, so the test uses ν = 0. "
    "That is valid only if the test's model is right."
)


def level_text(level: Level) -> str:
    sides = {"less": "one-sided (fewer events on treatment)", "greater": "one-sided (more events)"}
    return f"{sides.get(level[0], level[0])} at {number_text(100 * level[1])}%"


@dataclass(frozen=True)
class StudyResults:
    file: StudyFile
    name: str
    summary: pd.DataFrame
    """Or another file with a row for each cell and test. `row` needs its levels too."""

    @property
    def study(self) -> Study:
        return self.file.studies[self.name]

    @property
    def levels(self) -> list[Level]:
        return self.file.levels(self.name)

    @cached_property
    def tests(self) -> dict[str, Test]:
        return {name: self.file.test(name) for name in self.study.tests}

    @property
    def resamples(self) -> bool:
        return any(test.resamples for test in self.tests.values())

    @cached_property
    def axes(self) -> Axes:
        """The values along each side of the grid."""
        study = self.study
        sides = (scenarios(self.file, self.name), study.designs, study.n, study.theta, study.tests)
        names = ("scenario", "design", "n", "theta", "test")
        return dict(zip(names, map(list, sides), strict=True))

    @cached_property
    def scenario_labels(self) -> dict[tuple[str, str], str]:
        """By the summary's `case` and `parameters`."""
        return {(s.name, s.parameter_text): s.label for s in self.axes["scenario"]}

    @cached_property
    def _rows(self) -> dict[tuple[Any, ...], Any]:
        keys = ["alternative", "alpha", "case", "parameters", "design", "n", "test", "theta"]
        exact = self.summary[keys].assign(
            **{key: self.summary[key].map(number_text) for key in ("alpha", "theta")}
        )
        return dict(
            zip(exact.itertuples(index=False, name=None), self.summary.itertuples(), strict=True)
        )

    def row(
        self, level: Level, scenario: Scenario, design: str, n: int, theta: float, test: str
    ) -> Any:
        """The summary's row, or None where the test is omitted."""
        where = (scenario.name, scenario.parameter_text, design, n, test, number_text(theta))
        return self._rows.get((level[0], number_text(level[1]), *where))

    def label(self, axis: str, value: Any) -> str:
        match axis:
            case "scenario":
                return value.label
            case "design":
                return self.file.design_label(value)
            case "test":
                return self.tests[value].label
        return f"{'θ' if axis == 'theta' else axis} = {number_text(value)}"

    def lacks_nu(self, design: str, test: str) -> bool:
        return self.tests[test].lacks_nu(self.file.designs[design])

    def constants(self) -> Iterator[str]:
        """Those of n and θ that the study holds fixed."""
        for axis in ("n", "theta"):
            if len(self.axes[axis]) == 1:
                yield self.label(axis, self.axes[axis][0])
