"""Differences between the arms' Kaplan–Meier curves: at one time, or in the area up to it.

With Y at risk and d events at a time of an arm, let g be the curve's value at the horizon, or its
area from that time to the horizon. Then, within the arm,

    variance = Σ g² d / (Y (Y − d))        (Greenwood)
    φ_i      = −Σ g (dN_i − Y_i d / Y) / (Y − d)

A time with Y = d ends the curve at 0, so its g is 0 and it adds nothing.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from carsurv.common.settings import Number, setting
from carsurv.inference.fits.risk_sets import TIE_TOLERANCE, RiskSets
from carsurv.inference.moments import independent_increments
from carsurv.inference.result import RMST_DIFFERENCE, SURVIVAL_DIFFERENCE, Failure, Validity
from carsurv.inference.statistics.statistic import (
    Acceptance,
    Baseline,
    Estimate,
    Numerator,
    Statistic,
)
from carsurv.inference.trials import Comparison
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.compiler import kernel
from carsurv.numerics.elementary import indicator
from carsurv.randomization.design import Design

Horizon = Annotated[Number, Field(gt=0)]


class Curves(NamedTuple):
    """Each is (trials, arms), the control first, but for the last."""

    value: Floats
    """The survival at the horizon, or the mean survival up to it."""
    variance: Floats
    reached: Flags
    """The arm was followed to the horizon, or its curve has reached 0."""
    contributions: Floats
    """(trials, patients): φ, for the value of the patient's own arm."""

    @classmethod
    def like(cls, time: Floats) -> "Curves":
        """To be filled for trials with these (trials, patients) times."""
        by_arm = len(time), 2
        reached = np.empty(by_arm, np.bool_)
        return cls(np.empty(by_arm), np.empty(by_arm), reached, np.zeros(time.shape))


@kernel
def _fill_curves(
    sets: RiskSets,
    time: Floats,
    treated: Flags,
    sizes: Integers,
    horizon: float,
    area: bool,
    by_time: Floats,
    later: Integers,
    curves: Curves,
) -> None:
    """`sets` are not stratified, so a trial's first `sizes` rows are its patients.

    `by_time` and `later` are space to work in. `later` has the times that follow each row's own.
    """
    order, event, _, closes, _ = sets
    values, variances, reached, contributions = curves
    end = horizon * (1 + TIE_TOLERANCE)
    # For each time with events up to the horizon, from the latest: Y, d and the time; then the
    # area up to it, g / (Y − d), and Σ g d / (Y (Y − d)) up to it.
    at_risk, deaths, times = by_time[0], by_time[1], by_time[2]
    area_before, weight, expected_by = by_time[3], by_time[4], by_time[5]
    for r in range(len(time)):
        for arm in range(2):
            count, present, dying, is_followed = 0, 0, 0, False
            for i in range(sizes[r]):
                patient = order[r, i]
                is_in, t = treated[r, patient] == arm, time[r, patient]
                present, dying = present + is_in, dying + (is_in & event[r, i])
                is_followed |= is_in & (t >= horizon * (1 - TIE_TOLERANCE))
                later[i] = count
                at_risk[count], deaths[count], times[count] = present, dying, t
                count += closes[r, i] & (dying > 0) & (t <= end)
                dying = 0 if closes[r, i] else dying

            survival, mean, previous = 1.0, 0.0, 0.0
            for k in range(count - 1, -1, -1):
                now = times[k] / horizon if times[k] < horizon else 1.0
                mean, previous = mean + survival * (now - previous), now
                survival, area_before[k] = survival * (1 - deaths[k] / at_risk[k]), mean
            value = mean + survival * (1 - previous) if area else survival
            variance = expected = 0.0
            for k in range(count - 1, -1, -1):
                g, spared = value - area_before[k] if area else value, at_risk[k] - deaths[k]
                weight[k] = g / spared if spared > 0 else 0.0
                variance += g * weight[k] * deaths[k] / at_risk[k]
                expected += weight[k] * deaths[k] / at_risk[k]
                expected_by[k] = expected
            values[r, arm], variances[r, arm] = value, variance
            reached[r, arm] = is_followed | (survival == 0)

            for i in range(sizes[r]):
                patient, k = order[r, i], later[i]
                if treated[r, patient] == arm and k < count:
                    counted = event[r, i] & (time[r, patient] <= end)
                    contributions[r, patient] = expected_by[k] - indicator(counted) * weight[k]


