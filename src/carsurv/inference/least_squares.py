"""Least squares on the design's factors and some terms, in each trial of a batch."""

from typing import NamedTuple

import numpy as np

from carsurv.common.errors import InputError
from carsurv.inference.moments import Groups, centre
from carsurv.inference.trials import Trials
from carsurv.numerics.arrays import Codes, Flags, Floats, Integers
from carsurv.numerics.compiler import kernel
from carsurv.numerics.rows import inner, project_out
from carsurv.randomization.design import numbered_levels

MOST_FURTHER_LEVELS = 200


class LeastSquares(NamedTuple):
    """One factor is removed by centring, so that hundreds of centres cost no more than two.

    A batch of one serves any number of outcomes.
    """

    included: Flags
    groups: Codes
    sizes: Integers
    """(trials, groups)."""
    basis: Floats
    """(trials, columns, patients), orthonormal. A column that was collinear is 0 throughout."""
    rank: Integers
    """(trials,): k, with the intercept."""

    @classmethod
    def of(cls, groups: Groups, columns: Floats, collinear: float = 1e-7) -> "LeastSquares":
        """`columns` is overwritten. One with under `collinear` of its length left is dropped."""
        sizes = groups.patients
        fit = cls(groups.included, groups.codes, sizes, columns, np.count_nonzero(sizes, axis=1))
        _orthonormalize(fit, collinear, np.zeros((groups.size, 4)))
        return fit

    def residuals(self, values: Floats) -> Floats:
        """(trials, patients); 0 outside the analysis."""
        rest = np.empty(values.shape)
        _fill_residuals(self, values, np.zeros((self.sizes.shape[1], 4)), rest)
        return rest


@kernel
def _orthonormalize(fit: LeastSquares, collinear: float, sums: Floats) -> None:
    included, groups, sizes, basis, rank = fit
    for r in range(len(basis)):
        for j in range(basis.shape[1]):
            column = basis[r, j]
            for i in range(len(column)):
                column[i] = column[i] if included[r, i] else 0.0
            least = collinear**2 * inner(column, column)
            centre(column, included[r], groups[r], sizes[r], sums, column)
            for earlier in range(j):
                project_out(basis[r, earlier], column)
            left = inner(column, column)
            scale = 1 / np.sqrt(left) if left > least else 0.0
            rank[r] += left > least
            for i in range(len(column)):
                column[i] *= scale


@kernel
def _fill_residuals(fit: LeastSquares, values: Floats, sums: Floats, rest: Floats) -> None:
    included, groups, sizes, basis, _ = fit
    for r in range(len(values)):
        own = r % len(basis)
        centre(values[r], included[own], groups[own], sizes[own], sums, rest[r])
        for j in range(basis.shape[1]):
            project_out(basis[own, j], rest[r])


def on_baseline(trials: Trials, terms: Floats) -> LeastSquares:
    """`terms` is (trials, columns, patients). The factor with the most levels is centred away."""
    margins = trials.strata.margins or [np.zeros(trials.time.shape, np.uint32)]
    factors, counts = zip(*(numbered_levels(x, trials.included) for x in margins), strict=True)
    order = np.argsort(-np.array(counts), axis=0, kind="stable")
    levels = np.take_along_axis(np.array(counts), order, axis=0)
    if levels[1:].sum(axis=0).max() > MOST_FURTHER_LEVELS:
        raise InputError(
            "`adjusted` takes in every factor of the design, and beside the largest they have more "
            f"than the limit of {MOST_FURTHER_LEVELS} levels; use `variance: design` instead"
        )
    ranked, most = np.array(factors)[order, np.arange(len(terms))], levels.max(axis=1)
    indicators = [
        codes[:, None] == np.arange(1, count, dtype=np.uint32)[:, None]
        for codes, count in zip(ranked[1:], most[1:], strict=True)
    ]
    groups = Groups(ranked[0], max(int(most[0]), 1), trials.included)
    return LeastSquares.of(groups, np.concatenate([*indicators, terms], axis=1))
