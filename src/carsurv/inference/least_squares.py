"""Least squares on the design's factors and some terms, in each trial of a batch.

The factor with the most levels is removed by centring within them, so that hundreds of centres cost
no more than two. The other columns are made orthonormal one by one. Each sum runs along one trial's
patients, so no result depends on the rest of the batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from carsurv.common.errors import InputError
from carsurv.inference.covariance import dot
from carsurv.inference.moments import Groups
from carsurv.inference.trials import Trials
from carsurv.numerics.arrays import Codes, Floats, Integers
from carsurv.numerics.compiler import kernel
from carsurv.randomization.strata import indicators

MOST_FURTHER_LEVELS = 200
# A column with less than this share of its length left, given those before it, is collinear.
_COLLINEAR = 1e-7


@kernel
def _subtract(shares: Floats, direction: Floats, rest: Floats) -> None:
    """Each trial's multiple of a direction. numpy would take three times as long."""
    for r in range(len(rest)):
        for i in range(rest.shape[1]):
            rest[r, i] -= shares[r] * direction[r, i]


class LeastSquares(NamedTuple):
    groups: Groups
    basis: list[Floats]
    """Each is (trials, patients), and is 0 throughout in a trial where it was collinear."""
    rank: Integers
    """(trials,): k, with the intercept."""

    def residuals(self, values: Floats) -> Floats:
        """(trials, patients); 0 outside the analysis."""
        rest = self.groups.centred(values)
        for direction in self.basis:
            _subtract(dot(rest, direction), direction, rest)
        return rest


def _factors_by_size(trials: Trials) -> tuple[list[Codes], Integers]:
    """The design's factors, in each trial from the most levels to the fewest, and those counts."""
    strata, shape = trials.strata, trials.time.shape
    factors = strata.margins or [np.zeros(shape, np.uint32)]
    size = max(len(strata.values), 1)
    patients = [Groups(each, size, trials.included).patients for each in factors]
    counts = np.count_nonzero(patients, axis=2)
    order = np.argsort(-counts, axis=0, kind="stable")
    if (order == order[:, :1]).all():  # As usual, the trials agree.
        ranked = [factors[k] for k in order[:, 0]]
    else:
        ranked = list(np.array(factors)[order, np.arange(shape[0])])
    return ranked, np.take_along_axis(counts, order, axis=0)


def on_baseline(trials: Trials, terms: Sequence[Floats]) -> LeastSquares:
    """Each of the `terms` is (trials, patients). An intercept is implied."""
    (largest, *others), counts = _factors_by_size(trials)
    if counts[1:].sum(axis=0).max() > MOST_FURTHER_LEVELS:
        raise InputError(
            "`adjusted` takes in every factor of the design, and beside the largest they have more "
            f"than the limit of {MOST_FURTHER_LEVELS} levels; use `variance: design` instead"
        )
    groups = Groups(largest, max(len(trials.strata.values), 1), trials.included)
    fit = LeastSquares(groups, [], counts[0].copy())
    for values in (*(column for each in others for column in indicators(each)), *terms):
        column = np.where(trials.included, values, 0.0)
        rest = fit.residuals(column)
        length = np.sqrt(dot(rest, rest))
        is_new = length > _COLLINEAR * np.sqrt(dot(column, column))
        fit.basis.append(rest / np.where(is_new, length, np.inf)[:, None])
        fit.rank[is_new] += 1
    return fit
