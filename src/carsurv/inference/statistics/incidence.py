"""The difference between the arms' cumulative incidences at one time (Aalen and Johansen, 1978).

Within an arm, let Y be at risk at time s, with d₁ events and d₂ competing ones. S is the share
free of both, and τ the horizon.

    F(τ) = Σ S(s−) d₁ / Y,        b = (F(τ) − F(s)) / (Y − d₁ − d₂)
    φ_i  = Σ (S(s−) / Y − b) (dN₁ᵢ − Y_i d₁ / Y) − Σ b (dN₂ᵢ − Y_i d₂ / Y)

The variance is Σ φ², as in R's survfit.
"""

from collections.abc import Callable
from typing import ClassVar, Literal

from carsurv.common.settings import setting
from carsurv.inference.comparison import Comparison
from carsurv.inference.estimand import INCIDENCE_DIFFERENCE
from carsurv.inference.fits.causes import ByTime, fill_contributions, tabulate
from carsurv.inference.fits.risk_sets import TIE_TOLERANCE, RiskSets
from carsurv.inference.statistics.survival_difference import Curves, Difference, Horizon
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.compiler import kernel


@kernel
def _fill_incidences(
    sets: RiskSets,
    time: Floats,
    competing: Flags,
    treated: Flags,
    sizes: Integers,
    horizon: float,
    table: ByTime,
    curves: Curves,
) -> None:
    """The `curves` are those of 1 − F. `sets` are not stratified."""
    for r in range(len(time)):
        stop, count = tabulate(sets, competing, treated, r, 0, table)
        last = 0
        while last < count and time[r, table.closing[last]] > horizon * (1 + TIE_TOLERANCE):
            last += 1
        for arm in range(2):
            final = table.incidence[last, arm]
            curves.value[r, arm], curves.variance[r, arm] = 1 - final, 0.0
            curves.reached[r, arm] = table.survival[last, arm] == 0
            for k in range(count):
                y = table.at_risk[k, arm]
                spared = y - table.events[k, arm] - table.competing[k, arm]
                b = (final - table.incidence[k, arm]) / spared if spared > 0 else 0.0
                own = table.survival[k + 1, arm] / max(y, 1.0)
                table.event_weight[k, arm] = b - own if k >= last else 0.0
                table.competing_weight[k, arm] = b if k >= last else 0.0
        phi = curves.contributions
        fill_contributions(sets, competing, treated, r, (0, stop), count, table, phi)
        for row in range(sizes[r]):
            patient = sets.order[r, row]
            arm = 1 * treated[r, patient]
            curves.variance[r, arm] += phi[r, patient] ** 2
            curves.reached[r, arm] |= time[r, patient] >= horizon * (1 - TIE_TOLERANCE)


class Incidence(Difference):
    """The difference in cumulative incidence at one time, which allows for competing events."""

    version: ClassVar[int] = 1
    estimand = INCIDENCE_DIFFERENCE
    sees_competing_events = True
    title, by_arm = "cumulative incidence", "incidence"

    method: Literal["incidence"] = "incidence"
    time: Horizon = setting(..., "The time at which the incidences are compared.")

    @property
    def horizon(self) -> float:
        return self.time

    def details(self, time_text: Callable[[float], str]) -> list[str]:
        return [f"at {time_text(self.time)}"]

    @property
    def _scale(self) -> float:
        return 1

    def _fit(self, comparison: Comparison) -> Curves:
        trials = comparison.trials
        curves, table = Curves.like(trials.time), ByTime.for_patients(trials.time.shape[1])
        data = trials.time, trials.competing_events, comparison.treated, trials.sizes
        _fill_incidences(trials.risk_sets, *data, self.time, table, curves)
        return curves

    @property
    def nanoseconds(self) -> float:
        return 35
