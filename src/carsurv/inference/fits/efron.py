"""The Cox model with Efron's (1977) handling of ties, fitted to each trial of a batch.

The k-th of d tied events, counting from 0, sees its risk set less k/d of those d patients.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from carsurv.inference.fits.risk_sets import RiskSets
from carsurv.numerics.arrays import Flags, Floats
from carsurv.numerics.compiler import kernel
from carsurv.numerics.rows import take_in_rows

Ties: TypeAlias = Literal["breslow", "efron"]

_TOLERANCE, _MOST_ITERATIONS = 1e-14, 100
# No step moves a coefficient further, since its covariate has a spread near 1.
_LONGEST_STEP = 4


class _Rows(NamedTuple):
    """Each is (trials, rows). Risks are relative to the largest in their time's risk set."""

    risk: Floats
    carried: Floats
    """What turns the row before's scale into this row's; 0 where a stratum opens."""
    gone: Floats
    """k/d on the row of an event."""


@kernel
def _fill_rows(sets: RiskSets, predictor: Floats, reduces: bool, rows: _Rows) -> None:
    _, event, at_risk, closes, deaths = sets
    for r in range(len(event)):
        first, largest, before = 0, -np.inf, -np.inf
        for last in range(event.shape[1]):
            if at_risk[r, last] == 1:
                largest = before = -np.inf
            largest = max(largest, predictor[r, last])
            if closes[r, last]:
                earlier = 0
                for i in range(first, last + 1):
                    rows.risk[r, i], rows.carried[r, i] = np.exp(predictor[r, i] - largest), 1.0
                    rows.gone[r, i] = reduces * event[r, i] * earlier / max(deaths[r, last], 1.0)
                    earlier += event[r, i]
                if before < largest:
                    rows.carried[r, first] = np.exp(before - largest)
                first, before = last + 1, largest


@kernel
def _fill_seen(sets: RiskSets, rows: _Rows, values: Floats, seen: Floats) -> None:
    for r in range(len(values)):
        first, total, of_tied = 0, 0.0, 0.0
        for last in range(values.shape[1]):
            weighted = rows.risk[r, last] * values[r, last]
            total = total * rows.carried[r, last] + weighted
            of_tied += weighted * sets.event[r, last]
            if sets.closes[r, last]:
                for i in range(first, last + 1):
                    seen[r, i] = total - rows.gone[r, i] * of_tied
                first, of_tied = last + 1, 0.0


@kernel
def _fill_accrued(
    sets: RiskSets, rows: _Rows, values: Floats, accrued: Floats, at_own_time: Floats
) -> None:
    for r in range(len(values)):
        last, total, of_time, spared = values.shape[1] - 1, 0.0, 0.0, 0.0
        for first in range(values.shape[1] - 1, -1, -1):
            if sets.event[r, first]:
                of_time += values[r, first]
                spared += values[r, first] * rows.gone[r, first]
            if first == 0 or sets.closes[r, first - 1]:
                total += of_time
                for i in range(first, last + 1):
                    accrued[r, i] = rows.risk[r, i] * (total - sets.event[r, i] * spared)
                    at_own_time[r, i] = of_time
                last, total, of_time, spared = first - 1, total * rows.carried[r, first], 0.0, 0.0


class Risks:
    """The risk sets under a linear predictor. Every array is (trials, rows), as the sets are."""

    def __init__(self, sets: RiskSets, predictor: Floats, ties: Ties = "efron") -> None:
        self._sets, self._rows = sets, _Rows._make(np.zeros((3, *predictor.shape)))
        _fill_rows(sets, predictor, ties == "efron", self._rows)
        self._total = np.where(sets.event, self._seen(np.ones(predictor.shape)), 1)
        self.expected, of_own_time = self._accrued(1 / self._total)
        """Each patient's expected events."""
        self.hazard_at_own_time = self._rows.risk * of_own_time
        """The step of each patient's cumulative hazard at their own time."""

    def _seen(self, values: Floats) -> Floats:
        """For each event, Σ risk × value over its reduced risk set."""
        seen = np.zeros(values.shape)
        _fill_seen(self._sets, self._rows, np.ascontiguousarray(values), seen)
        return seen

    def _accrued(self, values: Floats) -> tuple[Floats, Floats]:
        """Sums of the events' values: weighted by a row's risk in their sets, and at its time."""
        accrued, at_own_time = np.zeros((2, *values.shape))
        _fill_accrued(self._sets, self._rows, values, accrued, at_own_time)
        return accrued, at_own_time

    def means(self, values: Floats) -> Floats:
        """The mean over each event's risk set; 0 on other rows."""
        return self._seen(values) / self._total * self._sets.event

    def log_likelihood(self) -> Floats:
        shares = np.where(self._sets.event, self._rows.risk / self._total, 1)
        with np.errstate(divide="ignore"):  # A step that went much too far is then taken back.
            return np.log(shares).sum(axis=1)

    def score_residuals(self, values: Floats) -> Floats:
        means, event = self.means(values), self._sets.event
        tied = np.maximum(self._accrued(event * 1.0)[1], 1)
        own = event * (values - self._accrued(means)[1] / tied)
        return own - self.expected * values + self._accrued(means / self._total)[0]


