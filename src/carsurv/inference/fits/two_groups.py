"""The score for the hazard ratio of treatment alone, which needs only the arms' numbers at risk.

At a time with Y₁ treated and Y₀ controls at risk, let its d events happen one by one. Each removes
its expected share of either arm, but never more than is left of that arm:

    μ_k = e^θ (Y₁ − m_{k−1}) / [e^θ (Y₁ − m_{k−1}) + Y₀ − (k − 1 − m_{k−1})],    m_k = m_{k−1} + μ_k

    U(θ) = Σ (events on treatment − m_d),        V(θ) = Σ (Y − d) / (Y − 1) × Σ_k μ_k (1 − μ_k)
    φ_i  = Σ (I_i − μ_d) (dN_i − p),             p = m_d / Y₁ if treated, or else (d − m_d) / Y₀

At θ = 0 this is the log-rank test, and without ties it is Cox's score. m_d is near the mean of
Wallenius's noncentral hypergeometric distribution. Breslow's score removes nobody, and so pulls
the hazard ratio towards 1 where many times are tied.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from carsurv.inference.fits.risk_sets import RiskSets
from carsurv.numerics.arrays import Codes, Flags, Floats, Integers
from carsurv.numerics.compiler import helper, in_any_order, inline, kernel
from carsurv.numerics.elementary import larger
from carsurv.numerics.equations import search_on, start_search
from carsurv.numerics.lanes import where
from carsurv.numerics.rows import count_in_rows

FURTHEST = 20.0
"""A root beyond this log hazard ratio is infinite."""
# Newton's method squares the error, so after a step this small about 1e-12 is left.
_LAST_STEP = 1e-6


class Expected(NamedTuple):
    """At one time. A slope is the derivative in θ."""

    treated: float
    """m_d, the events on treatment."""
    treated_slope: float
    variance: float
    variance_slope: float
    last_share: float
    """μ_d."""


@inline
def _expected(deaths: float, treated: float, controls: float, ratio: float) -> Expected:
    """From d, Y₁, Y₀ and e^θ."""
    inverse = 1 / (ratio * treated + controls)
    mu, rest = ratio * treated * inverse, controls * inverse
    total, slope, variance, variance_slope = mu, mu * rest, mu * rest, mu * rest * (rest - mu)
    if deaths > 1:
        for k in range(1, int(deaths)):
            left_1, left_0 = max(treated - total, 0.0), max(controls - (k - total), 0.0)
            inverse = 1 / (ratio * left_1 + left_0)
            mu = ratio * left_1 * inverse
            mu_slope = mu * (1 - mu) - slope * ratio * (left_1 + left_0) * inverse * inverse
            if not 1 - left_0 <= mu <= left_1:
                mu, mu_slope = max(min(mu, left_1), 1 - left_0), -slope
            total, slope = total + mu, slope + mu_slope
            variance += mu * (1 - mu)
            variance_slope += mu_slope * (1 - 2 * mu)
        spared = (treated + controls - deaths) / (treated + controls - 1)
        variance, variance_slope = spared * variance, spared * variance_slope
    return Expected(total, slope, variance, variance_slope, mu)


class Score(NamedTuple):
    """At a given θ. Each is (trials,)."""

    value: Floats
    variance: Floats
    steepness: Floats
    """−dU/dθ. Without ties it is the variance."""


class Root(NamedTuple):
    """Each is (trials,)."""

    theta: Floats
    """NaN if no event came while both arms were at risk."""
    information: Floats
    """The inverse of θ's usual variance: (dU/dθ)² / V. It is 0 where θ is not finite."""


class TwoGroups(NamedTuple):
    """Each trial's times with events, from the latest to the earliest within each stratum.

    A stratum ends with a time that has no events, if some of its patients are at risk at none.
    """

    by_time: Floats
    """(trials, 4, times): d, Y₁, Y₀ and the stratum's first row."""
    times: Integers
    observed: Floats
    """(trials,): the events on treatment."""
    has_ties: Flags
    cells: Codes
    """(trials, patients): the flat place of (2 × event + arm, last time at risk) in (4, times)."""

    @classmethod
    def of(cls, sets: RiskSets, treated: Flags) -> "TwoGroups":
        trials, n = treated.shape
        times = (count_in_rows(sets.opens) + count_in_rows(sets.event)).max()
        by_trial = np.empty(trials, int), np.empty(trials), np.empty(trials, np.bool_)
        cells, (rows, so_far) = np.empty((trials, n), np.uint32), np.zeros((2, n + 1), np.uint32)
        table = cls(np.empty((trials, 4, min(times, n))), *by_trial, cells)
        _tabulate(sets, treated, rows, so_far, table)
        return table

    def score(self, theta: Floats) -> Score:
        """At each trial's finite θ."""
        _fill_scores(self, np.exp(theta), sums := np.empty((3, len(theta))))
        return Score(*sums)

    def contributions(self, theta: Floats) -> Floats:
        """φ, (trials, patients)."""
        phi, by_cell = np.empty(self.cells.shape), np.empty(self.by_time.shape[1:])
        _fill_contributions(self, np.exp(theta), by_cell, by_cell.ravel(), phi)
        return phi

    def root(self, shift: Floats | float = 0, z: Floats | float = 0, breslow: bool = False) -> Root:
        """The θ at which U(θ) − shift = z √V(θ). By default that is the estimate."""
        targets, roots = np.empty((2, 2, len(self.times)))
        targets[0], targets[1] = shift, z
        _fill_roots(self, targets, breslow, roots)
        return Root(*roots)

    def weighted_root(self, weights: Floats, at_zero: Floats, error: Floats) -> Floats:
        """The θ at which Σ a φ = 0, for (trials, patients) weights a. It may be infinite.

        The search starts from that sum `at_zero`, and θ's rough standard `error`.
        """
        roots, sums = np.empty(len(weights)), np.empty(self.by_time.shape[1:])
        _fill_weighted_roots(self, weights, at_zero, error, sums, sums.ravel(), roots)
        return roots


