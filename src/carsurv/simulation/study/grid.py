"""A study's grid. A cell is one scenario, design, n and θ, with the tests to run there."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import NamedTuple

from carsurv.decisions.hypotheses import Hypothesis, Rule
from carsurv.inference.testing.test import Test
from carsurv.randomization.design import Design
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.study.model import StudyFile


class StoredTest(NamedTuple):
    """A test on one endpoint and population, at every look and for every arm: what is stored."""

    name: str
    test: Test
    endpoint: str
    where: str = ""

    @property
    def title(self) -> str:
        """Such as `logrank`, `logrank[os]` or `logrank[os; stage == 1]`."""
        target = "; ".join(filter(None, [self.endpoint, self.where]))
        return f"{self.name}[{target}]" if target else self.name


@dataclass(frozen=True, eq=False)
class Cell:
    scenario: Scenario
    design_name: str
    design: Design
    n: int
    theta: float
    tests: Mapping[str, Test]
    """By name, in the order of the summary's rows."""
    rule: Rule = Rule()  # noqa: RUF009 (It is a tuple.)
    """Only its hypotheses' populations and own tests bear on what is simulated and stored."""

    @property
    def coordinates(self) -> tuple[str, str, str, int, float]:
        """The values of `COORDINATES`."""
        scenario = self.scenario
        return scenario.name, scenario.parameter_text, self.design_name, self.n, self.theta

    @cached_property
    def hypotheses(self) -> dict[str, Hypothesis]:
        return self.rule.filled(self.scenario.case.endpoint_names, self.design.arms)

    @property
    def has_named_hypotheses(self) -> bool:
        """They are more than each arm's comparison."""
        return bool(self.rule.hypotheses) or len(self.scenario.case.endpoint_names) > 1

    def run_for(self, test: str, hypothesis: Hypothesis) -> StoredTest:
        """The one that decides a hypothesis in the family of one of the `tests`."""
        own = hypothesis.test
        named_test = (own, self.rule.tests[own]) if own else (test, self.tests[test])
        return StoredTest(*named_test, hypothesis.endpoint or "", hypothesis.where or "")

    def runs_of(self, test: str) -> dict[str, StoredTest]:
        """By title. Every endpoint has one, so that another graph finds what it needs."""
        runs = [
            StoredTest(test, self.tests[test], name) for name in self.scenario.case.endpoint_names
        ]
        if self.rule.hypotheses:
            runs += [self.run_for(test, hypothesis) for hypothesis in self.hypotheses.values()]
        return {run.title: run for run in runs}

    @cached_property
    def runs(self) -> dict[str, StoredTest]:
        return {title: run for test in self.tests for title, run in self.runs_of(test).items()}


COORDINATES = ("case", "parameters", "design", "n", "theta")


def _parameter_grids(
    file: StudyFile, study: str
) -> Iterator[tuple[str, dict[str, tuple[float, ...]]]]:
    for choice in file.studies[study].cases:
        for name, overrides in choice.items():
            yield name, file.cases[name].parameters | overrides


def count_cells(file: StudyFile, study: str) -> int:
    """The size of the grid, without making it."""
    settings = file.studies[study]
    count = sum(prod(map(len, grids.values())) for _, grids in _parameter_grids(file, study))
    return count * len(settings.designs) * len(settings.n) * len(settings.thetas)


def scenarios(file: StudyFile, study: str) -> list[Scenario]:
    return [
        Scenario(name, file.cases[name], dict(zip(grids, values, strict=True)))
        for name, grids in _parameter_grids(file, study)
        for values in product(*grids.values())
    ]


def cells(file: StudyFile, study: str) -> list[Cell]:
    """The cells, in the order of the summary's rows."""
    settings = file.studies[study]
    tests = {design: file.tests_under(study, design) for design in settings.designs}
    rule = file.rule(study)
    if settings.estimates:
        rule = rule._replace(tests={name: t.with_estimates() for name, t in rule.tests.items()})
        for design, of_design in tests.items():
            tests[design] = {name: test.with_estimates() for name, test in of_design.items()}
    return [
        Cell(scenario, design, file.designs[design], n, theta, tests[design], rule)
        for scenario, design, n, theta in product(
            scenarios(file, study), settings.designs, settings.n, settings.thetas
        )
    ]
