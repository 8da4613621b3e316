"""A study's summary joined with its study file: all that a table or a figure needs."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import count, product
from operator import attrgetter
from typing import Any, TypeAlias

import pandas as pd

from carsurv.common.settings import number_text, short_text
from carsurv.decisions.hypotheses import ALL, ANY, Hypothesis, Rule
from carsurv.decisions.stopping import Level
from carsurv.inference.result import Alternative, Failure
from carsurv.inference.testing.test import Test
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.large_samples import CellTruths
from carsurv.simulation.study.grid import (
    COORDINATES,
    Cell,
    cells,
    constant_parameters,
    crossed_parameters,
    scenarios,
)
from carsurv.simulation.study.model import Detail, Study, StudyFile
from carsurv.simulation.summaries.rates import SIZE_ADJUSTED, WITHOUT_FUTILITY, RateColumns
from carsurv.simulation.summaries.rows import Measures
from carsurv.simulation.theory.effects import Measure
from carsurv.simulation.theory.expectations import AssumedTimes

GridAxes = dict[str, list[Any]]
CELL_AXES = ("scenario", "design", "n", "theta")
_CELL_TEST_AND_LEVEL = attrgetter(*COORDINATES, "test", "alpha", "alternative")
# In the order of the palette, so that each has one colour in every figure.
_PAPERS_TESTS = (
    *("logrank", "logrank_calibrated", "score_robust", "score_calibrated", "wald_model"),
    *("logrank_bootstrap", "score_bootstrap"),
)
NO_NU = (
    "† The design has no ν, so the test uses ν = 0. "
    "That is valid only if the test's model is right."
)


def _is_ratio(file: StudyFile, study: str) -> bool:
    """Whether exp(θ) is the hazard ratio of every arm on every endpoint."""
    theta, arms = max(file.studies[study].thetas, key=abs), file.arms(study)
    last_of_cases = {scenario.name: scenario for scenario in scenarios(file, study)}.values()
    return not theta or all(
        times.has_ratio(endpoint, arm)
        for times in (AssumedTimes(scenario, theta, arms, 2000) for scenario in last_of_cases)
        for endpoint, arm in product(file.endpoints(study), range(1, arms))
    )


def effect_name(file: StudyFile, study: str) -> str:
    if not file.studies[study].hazard_ratio:
        return "θ"
    return "HR" if _is_ratio(file, study) else "exp(θ)"


def effect_axis(file: StudyFile, study: str) -> str:
    if (name := effect_name(file, study)) == "HR":
        return "Hazard ratio"
    is_log_ratio = name == "θ" and _is_ratio(file, study)
    return f"{name}, the {'log hazard ratio' if is_log_ratio else 'treatment effect'}"


def level_text(level: Level) -> str:
    sides = {"less": "one-sided (fewer events on treatment)", "greater": "one-sided (more events)"}
    return f"{sides.get(level[0], level[0])} at {number_text(100 * level[1])}%"


def failures_in(text: str) -> dict[Failure, int]:
    """The counts in a summary's `failures`, such as `no_events=3;one_arm=1`."""
    pairs = (pair.split("=") for pair in text.split(";") if pair)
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

    @cached_property
    def rule(self) -> Rule:
        return self.file.rule(self.name)

    @property
    def study(self) -> Study:
        return self.file.studies[self.name]

    @property
    def title(self) -> str:
        return self.file.title_of(self.name)

    @property
    def levels(self) -> list[Level]:
        return self.file.levels(self.name)

    @cached_property
    def tests(self) -> dict[str, Test]:
        return {name: self.file.test(name, self.name) for name in self.study.tests}

    @property
    def is_protocol(self) -> bool:
        """Its readers plan a trial, and want tests by name and not by the paper's symbols."""
        has_more = self.file.looks(self.name) > 1 or self.file.arms(self.name) > 2
        return bool(self.study.hazard_ratio) or has_more or self.has_margin or self.has_hypotheses

    @property
    def has_symbols(self) -> bool:
        """A table has symbols for all its tests, or names for all."""
        return not self.is_protocol and all(test.subscript for test in self.tests.values())

    @cached_property
    def has_hypotheses(self) -> bool:
        return self.file.has_hypotheses(self.name)

    @property
    def has_several(self) -> bool:
        """Hypotheses, or arms besides the control."""
        return len(self.hypotheses) > 1

    @cached_property
    def hypotheses(self) -> dict[str, Hypothesis]:
        """Those of all the designs, each with its label. A case's endpoint may give that."""
        case, *_ = self.file.cases_of(self.name).values()
        arms = sorted({self.file.designs[name].arms for name in self.study.designs})
        every = (self.rule.filled(case.endpoint_names, arm) for arm in arms)
        return {
            name: hypothesis.changed(label=hypothesis.label or self._endpoint_label(name))
            for filled in every
            for name, hypothesis in filled.items()
        }

    def _endpoint_label(self, name: str) -> str:
        case, *_ = self.file.cases_of(self.name).values()
        return case.endpoint_label(name) if name in case.endpoint_names else name

    def hypothesis_of(self, row: Any) -> Hypothesis:
        """That of a row of looks, bounds or estimates."""
        name = getattr(row, "hypothesis", None) or f"arm {getattr(row, 'arm', 1)}"
        return self.hypotheses.get(name) or next(iter(self.hypotheses.values()))

    @cached_property
    def with_competing(self) -> list[Hypothesis]:
        """Those whose endpoint has a competing event."""
        cases, every = self.file.cases_of(self.name).values(), self.hypotheses.values()
        return [h for h in every if any(case.has_competing(h.endpoint or "") for case in cases)]

    @cached_property
    def has_margin(self) -> bool:
        return self.file.has_margin(self.name)

    def measure(self, row: Any) -> Measure:
        """What a row's rate is."""
        if self.has_margin:
            return Measure(row.measure)
        return self._measure_on(row, row.alternative)

    def _measure_on(self, row: Any, side: Alternative) -> Measure:
        cell = self._cells[row.case, row.parameters, row.design, row.n, number_text(row.theta)]
        return Measure(
            self._measures.of_row(cell, row._asdict() | {"alternative": side})["measure"]
        )

    @cached_property
    def _measures(self) -> Measures:
        return Measures(CellTruths(self.file, self.name, {}).effect)

    @cached_property
    def _cells(self) -> dict[tuple[Any, ...], Cell]:
        every = cells(self.file, self.name)
        return {(*cell.coordinates[:-1], number_text(cell.theta)): cell for cell in every}

    def should_be_at_level(self, row: Any) -> bool:
        """A one-sided test's type I error is rightly lower where the effect is the other way."""
        if self.has_margin:
            return self.measure(row) is Measure.LEVEL
        return self._measure_on(row, "two-sided") is Measure.LEVEL

    @cached_property
    def measures(self) -> set[Measure]:
        return set(map(self.measure, self.summary.itertuples()))

    @property
    def power_words(self) -> str:
        """What its rates are called where there is an effect."""
        kinds = {Measure.of_effect(scenario).value for scenario in self.axes["scenario"]}
        return " or ".join(sorted(kinds, reverse=True))

    @cached_property
    def uses_theta(self) -> bool:
        """If not, its scenarios state their effects, and a θ of 0 says nothing."""
        return any(case.uses("theta") for case in self.file.cases_of(self.name).values())

    def truth_text(self, row: Any) -> str:
        """The true value of a test's estimand, if the test has a margin."""
        own = self.hypothesis_of(row).test
        test = self.rule.tests[own] if own else self.tests[row.test]
        if test.margin is None or not test.statistic.estimand or math.isnan(row.truth):
            return "–"
        return test.statistic.estimand.near_text(row.truth, test.margin)

    @property
    def procedure(self) -> str:
        return self.rule.procedure

    @property
    def comparison_column(self) -> str | None:
        """The column by which the file has several rows for a test: `hypothesis`, `arm` or none."""
        return next((name for name in ("hypothesis", "arm") if name in self.summary), None)

    def comparison_label(self, value: Any) -> str:
        """For a value of that column."""
        if self.comparison_column == "arm":
            return f"arm {value}"
        return (value in self.hypotheses and self.hypotheses[value].label) or value

    def comparison_of(self, row: Any) -> list[str]:
        """A row's label in that column, if there is one."""
        column = self.comparison_column
        return [self.comparison_label(getattr(row, column))] if column else []

    @cached_property
    def _by_comparison(self) -> dict[tuple[Any, ...], dict[Any, Any]]:
        found: dict[tuple[Any, ...], dict[Any, Any]] = defaultdict(dict)
        for row in self.summary.itertuples():
            found[_CELL_TEST_AND_LEVEL(row)][getattr(row, str(self.comparison_column))] = row
        return found

    def comparisons_of(self, row: Any) -> dict[Any, Any]:
        """The rows that belong to one of the summary, by arm or hypothesis, but for `any`."""
        return {k: v for k, v in self._by_comparison[_CELL_TEST_AND_LEVEL(row)].items() if k != ANY}

    @cached_property
    def compared(self) -> list[Any]:
        """Every arm or hypothesis of the file, and then any `all`."""
        found = dict.fromkeys(self.summary[self.comparison_column].tolist())
        return sorted((key for key in found if key != ANY), key=lambda key: key == ALL)

    @property
    def spending_text(self) -> str:
        kinds = {str(hypothesis.spending) for hypothesis in self.hypotheses.values()}
        return kinds.pop() if len(kinds) == 1 else "each hypothesis's own spending"

    def monitoring_text(self, level: Level) -> str:
        """What all the rows of a table or figure of looks have in common."""
        return "; ".join([*self.fixed, level_text(level), self.spending_text])

    @cached_property
    def has_futility(self) -> bool:
        return self.file.has_futility(self.name)

    @property
    def further_rates(self) -> dict[str, RateColumns]:
        """Those that the summary has beside the plain one, by their headings."""
        every = {"Without futility": WITHOUT_FUTILITY, "Size-adjusted": SIZE_ADJUSTED}
        return {heading: kind for heading, kind in every.items() if kind.rate in self.summary}

    @cached_property
    def test_styles(self) -> dict[str, int]:
        """Each test's place in the palette. Those that are not the paper's take the free ones."""
        fixed = {name: k for k, name in enumerate(_PAPERS_TESTS) if name in self.tests}
        free = (k for k in count() if k not in fixed.values())
        return {name: fixed[name] if name in fixed else next(free) for name in self.tests}

    @property
    def events_text(self) -> str:
        """Whose events the summary counts, if there is a choice."""
        name, *others = {case.counted_endpoint for case in self.file.cases_of(self.name).values()}
        return f"{name} events" if name and not others else "events"

    @property
    def resamples(self) -> bool:
        return any(test.resamples for test in self.file.tests_of(self.name).values())

    @cached_property
    def axes(self) -> GridAxes:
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
                return self.test_label(value)
        return self.effect_label(value) if axis == "theta" else f"n = {value}"

    @cached_property
    def effect_name(self) -> str:
        return effect_name(self.file, self.name)

    @cached_property
    def effect_axis(self) -> str:
        return effect_axis(self.file, self.name)

    def effect_label(self, theta: float) -> str:
        return f"{self.effect_name} = {self.study.effect_text(theta)}"

    def test_label(self, name: str) -> str:
        """Of one of the study's tests, or a hypothesis's own."""
        test = self.tests.get(name) or self.rule.tests[name]
        users = [h.test == name if h.test else name in self.tests for h in self.with_competing]
        is_marked = any(users) and not test.statistic.sees_competing_events
        return f"cause-specific {test.label}" if is_marked else test.label

    def heading(self, axis: str) -> str:
        if axis == "theta":
            return "Hazard ratio" if self.effect_name == "HR" else self.effect_name
        return {"scenario": "Case", "design": "Design", "n": "n"}[axis]

    def stub(self, axis: str, value: Any) -> str:
        """A value as it stands under its `heading`."""
        if axis == "theta":
            return self.study.effect_text(value)
        return str(value) if axis == "n" else self.label(axis, value)

    @cached_property
    def _crossed(self) -> list[str]:
        return crossed_parameters(self.axes["scenario"])

    @cached_property
    def _shared_case(self) -> list[str]:
        """What the scenarios have in common, if they differ in nothing but crossed parameters."""
        first, *_ = every = self.axes["scenario"]
        constants = constant_parameters(every)
        label, *others = {s.label_without([*self._crossed, *constants]) for s in every}
        values = (f"{key} = {short_text(first.parameters[key])}" for key in constants)
        return [label, *values] if self._crossed and not others else []

    def headings(self, axes: Iterable[str]) -> list[str]:
        """Of the columns that name a row by these axes. Each crossed parameter has its own."""
        of_scenario = self._crossed if self._shared_case else ["Case", *self._crossed]
        return [h for a in axes for h in (of_scenario if a == "scenario" else [self.heading(a)])]

    def stubs(self, place: Mapping[str, Any], axes: Iterable[str]) -> list[str]:
        """What stands under those `headings`."""
        stubs = []
        for axis, value in ((axis, place[axis]) for axis in axes):
            if axis == "scenario":
                stubs += [] if self._shared_case else [value.label_without(self._crossed)]
                stubs += [short_text(value.parameters[key]) for key in self._crossed]
            else:
                stubs.append(self.stub(axis, value))
        return stubs

    def labels(self, place: Mapping[str, Any], axes: Iterable[str]) -> list[str]:
        """As `stubs`, where there are no headings."""
        labels = []
        for axis in axes:
            if axis == "scenario":
                pairs = zip(self.headings([axis]), self.stubs(place, [axis]), strict=True)
                labels += [f"{key} = {x}" if key in self._crossed else x for key, x in pairs]
            else:
                labels.append(self.label(axis, place[axis]))
        return labels

    def unsaid(self, labels: Iterable[str]) -> list[str]:
        """Those that the study's title does not have already."""
        title = self.study.title or ""
        return [
            text
            for text in labels
            if not re.search(rf"(?<!\w){re.escape(text)}(?!\w|\.\d)", title, re.IGNORECASE)
        ]

    def fixed_among(self, axes: Iterable[str]) -> list[str]:
        """The labels of what all the cells have in common on these axes."""
        shown = (axis for axis in axes if axis != "theta" or self.uses_theta)
        alone = (self.label(axis, self.axes[axis][0]) for axis in shown if axis not in self.varying)
        return self.unsaid([*self._shared_case, *alone])

    def place_of(self, row: Any) -> dict[str, Any]:
        """A row's value along each of `CELL_AXES`."""
        scenario = self._scenarios[row.case, row.parameters]
        return dict(zip(CELL_AXES, (scenario, row.design, row.n, row.theta), strict=True))

    @cached_property
    def varying(self) -> list[str]:
        return [axis for axis in CELL_AXES if len(self.axes[axis]) > 1]

    @cached_property
    def fixed(self) -> list[str]:
        return self.fixed_among(CELL_AXES)

    def with_unit(self, heading: str) -> str:
        """With the unit of time, if all the cases name the same."""
        unit, *others = {case.unit for case in self.file.cases_of(self.name).values()}
        return f"{heading} ({unit})" if unit and not others else heading

    def caption(self, level: Level) -> str:
        return self.title if len(self.levels) == 1 else f"{self.title}, {level_text(level)}"

    def lacks_nu(self, design: str, test: str) -> bool:
        return self.tests[test].lacks_nu(self.file.designs[design])


Details: TypeAlias = Mapping[Detail, StudyResults]
"""A study's further files of results."""


def by_comparison(details: Details) -> StudyResults | None:
    """The rates of each arm or hypothesis, if the study has several."""
    found = details.get("comparisons") or details.get("hypotheses")
    return found if found and found.has_several else None
