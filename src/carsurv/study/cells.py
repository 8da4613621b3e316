"""A cell: one scenario, design, n and θ, with the tests to run there."""

from collections.abc import Mapping
from dataclasses import dataclass

from carsurv.cases.case import Scenario
from carsurv.decisions.rule import Rule
from carsurv.inference.testing.test import Test
from carsurv.randomization.design import Design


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
    """It bears only on the summaries, and not on what is simulated and stored."""

    @property
    def coordinates(self) -> tuple[str, str, str, int, float]:
        """The values of `COORDINATES`."""
        scenario = self.scenario
        return scenario.name, scenario.parameter_text, self.design_name, self.n, self.theta


COORDINATES = ("case", "parameters", "design", "n", "theta")
