"""A Cox model of an earlier trial that promises no more than it predicted for patients left out.

The coefficients are lifelines'. All are multiplied by the slope of the outcome on the
cross-validated risk score (see Dunkler, Sauerbrei and Heinze, 2016). The baseline hazard is then
estimated again, so that the survival of all patients together stays near the file's.
"""

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from carsurv.numerics.arrays import Floats, Integers

if TYPE_CHECKING:
    from carsurv.reading.patients.earlier import Outcomes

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


def _cox(matrix: Floats, outcomes: "Outcomes", strata: Integers) -> Floats:
    """The coefficients for `matrix`, (terms, patients). One that does not vary gets 0."""
    import pandas as pd
    from lifelines import CoxPHFitter  # It is slow to load, and a worker is given the fit.

    varies, coefficients = np.ptp(matrix, axis=1) > 0, np.zeros(len(matrix))
    if varies.any():
        frame = pd.DataFrame(matrix[varies].T).add_prefix("x")
        frame = frame.assign(time=outcomes.time, event=outcomes.event, stratum=strata)
        # A ridge with the weight of one event keeps a category with no events finite.
        fitter = CoxPHFitter(penalizer=1 / len(frame), strata=["stratum"])
        coefficients[varies] = fitter.fit(frame, "time", "event").params_
    return coefficients


def _concordance(scores: Floats, outcomes: "Outcomes") -> float:
    from lifelines.utils import concordance_index

    return float(concordance_index(outcomes.time, -scores, outcomes.event))


def fit_prognosis(matrix: Floats, outcomes: "Outcomes") -> Prognosis:
    """`matrix` is (terms, patients). Each arm has a baseline of its own."""
    if not len(matrix):
        return Prognosis()
    matrix, folds = matrix - matrix.mean(axis=1, keepdims=True), np.empty(len(outcomes.time), int)
    # Dealt out in this order, the folds are alike, and need no seed.
    order = np.lexsort([*matrix, outcomes.time, outcomes.event, outcomes.arm])
    folds[order], scores = np.arange(len(folds)) % FOLDS, np.empty(len(folds))
    # This also undoes the changes that lifelines makes to numpy's handling of errors.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for is_left_out in folds == np.arange(FOLDS)[:, None]:
            others = outcomes.at(~is_left_out)
            fitted = _cox(matrix[:, ~is_left_out], others, others.arm)
            scores[is_left_out] = fitted @ matrix[:, is_left_out]
        [slope] = _cox(scores[None], outcomes, outcomes.arm * FOLDS + folds)
        shrinkage = np.clip(slope, 0, 1)
        coefficients = shrinkage * _cox(matrix, outcomes, outcomes.arm)
        numbers = [*coefficients, shrinkage, _concordance(scores, outcomes)]
    # The last digits vary between processors.
    *rounded, shrinkage, concordance = (float(f"{each:.6g}") for each in numbers)
    return Prognosis(tuple(rounded), shrinkage, concordance)


class BaselineHazard(NamedTuple):
    """A cumulative hazard that is straight between its times, and from the last on."""

    times: Floats
    cumulative: Floats
    late_rate: float
    late_from: float
    """The time from which on the file's events gave `late_rate`."""

    @classmethod
    def fit(cls, outcomes: "Outcomes", risk: Floats) -> "BaselineHazard":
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
