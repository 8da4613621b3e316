"""Σ a φ(θ), for weights a and the score residuals φ of the Cox model with treatment alone.

At a time with d events, let an arm have Y at risk, whose weights add up to A, and let the weights
of its events add up to E. With S = Y₁ e^θ + Y₀,

    Σ a φ = Σ [Y₀ E₁ − e^θ (Y₁ E₀ + d (Y₀ A₁ − Y₁ A₀) / S)] / S

So one pass over the patients serves every θ.
"""

from collections.abc import Callable

import numpy as np

from carsurv.inference.fits.risk_sets import RiskSets
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.compiler import kernel
from carsurv.numerics.elementary import indicator
from carsurv.numerics.rows import count_in_rows


@kernel
def _tabulate(
    sets: RiskSets, treated: Flags, weights: Floats, by_time: Floats, counts: Integers
) -> None:
    """A row of `by_time` gets Y₁, Y₀, Y₀ E₁, Y₁ E₀ and d (Y₀ A₁ − Y₁ A₀)."""
    order, event, at_risk, closes, deaths = sets
    for r in range(len(order)):
        times, y1, a1, a0, e1, e0 = 0, 0.0, 0.0, 0.0, 0.0, 0.0
        for i in range(order.shape[1]):
            if at_risk[r, i] == 1:
                y1 = a1 = a0 = 0.0
            arm, has_event = indicator(treated[r, order[r, i]]), indicator(event[r, i])
            as_treated = weights[r, order[r, i]] * arm
            as_control = weights[r, order[r, i]] - as_treated
            y1, a1, a0 = y1 + arm, a1 + as_treated, a0 + as_control
            e1, e0 = e1 + has_event * as_treated, e0 + has_event * as_control
            if closes[r, i]:
                y0, t = at_risk[r, i] - y1, np.uint64(times)
                # If the time has no deaths, the next one overwrites it.
                by_time[r, t, 0], by_time[r, t, 1] = y1, y0
                by_time[r, t, 2], by_time[r, t, 3] = y0 * e1, y1 * e0
                by_time[r, t, 4] = deaths[r, i] * (y0 * a1 - y1 * a0)
                times, e1, e0 = times + (deaths[r, i] > 0), 0.0, 0.0
        counts[r] = times


@kernel
def _fill_scores(by_time: Floats, counts: Integers, ratios: Floats, scores: Floats) -> None:
    for r in range(len(ratios)):
        score = 0.0
        for t in range(counts[r]):
            inverse = 1 / (by_time[r, t, 0] * ratios[r] + by_time[r, t, 1])
            expected = ratios[r] * (by_time[r, t, 3] + by_time[r, t, 4] * inverse)
            score += (by_time[r, t, 2] - expected) * inverse
        scores[r] = score


def weighted_score(sets: RiskSets, treated: Flags, weights: Floats) -> Callable[[Floats], Floats]:
    """As a function of each trial's θ. The `weights` are (trials, patients)."""
    trials, most_events = len(treated), count_in_rows(sets.event).max()
    by_time, counts = np.empty((trials, most_events + 1, 5)), np.empty(trials, np.int64)
    _tabulate(sets, treated, weights, by_time, counts)

    def at(theta: Floats) -> Floats:
        scores = np.empty(trials)
        _fill_scores(by_time, counts, np.exp(theta), scores)
        return scores

    return at
