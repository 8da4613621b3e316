"""Statistics that allow for competing events: cumulative incidence at one time, and Gray's test."""

from collections.abc import Callable
from typing import ClassVar, Literal

import numpy as np

from carsurv.common.references import Reference, citing
from carsurv.common.settings import setting
from carsurv.inference.fits.risk_sets import (
    TIE_TOLERANCE,
    ByTime,
    RiskSets,
    fill_contributions,
    tabulate,
)
from carsurv.inference.result import INCIDENCE_DIFFERENCE
from carsurv.inference.statistics.statistic import Numerator, StratifiedStatistic
from carsurv.inference.statistics.survival_difference import Curves, Difference, Horizon
from carsurv.inference.trials import Comparison
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.compiler import helper, kernel

_GRAY = Reference(
    "Gray, 1988",
    "Gray RJ. A class of K-sample tests for comparing the cumulative incidence of a competing "
    "risk. Ann Stat 1988;16:1141–1154.",
)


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
    """The incidence of Aalen and Johansen (1978), as `curves` of 1 − F. `sets` are not stratified.

    Within an arm, let Y be at risk at time s, with d₁ events and d₂ competing ones. S is the share
    free of both, and τ the horizon.

        F(τ) = Σ S(s−) d₁ / Y,        b = (F(τ) − F(s)) / (Y − d₁ − d₂)
        φ_i  = Σ (S(s−) / Y − b) (dN₁ᵢ − Y_i d₁ / Y) − Σ b (dN₂ᵢ − Y_i d₂ / Y)

    The variance is Σ φ², as in R's survfit.
    """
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


@helper
def _size(table: ByTime, k: int, arm: int) -> float:
    """h."""
    return table.at_risk[k, arm] / table.survival[k + 1, arm] if table.at_risk[k, arm] else 0.0


@helper
def _score_stratum(table: ByTime, count: int, common: Floats) -> tuple[float, float]:
    """Gray's U and V, with cmprsk's rules for ties. It sets the weights; `common` is space for G.

    At a time with D events in both arms, an arm has Y at risk, d₁ events and d₂ competing ones. Its
    share free of both is S and its incidence F. Let h = Y / S(s−), R = h (1 − F(s−)) and H = h₀ +
    h₁.

        U = Σ d₁ − D R / (R₀ + R₁)                  for the treated arm
        G = Σ D / H                                 the common incidence
        a = h₀ h₁ / H,      C = the sum over later times of a D / (H (1 − G(s−)))

    An arm's events have the weight w₁ = a + (1 − (1 − G) / S) C, and its competing ones w₂ = −(1 −
    G) C / S. Each counts with 1 / h in φ, and before the allowance for ties

        V = Σ w₁² D / (H h) + w₂² d₂ / h²           over both arms
    """
    common[count] = score = variance = later = 0.0
    for k in range(count - 1, -1, -1):
        total = _size(table, k, 0) + _size(table, k, 1)
        common[k] = common[k + 1] + (table.events[k, 0] + table.events[k, 1]) / total
    for k in range(count):
        h0, h1 = _size(table, k, 0), _size(table, k, 1)
        r0, r1 = h0 * (1 - table.incidence[k + 1, 0]), h1 * (1 - table.incidence[k + 1, 1])
        events, total = table.events[k, 0] + table.events[k, 1], h0 + h1
        score += table.events[k, 1] - events * r1 / (r0 + r1)
        a = h0 * h1 / total
        for arm in range(2):
            y, h, others = table.at_risk[k, arm], _size(table, k, arm), table.competing[k, arm]
            table.event_weight[k, arm] = table.competing_weight[k, arm] = 0.0
            if y > 0:
                survival = table.survival[k, arm]
                w2 = -later * (1 - common[k]) / survival if survival > 0 else 0.0
                w1, sign = a + later + w2, 2 * arm - 1
                untied = 1 - (events - 1) / (total * y / h - 1) if events > 1 else 1.0
                variance += untied * w1**2 * events / (total * h)
                untied = 1 - (others - 1) / (y - 1) if others > 1 else 1.0
                variance += untied * w2**2 * others / h**2
                table.event_weight[k, arm] = sign * w1 / h
                table.competing_weight[k, arm] = sign * w2 / h
        if a * events > 0:
            later += a * events / (total * (1 - common[k + 1]))
    return score, variance


@kernel
def _fill_gray(
    sets: RiskSets,
    competing: Flags,
    treated: Flags,
    table: ByTime,
    common: Floats,
    sums: Floats,
    phi: Floats,
) -> None:
    for r in range(len(phi)):
        first = 0
        while first < phi.shape[1]:
            stop, count = tabulate(sets, competing, treated, r, first, table)
            score, variance = _score_stratum(table, count, common)
            sums[0, r], sums[1, r] = sums[0, r] + score, sums[1, r] + variance
            fill_contributions(sets, competing, treated, r, (first, stop), count, table, phi)
            first = stop


class Gray(StratifiedStatistic):
    """Gray's test of cumulative incidence, which allows for competing events."""

    version: ClassVar[int] = 1
    has_contributions = True
    sees_competing_events = True
    title = "Gray"
    explanation = citing(
        "The Gray test compares the whole curves of cumulative incidence ({}).", _GRAY
    )

    method: Literal["gray"] = "gray"

    def _parts(self, comparison: Comparison) -> tuple[Floats, Floats]:
        """U and V as (2, trials), and φ."""

        def compute() -> tuple[Floats, Floats]:
            trials, (count, n) = comparison.trials, comparison.treated.shape
            sums, phi = np.zeros((2, count)), np.empty((count, n))
            data = trials.risk_sets_within(self.stratified), trials.competing_events
            space = ByTime.for_patients(n), np.empty(n + 1)
            _fill_gray(*data, comparison.treated, *space, sums, phi)
            return sums, phi

        return comparison.once(("parts", self), compute)

    def score(self, comparison: Comparison) -> Numerator:
        score, variance = self._parts(comparison)[0]
        return Numerator(score, variance)

    def contributions(self, comparison: Comparison) -> Floats:
        return self._parts(comparison)[1]

    @property
    def nanoseconds(self) -> float:
        return 70 if self.stratified else 50
