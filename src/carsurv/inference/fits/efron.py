"""The Cox model with Efron's (1977) handling of ties, for one trial.

The k-th of d tied events, counting from 0, sees its risk set less k/d of those d patients.
"""

import numpy as np

from carsurv.inference.fits.risk_sets import RiskSets
from carsurv.numerics.arrays import Flags, Floats

_TOLERANCE, _MOST_ITERATIONS = 1e-14, 100


def _running_sum(values: Floats, restarts: Flags) -> Floats:
    """Cumulative sums along the last axis, starting again wherever `restarts` is set."""
    totals = np.cumsum(values, axis=-1)
    before = (totals - values)[..., restarts]
    return totals - before[..., np.cumsum(restarts) - 1]


class Likelihood:
    """Of (covariates, patients). Without `reduces`, no risk set is reduced, as Breslow has it."""

    def __init__(self, covariates: Floats, sets: RiskSets, reduces: bool = True) -> None:
        self._w, self._event = covariates[:, sets.order[0]], sets.event[0]
        self._opens, self._last = sets.opens[0], np.flatnonzero(sets.closes[0])
        new_time: Flags = np.roll(sets.closes[0], 1)
        self._first, self._time = np.flatnonzero(new_time), np.cumsum(new_time) - 1
        earlier = _running_sum(self._event.astype(float), new_time) - 1
        self._own = self._time[self._event]
        self._fraction = reduces * earlier[self._event] / sets.deaths[0][self._last][self._own]

    def _seen(self, values: Floats) -> Floats:
        """For each event, the sum over its reduced risk set."""
        at_risk = _running_sum(values, self._opens)[..., self._last]
        tied = np.add.reduceat(values * self._event, self._first, axis=-1)
        return at_risk[..., self._own] - self._fraction * tied[..., self._own]

    def means(self, beta: Floats) -> Floats:
        """(covariates, events): the mean over each event's risk set, in the order of the rows."""
        risk = np.exp(beta @ self._w)
        return self._seen(risk * self._w) / self._seen(risk)

    def at(self, beta: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood, the score and the information."""
        predictor = beta @ self._w
        predictor -= predictor.max()
        risk = np.exp(predictor)
        total = self._seen(risk)
        mean = self._seen(risk * self._w) / total
        jumps, spared = (
            np.bincount(self._own, each / total, len(self._last)) for each in (1, self._fraction)
        )
        ends_stratum = np.roll(self._opens, -1)[self._last]
        hazard = _running_sum(jumps[::-1].astype(float), ends_stratum[::-1])[::-1]
        expected = risk * (hazard[self._time] - self._event * spared[self._time])
        return (
            (predictor[self._event] - np.log(total)).sum(),
            self._w @ (self._event - expected),
            (self._w * expected) @ self._w.T - mean @ mean.T,
        )


def fit_efron(covariates: Floats, sets: RiskSets, start: Floats) -> tuple[float, float]:
    """The last coefficient of (covariates, patients) and its standard error; NaN if not found."""
    likelihood, beta = Likelihood(covariates, sets), start
    best, step = -np.inf, np.zeros(len(start))
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            value, score, information = likelihood.at(beta + step)
            if not (np.isfinite(value + information.sum()) and value >= best - 1e-10 * abs(best)):
                step /= 2
                continue
            # A diverging coefficient has no information left, and stays where it is.
            covariance = np.linalg.pinv(information, rcond=1e-11, hermitian=True)
            beta, best, step = beta + step, value, covariance @ score
            if score @ step < _TOLERANCE * max(1, len(covariates[0]) / 100):
                return beta[-1], np.sqrt(covariance[-1, -1])
    return np.nan, np.nan
