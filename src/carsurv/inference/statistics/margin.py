"""A statistic that tests against a margin: its U, V and φ are those at that effect."""

from collections.abc import Sequence
from typing import ClassVar, Literal

from carsurv.common.settings import mistake
from carsurv.inference.comparison import Comparison
from carsurv.inference.statistics.statistic import Acceptance, Estimate, Numerator, Statistic
from carsurv.inference.validity import Validity
from carsurv.numerics.arrays import Floats
from carsurv.randomization.design import Design

_LEAST_RATIO = 0.01


class AtMargin(Statistic):
    version: ClassVar[int] = 1
    has_contributions = True

    method: Literal["margin"] = "margin"
    plain: Statistic
    effect: float
    """On the scale of computation."""

    def score(self, comparison: Comparison) -> Numerator:
        return self.plain.score(comparison.supposing(self.effect))

    def contributions(self, comparison: Comparison) -> Floats:
        return self.plain.contributions(comparison.supposing(self.effect))

    def covariance_of_looks(self, looks: Sequence[Comparison]) -> Floats:
        return self.plain.covariance_of_looks([each.supposing(self.effect) for each in looks])

    def estimate(self, comparison: Comparison, acceptance: Acceptance) -> Estimate:
        return self.plain.estimate(comparison.supposing(self.effect), acceptance)

    def estimate_per_score(self, comparison: Comparison) -> Floats:
        return self.plain.estimate_per_score(comparison.supposing(self.effect))

    def usual_validity(self, design: Design) -> Validity:
        return self.plain.usual_validity(design)

    @property
    def trusts_the_model(self) -> bool:
        return self.plain.trusts_the_model

    @property
    def nanoseconds(self) -> float:
        return self.plain.nanoseconds + 20


def check_margin(statistic: Statistic, margin: float) -> None:
    """Raise a `mistake` unless the statistic's estimate can have that value."""
    estimand = statistic.estimand
    if not (estimand and statistic.takes_any_effect):
        raise mistake(
            f"{statistic.method} can test only for no effect, so it takes no `margin`; logrank, "
            "cox, rmst, milestone and incidence do",
            "margin",
        )
    if estimand.is_ratio:
        low, high, none = _LEAST_RATIO, 1 / _LEAST_RATIO, 1
    else:
        high = statistic.follow_up_needed if estimand.is_time else 1
        low, none = -high, 0
    if not low < margin < high:
        cause = f"expected a value of the {estimand.name} between {low:g} and {high:g}"
        raise mistake(f"{cause}, not {margin:g}", "margin")
    if margin == none:
        raise mistake(f"{margin:g} is no effect, which is tested without a `margin`", "margin")