def curves_up_to(
    horizon: float, area: bool, sets: RiskSets, time: Floats, treated: Flags, sizes: Integers
) -> Curves:
    """An `area` is given as a share of the horizon."""
    curves = Curves.like(time)
    space = np.empty((6, time.shape[1])), np.empty(time.shape[1], np.int64)
    _fill_curves(sets, time, treated, sizes, horizon, area, *space, curves)
    return curves


class Difference(Statistic):
    """U is n times the control's value less the treatment's, and so is on the scale of a score."""

    has_contributions = True
    takes_any_effect = True
    is_area: ClassVar[bool] = False

    @property
    @abstractmethod
    def horizon(self) -> float: ...

    @property
    def _scale(self) -> float:
        return -(self.horizon if self.is_area else 1)

    def _fit(self, comparison: Comparison) -> Curves:
        trials = comparison.trials
        data = trials.risk_sets, trials.time, comparison.treated, trials.sizes
        return curves_up_to(self.horizon, self.is_area, *data)

    def curves(self, comparison: Comparison) -> Curves:
        return comparison.as_observed.once(("curves", self), lambda: self._fit(comparison))

    def estimate_per_score(self, comparison: Comparison) -> Floats:
        return self._scale / comparison.trials.sizes

    def score(self, comparison: Comparison) -> Numerator:
        curves, n = self.curves(comparison), comparison.trials.sizes
        effect = comparison.effect
        expected = 0 if effect is None else effect * n / self._scale
        return Numerator(
            n * (curves.value[:, 0] - curves.value[:, 1]) - expected,
            n**2 * curves.variance.sum(axis=1),
            {Failure.PAST_FOLLOW_UP: ~(curves.reached[:, 0] & curves.reached[:, 1])},
        )

    def contributions(self, comparison: Comparison) -> Floats:
        n = comparison.trials.sizes[:, None]
        return np.where(comparison.treated, -n, n) * self.curves(comparison).contributions

    def covariance_of_looks(self, looks: Sequence[Comparison]) -> Floats:
        """At one horizon the information has independent increments."""
        return independent_increments([1 / self.curves(c).variance.sum(axis=1) for c in looks])

    def estimate(self, comparison: Comparison, acceptance: Acceptance) -> Estimate:
        score = self.score_once(comparison.as_observed).value
        return Estimate.linear(score, self.estimate_per_score(comparison), acceptance)

    def usual_validity(self, design: Design) -> Validity:
        return Validity.VALID if design.nu == 1 else Validity.IGNORES_THE_DESIGN

    @property
    def follow_up_needed(self) -> float:
        return self.horizon

    @property
    def needs(self) -> set[Baseline]:
        return set()

    @property
    def nanoseconds(self) -> float:
        return 25


class Rmst(Difference):
    """The difference in restricted mean survival time (Royston and Parmar, 2013)."""

    version: ClassVar[int] = 1
    estimand = RMST_DIFFERENCE
    is_area = True
    title, by_arm = "RMST", "rmst"

    method: Literal["rmst"] = "rmst"
    tau: Horizon = setting(..., "The time up to which the mean is taken.")

    @property
    def horizon(self) -> float:
        return self.tau

    def details(self, time_text: Callable[[float], str]) -> list[str]:
        return [f"τ = {time_text(self.tau)}"]


class Milestone(Difference):
    """The difference in survival at one time."""

    version: ClassVar[int] = 1
    estimand = SURVIVAL_DIFFERENCE
    title, by_arm = "milestone", "survival"

    method: Literal["milestone"] = "milestone"
    time: Horizon = setting(..., "The time at which the curves are compared.")

    @property
    def horizon(self) -> float:
        return self.time

    def details(self, time_text: Callable[[float], str]) -> list[str]:
        return [f"at {time_text(self.time)}"]