@helper
def _find_times(sets: RiskSets, r: int, width: Any, cells: Codes, rows: Codes) -> int:
    """Each patient's cell as if a control, and each time's last row. Give the number of times."""
    order, event, at_risk, deaths = sets.order[r], sets.event[r], sets.at_risk[r], sets.deaths[r]
    times = 0
    for i in range(len(order)):
        if at_risk[i] == 1 and i > 0:
            times += deaths[i - 1] == 0
        cells[order[i]], rows[np.uint64(times)] = times + 2 * width * event[i], i
        times += deaths[i] > 0
    return times + (deaths[-1] == 0)


@kernel
def _tabulate(sets: RiskSets, treated: Flags, rows: Codes, so_far: Codes, table: TwoGroups) -> None:
    for r in range(len(treated)):
        order, at_risk, deaths = sets.order[r], sets.at_risk[r], sets.deaths[r]
        arms, cells, by_time = treated[r], table.cells[r], table.by_time[r]
        width = np.uint32(by_time.shape[1])
        table.times[r] = _find_times(sets, r, width, cells, rows)
        count = observed = has_ties = 0
        for i in range(len(order)):
            count += arms[order[i]]
            so_far[np.uint64(i + 1)] = count
        for i in range(len(order)):
            cells[i] += width * arms[i]
            observed += cells[i] >= 3 * width
        for t in range(table.times[r]):
            row, first = rows[t], np.uint32(rows[t] + 1 - at_risk[rows[t]])
            y1 = np.int32(so_far[np.uint64(row + 1)] - so_far[first])
            by_time[0, t], by_time[1, t], by_time[2, t] = deaths[row], y1, at_risk[row] - y1
            by_time[3, t], has_ties = first, has_ties | (deaths[row] > 1)
        table.observed[r], table.has_ties[r] = observed, has_ties


@in_any_order
def _sums(table: TwoGroups, r: int, ratio: float, has_ties: bool) -> tuple[float, ...]:
    """Of all but the last of `Expected`. Without `has_ties` it is Breslow's, and in vectors."""
    deaths, treated, controls = table.by_time[r, 0], table.by_time[r, 1], table.by_time[r, 2]
    total = steepness = variance = slope = 0.0
    for t in range(table.times[r]):
        own = _expected(deaths[t] if has_ties else 1.0, treated[t], controls[t], ratio)
        times = min(deaths[t], 1.0) if has_ties else deaths[t]
        total, steepness = total + times * own.treated, steepness + times * own.treated_slope
        variance, slope = variance + times * own.variance, slope + times * own.variance_slope
    return total, steepness, variance, slope


@kernel
def _fill_scores(table: TwoGroups, ratios: Floats, sums: Floats) -> None:
    for r in range(len(ratios)):
        total, steepness, variance, _ = _sums(table, r, ratios[r], table.has_ties[r])
        sums[0, r], sums[1, r], sums[2, r] = table.observed[r] - total, variance, steepness


@inline
def _fill_steps(by_time: Floats, times: int, ratio: float, has_ties: bool, steps: Floats) -> None:
    """−(I − μ_d) p for I = 0 and 1, and μ_d."""
    for t in range(times):
        d, y1, y0 = by_time[0, t], by_time[1, t], by_time[2, t]
        m, _, _, _, mu = _expected(d if has_ties else 1.0, y1, y0, ratio)
        y1, y0 = larger(y1, 1.0), larger(y0, 1.0)
        inverse = where(d > 0, 1 / (y1 * y0), 0.0)
        steps[0, t], steps[1, t] = mu * (d - m) * y1 * inverse, (mu - 1) * m * y0 * inverse
        steps[2, t] = mu


