"""A study's summary joined with its study file: all that a table or a figure needs."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any, TypeAlias

import pandas as pd

from carsurv.cases.case import Scenario
from carsurv.common.settings import number_text
from carsurv.decisions.multiplicity import PROCEDURES
from carsurv.decisions.rule import Rule
from carsurv.decisions.stopping import Level
from carsurv.inference.result import Failure
from carsurv.inference.testing.test import Test
from carsurv.study.cells import COORDINATES
from carsurv.study.grid import scenarios
from carsurv.study.model import Detail, Study, StudyFile
from carsurv.theory.margins import Measure

Axes = dict[str, list[Any]]
CELL_AXES = ("scenario", "design", "n", "theta")
_CELL_TEST_AND_LEVEL = attrgetter(*COORDINATES, "test", "alpha", "alternative")
NO_NU = (
    "† The design has no ν, so the test uses ν = 0. "
    "That is valid only if the test's model is right."
)


def level_text(level: Level) -> str:
    sides = {"less": "one-sided (fewer events on treatment)", "greater": "one-sided (more events)"}
    return f"{sides.get(level[0], level[0])} at {number_text(100 * level[1])}%"


def failures_in(text: str) -> dict[Failure, int]:
    """The counts in a summary's `failures`, such as `no_events=3;one_arm=1`."""
    pairs = (each.split("=") for each in text.split(";") if each)
    return {Failure[name.upper()]: int(count) for name, count in pairs}


def level_key(level: Level) -> tuple[str, str]:
    """For comparing levels, since a CSV file holds alpha to twelve digits only."""
    alternative, alpha = level
    return alternative, number_text(alpha)


@dataclass(frozen=True)
class StudyResults:
    file: StudyFile
    name: str
    summary: pd.DataFrame
    """Or another file with a row for each cell and test. `row` needs its levels too."""

    @property
    def rule(self) -> Rule:
        return self.file.rule(self.name)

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
    def is_protocol(self) -> bool:
        """Its readers plan a trial, and want tests by name and not by the paper's symbols."""
        has_more = self.file.looks(self.name) > 1 or self.file.arms(self.name) > 2
        return bool(self.study.hazard_ratio) or has_more or self.has_margin

    @cached_property
    def has_margin(self) -> bool:
        return self.file.has_margin(self.name)

    def measure(self, row: Any) -> Measure:
        """What a row's rate is."""
        if self.has_margin:
            return Measure(row.measure)
        return Measure.POWER if row.theta else Measure.LEVEL

    @cached_property
    def measures(self) -> set[Measure]:
        return set(map(self.measure, self.summary.itertuples()))

    def truth_text(self, row: Any) -> str:
        """The true value of a test's estimand, if the test has a margin."""
        test = self.tests[row.test]
        if test.margin is None or not test.statistic.estimand or math.isnan(row.truth):
            return "–"
        return test.statistic.estimand.near_text(row.truth, test.margin)

    @property
    def procedure(self) -> str:
        return PROCEDURES[self.file.rule(self.name).multiplicity]

    @property
    def has_arms(self) -> bool:
        """The file has a row for each arm's comparison."""
        return "arm" in self.summary

    @cached_property
    def _by_arm(self) -> dict[tuple[Any, ...], dict[int, Any]]:
        found: dict[tuple[Any, ...], dict[int, Any]] = defaultdict(dict)
        for row in self.summary.itertuples():
            found[_CELL_TEST_AND_LEVEL(row)][row.arm] = row
        return found

    def arms_of(self, row: Any) -> dict[int, Any]:
        """The comparisons that belong to a row of the summary, by arm."""
        return self._by_arm[_CELL_TEST_AND_LEVEL(row)]

    @property
    def resamples(self) -> bool:
        return any(test.resamples for test in self.tests.values())

    @cached_property
    def axes(self) -> Axes:
        """The values along each side of the grid."""
        study = self.study
        sides = (scenarios(self.file, self.name), study.designs, study.n, study.thetas, study.tests)
        return dict(zip((*CELL_AXES, "test"), map(list, sides), strict=True))

    @cached_property
    def scenario_labels(self) -> dict[tuple[str, str], str]:
        """By the summary's `case` and `parameters`."""
        return {key: scenario.label for key, scenario in self._scenarios.items()}

    @cached_property
    def _scenarios(self) -> dict[tuple[str, str], Scenario]:
        return {(s.name, s.parameter_text): s for s in self.axes["scenario"]}

    def at_level(self, level: Level) -> pd.DataFrame:
        alternative, alpha = level_key(level)
        is_at_alpha = self.summary["alpha"].map(number_text) == alpha
        return self.summary[is_at_alpha & (self.summary["alternative"] == alternative)]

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
        return self._rows.get((*level_key(level), *where))

    def label(self, axis: str, value: Any) -> str:
        match axis:
            case "scenario":
                return value.label
            case "design":
                return self.file.design_label(value)
            case "test":
                return self.tests[value].label
        return self.study.effect_label(value) if axis == "theta" else f"n = {value}"

    def heading(self, axis: str) -> str:
        if axis == "theta":
            return "Hazard ratio" if self.study.hazard_ratio else "θ"
        return {"scenario": "Case", "design": "Design", "n": "n"}[axis]

    def stub(self, axis: str, value: Any) -> str:
        """A value as it stands under its `heading`."""
        if axis == "theta":
            return self.study.effect_text(value)
        return str(value) if axis == "n" else self.label(axis, value)

    def place_of(self, row: Any) -> dict[str, Any]:
        """A row's value along each of `CELL_AXES`."""
        scenario = self._scenarios[row.case, row.parameters]
        return dict(zip(CELL_AXES, (scenario, row.design, row.n, row.theta), strict=True))

    @cached_property
    def varying(self) -> list[str]:
        return [axis for axis in CELL_AXES if len(self.axes[axis]) > 1]

    @cached_property
    def fixed(self) -> list[str]:
        """The labels of what all the cells have in common."""
        return [self.label(a, self.axes[a][0]) for a in CELL_AXES if a not in self.varying]

    def with_unit(self, heading: str) -> str:
        """With the unit of time, if all the cases name the same."""
        unit, *others = {case.unit for case in self.file.cases_of(self.name).values()}
        return f"{heading} ({unit})" if unit and not others else heading

    def caption(self, level: Level) -> str:
        title = self.file.title_of(self.name)
        return title if len(self.levels) == 1 else f"{title}, {level_text(level)}"

    def lacks_nu(self, design: str, test: str) -> bool:
        return self.tests[test].lacks_nu(self.file.designs[design])

    def constants(self) -> Iterator[str]:
        """Those of n and θ that the study holds fixed."""
        for axis in ("n", "theta"):
            if len(self.axes[axis]) == 1:
                yield self.label(axis, self.axes[axis][0])


Details: TypeAlias = Mapping[Detail, StudyResults]
"""A study's further files of results."""
