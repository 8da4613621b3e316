"""A cell: one scenario, design, n and θ, with the tests to run there."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from carsurv.cases.scenario import Scenario
from carsurv.decisions.hypotheses import Hypothesis
from carsurv.decisions.rule import Rule
from carsurv.inference.testing.test import Test
from carsurv.randomization.design import Design


class Run(NamedTuple):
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

    def run_for(self, test: str, hypothesis: Hypothesis) -> Run:
        """The one that decides a hypothesis in the family of one of the `tests`."""
        own = hypothesis.test
        its = (own, self.rule.tests[own]) if own else (test, self.tests[test])
        return Run(*its, hypothesis.endpoint or "", hypothesis.where or "")

    def runs_of(self, test: str) -> dict[str, Run]:
        """By title. Every endpoint has one, so that another graph finds what it needs."""
        runs = [Run(test, self.tests[test], each) for each in self.scenario.case.endpoint_names]
        if self.rule.hypotheses:
            runs += [self.run_for(test, each) for each in self.hypotheses.values()]
        return {run.title: run for run in runs}

    @cached_property
    def runs(self) -> dict[str, Run]:
        return {title: run for test in self.tests for title, run in self.runs_of(test).items()}


COORDINATES = ("case", "parameters", "design", "n", "theta")
