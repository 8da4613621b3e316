"""Least squares on the design's factors and some terms, in each trial of a batch."""

from typing import NamedTuple

import numpy as np

from carsurv.common.errors import InputError
from carsurv.inference.moments import Groups, centre
from carsurv.inference.trials import Trials
from carsurv.numerics.arrays import Codes, Flags, Floats, Integers
from carsurv.numerics.compiler import kernel
from carsurv.numerics.lanes import where
from carsurv.numerics.matrices import inner, orthonormalize, project_out
from carsurv.randomization.design import numbered_levels

MOST_FURTHER_LEVELS = 200
# A column with less than this share of its length left, given those before it, is collinear.
_COLLINEAR = 1e-7


class LeastSquares(NamedTuple):
    """One factor is removed by centring, so that hundreds of centres cost no more than two."""

    groups: Codes
    """The patients outside the analysis have one of their own, whose size is 0."""
    sizes: Integers
    """(trials, groups)."""
    basis: Floats
    """(trials, columns, patients), orthonormal. A column that was collinear is 0 throughout."""
    rank: Integers
    """(trials,): k, with the intercept."""

    def residuals(self, values: Floats) -> Floats:
        """(trials, patients), from values that are 0 outside the analysis."""
        rest = np.empty(values.shape)
        _fill_residuals(self, values, np.empty(4 * self.sizes.shape[1]), rest)
        return rest


@kernel
def _fill_basis(
    codes: Codes, levels: Integers, terms: Floats, included: Flags, sums: Floats, fit: LeastSquares
) -> None:
    """`levels` is 0 for the factor that is centred away."""
    groups, sizes, basis, rank = fit
    for r in range(len(basis)):
        columns, j = basis[r], 0
        for k in range(len(codes)):
            for level in range(1, levels[k, r]):
                for i in range(columns.shape[1]):
                    columns[j, i] = (codes[k, r, i] == level) & included[r, i]
                j += 1
        for k in range(terms.shape[1]):
            for i in range(columns.shape[1]):
                columns[j + k, i] = where(included[r, i], terms[r, k, i], 0.0)
        columns[j + terms.shape[1] :] = 0.0
        for k in range(j + terms.shape[1]):
            least = _COLLINEAR**2 * inner(columns[k], columns[k])
            centre(columns[k], groups[r], sizes[r], sums, columns[k])
            rank[r] += orthonormalize(columns, k, least)


@kernel
def _fill_residuals(fit: LeastSquares, values: Floats, sums: Floats, rest: Floats) -> None:
    groups, sizes, basis, _ = fit
    for r in range(len(values)):
        centre(values[r], groups[r], sizes[r], sums, rest[r])
        for j in range(basis.shape[1]):
            project_out(basis[r, j], rest[r])


def on_baseline(trials: Trials, terms: Floats) -> LeastSquares:
    """`terms` is (trials, columns, patients). The factor with the most levels is centred away."""
    margins = trials.strata.margins or [np.zeros(trials.time.shape, np.uint32)]
    codes, levels = numbered_levels(margins, trials.included)
    largest = levels.argmax(axis=0), np.arange(len(terms))
    groups, rank = codes[largest], levels[largest]
    levels[largest] = 0
    if levels.sum(axis=0).max() > MOST_FURTHER_LEVELS:
        raise InputError(
            "`adjusted` takes in every factor of the design, and beside the largest they have more "
            f"than the limit of {MOST_FURTHER_LEVELS} levels; use `variance: design` instead"
        )
    np.putmask(groups, ~trials.included, outside := rank.max())
    sizes = Groups(groups, outside + 1, trials.included).patients
    columns = np.maximum(levels - 1, 0).sum(axis=0).max() + terms.shape[1]
    basis = np.empty((len(terms), columns, terms.shape[2]))
    fit = LeastSquares(groups, sizes, basis, rank)
    _fill_basis(
        codes,
        levels,
        np.ascontiguousarray(terms),
        trials.included,
        np.empty(4 * sizes.shape[1]),
        fit,
    )
    return fit
