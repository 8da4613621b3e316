"""Where a test's true effect lies against its margin, and so what its rejection rate measures."""

import math
from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import NamedTuple

from carsurv.cases.scenario import Scenario
from carsurv.inference.result import Alternative
from carsurv.inference.testing.test import Test
from carsurv.theory.effects import Contrast, true_effects

# A truth is at the margin if it is within so many of its standard errors, or this share of the
# margin. That share moves a one-sided 2.5% by about 0.2 points in a trial with 80% power.
_ERRORS, _SHARE = 4, 0.01
_QUICK_PATIENTS = 200_000


class Measure(StrEnum):
    POWER = "power"
    LEVEL = "type I error"
    BEYOND = "beyond the margin"
    UNKNOWN = "no true value"


class Standing(NamedTuple):
    """The true value of a test's estimand and its standard error, on the scale of computation."""

    test: Test
    side: Alternative
    effect: float
    error: float

    @property
    def _inside_by(self) -> float:
        return (self.test.null - self.effect) * self.test.worse(self.side)

    @property
    def measure(self) -> Measure:
        if math.isnan(self.effect):
            return Measure.UNKNOWN
        if abs(self._inside_by) <= max(_ERRORS * self.error, _SHARE * abs(self.test.null)):
            return Measure.LEVEL
        return Measure.POWER if self._inside_by > 0 else Measure.BEYOND

    @property
    def reported(self) -> tuple[float, float]:
        """The two on the margin's scale."""
        assert self.test.statistic.estimand
        if self.test.statistic.estimand.is_ratio:
            return math.exp(self.effect), math.exp(self.effect) * self.error
        return self.effect, self.error

    @property
    def text(self) -> str:
        estimand = self.test.statistic.estimand
        assert estimand and self.test.margin is not None
        value = estimand.near_text(self.reported[0], self.test.margin)
        return f"a true {estimand.name} of about {value}"

    @classmethod
    def of_best_arm(
        cls, test: Test, side: Alternative, arms: Iterable[Sequence[float]]
    ) -> "Standing":
        """From each arm's effect and error. The best arm says what any rejection means."""
        return max((cls(test, side, *arm) for arm in arms), key=lambda each: each._inside_by)


def quick_standing(
    test: Test,
    side: Alternative,
    scenario: Scenario,
    seed: int,
    n: int,
    theta: float,
    contrasts: Sequence[Contrast],
) -> Standing:
    """Of the best of the `contrasts`, from a smaller sample than a study takes."""
    found = true_effects(scenario, seed, _QUICK_PATIENTS, n, [theta], contrasts, [test.estimator])
    effects, errors = (each.ravel().tolist() for each in found)
    return Standing.of_best_arm(test, side, zip(effects, errors, strict=True))