@inline
def _accumulate(strata: Floats, times: int, is_backwards: bool, sums: Floats) -> None:
    """Running sums of the first two rows, within each stratum."""
    first = second = stratum = 0.0
    for step in range(times):
        t = np.uint64(times - 1 - step if is_backwards else step)
        if strata[t] != stratum:
            first, second, stratum = 0.0, 0.0, strata[t]
        sums[0, t], sums[1, t] = first, second = first + sums[0, t], second + sums[1, t]


@kernel
def _fill_contributions(
    table: TwoGroups, ratios: Floats, by_cell: Floats, flat: Floats, phi: Floats
) -> None:
    for r in range(len(ratios)):
        cells, times = table.cells[r], table.times[r]
        _fill_steps(table.by_time[r], times, ratios[r], table.has_ties[r], by_cell)
        _accumulate(table.by_time[r, 3], times, True, by_cell)
        for t in range(times):
            mu = by_cell[2, t]
            by_cell[2, t], by_cell[3, t] = by_cell[0, t] - mu, by_cell[1, t] + (1 - mu)
        for i in range(len(cells)):
            phi[r, i] = flat[cells[i]]


@helper
def _root(table: TwoGroups, r: int, shift: float, z: float, breslow: bool) -> tuple[float, float]:
    theta, low, high = 0.0, -2 * FURTHEST, 2 * FURTHEST
    for _ in range(200):
        has_ties = table.has_ties[r] and not breslow
        total, steepness, variance, slope = _sums(table, r, math.exp(theta), has_ties)
        value = table.observed[r] - shift - total
        if not (variance > 0 and abs(z) < np.inf):
            return math.copysign(np.inf, theta) if theta else -z * np.inf, 0.0

        # In units of √V the equation is nearly linear, which suits Newton's method.
        excess = value - z * math.sqrt(variance)
        step = excess / (steepness + value * slope / (2 * variance))
        if abs(step) < _LAST_STEP:
            return theta + step, (variance + slope * step) * (steepness / variance) ** 2
        low, high = (theta, high) if excess > 0 else (low, theta)
        theta += math.copysign(3, step) if abs(step) > 3 else step
        if not low < theta < high:
            theta = (low + high) / 2
        if abs(theta) > FURTHEST:
            return math.copysign(np.inf, theta), 0.0
    return theta, steepness**2 / variance


@kernel
def _fill_roots(table: TwoGroups, targets: Floats, breslow: bool, roots: Floats) -> None:
    """`targets` holds each trial's shift and z, and `roots` gets its θ and information."""
    for r in range(len(table.times)):
        roots[0, r], roots[1, r] = _root(table, r, targets[0, r], targets[1, r], breslow)


@helper
def _tabulate_weights(
    table: TwoGroups, r: int, weights: Floats, sums: Floats, flat: Floats
) -> None:
    """At each time, each arm's mean weight at risk, A₀ and A₁, and its events' sum, E₀ and E₁."""
    by_time, cells, times = table.by_time[r], table.cells[r], table.times[r]
    for i in range(len(flat)):
        flat[i] = 0.0
    for i in range(len(cells)):
        flat[cells[i]] += weights[i]
    for arm in range(2):
        for t in range(times):
            sums[arm, t] += sums[2 + arm, t]
    _accumulate(by_time[3], times, False, sums)
    for arm in range(2):
        for t in range(times):
            sums[arm, t] /= larger(by_time[2 - arm, t], 1.0)


@in_any_order
def _weighted_score(table: TwoGroups, r: int, sums: Floats, ratio: float) -> float:
    """Σ a φ = Σ (1 − μ_d) (E₁ − m_d A₁) − μ_d (E₀ − (d − m_d) A₀), over the times."""
    by_time, has_ties, score = table.by_time[r], table.has_ties[r], 0.0
    for t in range(table.times[r]):
        d = by_time[0, t]
        m, _, _, _, mu = _expected(d if has_ties else 1.0, by_time[1, t], by_time[2, t], ratio)
        term = (1 - mu) * (sums[3, t] - m * sums[1, t]) - mu * (sums[2, t] - (d - m) * sums[0, t])
        score += where(d > 0, term, 0.0)
    return score


@kernel
def _fill_weighted_roots(
    table: TwoGroups,
    weights: Floats,
    at_zero: Floats,
    error: Floats,
    sums: Floats,
    flat: Floats,
    roots: Floats,
) -> None:
    for r in range(len(roots)):
        _tabulate_weights(table, r, weights[r], sums, flat)
        step = np.sign(at_zero[r]) * error[r]
        search = start_search(step * at_zero[r], FURTHEST / error[r])
        while search.steps_left:
            score = _weighted_score(table, r, sums, math.exp(step * search.x))
            search = search_on(search, step * score)
        roots[r] = step * search.x