class EfronFit(NamedTuple):
    beta: Floats
    """(trials, covariates)."""
    covariance: Floats
    """(trials, covariates, covariates)."""
    converged: Flags


def in_rows(covariates: Floats, sets: RiskSets) -> Floats:
    """From (trials, covariates, patients) to (covariates, trials, rows)."""
    return np.array([take_in_rows(column, sets.order) for column in covariates.swapaxes(0, 1)])


def combined(coefficients: Floats, columns: Floats) -> Floats:
    """(trials, rows), from (trials, covariates) and columns that are `in_rows`."""
    return (coefficients.T[:, :, None] * columns).sum(axis=0)


def _derivatives(columns: Floats, sets: RiskSets, beta: Floats) -> tuple[Floats, Floats, Floats]:
    """The log-likelihood, the score and the information."""
    risks = Risks(sets, combined(beta, columns))
    w, means = columns.swapaxes(0, 1), np.stack([risks.means(column) for column in columns], axis=1)
    squares = (w * risks.expected[:, None]) @ w.swapaxes(1, 2) - means @ means.swapaxes(1, 2)
    return risks.log_likelihood(), (w * (sets.event - risks.expected)[:, None]).sum(axis=2), squares


def fit_efron(
    covariates: Floats, sets: RiskSets, start: Floats, is_held: Flags, ridge: float = 0
) -> EfronFit:
    """Newton's method with step halving, for standardized (trials, covariates, patients).

    A coefficient that `is_held` stays at its `start`, as an infinite one must. Both are (trials,
    covariates). A `ridge` takes that many times Σβ² / 2 from the log-likelihood.
    """
    columns, (trials, p), identity = in_rows(covariates, sets), start.shape, np.eye(start.shape[1])
    fit = EfronFit(start.copy(), np.full((trials, p, p), np.nan), np.zeros(trials, np.bool_))
    best, step = np.full(trials, -np.inf), np.zeros(start.shape)
    tolerance = _TOLERANCE * np.maximum(sets.event.sum(axis=1) / 100, 1)
    for _ in range(_MOST_ITERATIONS):
        if not (is_going := ~fit.converged).any():
            break
        beta = (fit.beta + step)[is_going]
        value, score, squares = _derivatives(columns[:, is_going], sets.of_trials(is_going), beta)
        value, score = value - ridge * np.square(beta).sum(axis=1) / 2, score - ridge * beta
        has_risen = value >= best[is_going] - 1e-10 * np.abs(best[is_going])
        step[is_going] /= 2

        risen = np.flatnonzero(is_going)[has_risen]
        is_free = ~is_held[risen]
        are_free = is_free[:, :, None] & is_free[:, None, :]
        information = np.where(are_free, squares[has_risen] + ridge * identity, 0)
        covariance = _inverse(information)
        newton = (covariance * score[has_risen][:, None]).sum(axis=2)
        longest = np.abs(newton).max(axis=1, keepdims=True)
        step[risen] = newton * _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)
        best[risen], fit.beta[risen] = value[has_risen], beta[has_risen]
        fit.covariance[risen] = covariance
        fit.converged[risen] = (newton * score[has_risen]).sum(axis=1) < tolerance[risen]
    return fit


def _inverse(information: Floats) -> Floats:
    """It is taken on a unit diagonal, so that an outlier's scale hides no other covariate."""
    diagonal = np.einsum("tjj->tj", information)
    spread = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    scale = spread[:, :, None] * spread[:, None, :]
    return np.linalg.pinv(information / scale, rcond=1e-11, hermitian=True) / scale
