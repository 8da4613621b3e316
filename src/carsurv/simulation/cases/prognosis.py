"""A Cox model of an earlier trial that promises no more than it predicted for patients left out.

Its coefficients are all multiplied by the slope of the outcome on the
cross-validated risk score (see Dunkler, Sauerbrei and Heinze, 2016). The baseline hazard is then
estimated again, so that the survival of all patients together stays near the file's.
"""

from typing import NamedTuple

import numpy as np

from carsurv.common.settings import mistake
from carsurv.data.patients.earlier import Outcomes
from carsurv.inference.fits.efron import fit_efron
from carsurv.inference.fits.risk_sets import sort_risk_sets, within_strata
from carsurv.numerics.arrays import Floats, Integers

FOLDS, FEWEST_EVENTS = 10, 10
# The curve is trusted for as long as so many patients, or else a tenth, are at risk.
_FEWEST_AT_RISK = 10


class Prognosis(NamedTuple):
    coefficients: tuple[float, ...] = ()
    """After shrinking."""
    shrinkage: float = 0
    """What they were multiplied by."""
    concordance: float = 0.5
    """Harrell's C of the cross-validated scores."""


def fit_model(matrix: Floats, outcomes: Outcomes, strata: Integers, ridge: float = 1) -> Floats:
    """Efron's coefficients for `matrix`, (terms, patients). One that does not vary gets 0.

    The `ridge` is in events. One keeps a category with no events finite.
    """
    varies, coefficients = np.ptp(matrix, axis=1) > 0, np.zeros(len(matrix))
    if varies.any():
        time, event, spread = outcomes.time[None], outcomes.event[None], matrix.std(axis=1, ddof=1)
        pooled = sort_risk_sets(time, event, np.ones(time.shape, np.bool_))
        sets = within_strata(pooled, event, strata[None].astype(np.uint32))
        scaled, start = (matrix[varies] / spread[varies, None])[None], np.zeros((1, varies.sum()))
        fit = fit_efron(scaled, sets, start, is_held=np.zeros(start.shape, np.bool_), ridge=ridge)
        if not fit.converged[0]:
            raise mistake("the Cox model did not converge; give it fewer terms", "model")
        coefficients[varies] = fit.beta[0] / spread[varies]
    return coefficients


def _concordance(scores: Floats, outcomes: Outcomes) -> float:
    from lifelines.utils import concordance_index

    return float(concordance_index(outcomes.time, -scores, outcomes.event))


def fit_prognosis(matrix: Floats, outcomes: Outcomes) -> Prognosis:
    """`matrix` is (terms, patients). Each arm has a baseline of its own."""
    if not len(matrix):
        return Prognosis()
    matrix, folds = matrix - matrix.mean(axis=1, keepdims=True), np.empty(len(outcomes.time), int)
    # Dealt out in this order, the folds are alike, and need no seed.
    order = np.lexsort([*matrix, outcomes.time, outcomes.event, outcomes.arm])
    folds[order], scores = np.arange(len(folds)) % FOLDS, np.empty(len(folds))
    for is_left_out in folds == np.arange(FOLDS)[:, None]:
        others = outcomes.at(~is_left_out)
        fitted = fit_model(matrix[:, ~is_left_out], others, others.arm)
        scores[is_left_out] = fitted @ matrix[:, is_left_out]
    [slope] = fit_model(scores[None], outcomes, outcomes.arm * FOLDS + folds)
    shrinkage = np.clip(slope, 0, 1)
    coefficients = shrinkage * fit_model(matrix, outcomes, outcomes.arm)
    numbers = [*coefficients, shrinkage, _concordance(scores, outcomes)]
    # The last digits vary between processors.
    *rounded, shrinkage, concordance = (float(f"{number:.6g}") for number in numbers)
    return Prognosis(tuple(rounded), shrinkage, concordance)


class BaselineHazard(NamedTuple):
    """A cumulative hazard that is straight between its times, and from the last on."""

    times: Floats
    cumulative: Floats
    late_rate: float
    late_from: float
    """The time from which on the file's events gave `late_rate`."""

    @classmethod
    def fit(cls, outcomes: Outcomes, risk: Floats) -> "BaselineHazard":
        """Efron's estimate, which is Breslow's without ties, for patients with these hazards."""
        order = np.argsort(outcomes.time, kind="stable")
        time, event, risk = outcomes.time[order], outcomes.event[order], risk[order]
        times, first, group, tied = np.unique(
            time[event], return_index=True, return_inverse=True, return_counts=True
        )
        at_risk = np.cumsum(risk[::-1])[::-1][np.searchsorted(time, times)]
        share_gone = (np.arange(len(group)) - first[group]) / tied[group]
        steps = 1 / (at_risk[group] - share_gone * np.bincount(group, risk[event])[group])
        end = time[-min(_FEWEST_AT_RISK, max(len(time) // 10, 1))]
        cumulative = np.append(0, np.bincount(group, steps).cumsum()[times <= end])
        before = np.append(0, times[times < time[event][-FEWEST_EVENTS]])[-1]
        start = min(2 / 3 * end, before)
        late_rate = (time[event] > start).sum() / (risk @ np.maximum(time - start, 0))
        knots = np.array([0, *times[times <= end], end])
        return cls(knots, np.append(cumulative, cumulative[-1]), float(late_rate), float(start))

    @property
    def end(self) -> float:
        return float(self.times[-1])

    def at(self, time: Floats) -> Floats:
        late = self.late_rate * np.maximum(time - self.end, 0)
        return np.interp(time, self.times, self.cumulative) + late

    def time_of(self, cumulative: Floats) -> Floats:
        late = np.maximum(cumulative - self.cumulative[-1], 0) / self.late_rate
        return np.interp(cumulative, self.cumulative, self.times) + late
