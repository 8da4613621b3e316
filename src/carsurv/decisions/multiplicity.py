"""The named procedures for several hypotheses, and Dunnett's, which alone is not a graph."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from carsurv.inference.result import Alternative, sides_of
from carsurv.numerics.arrays import Floats

Multiplicity: TypeAlias = Literal["holm", "bonferroni", "dunnett", "fixed_sequence", "none"]
PROCEDURES = {
    "holm": "Holm's procedure",
    "bonferroni": "alpha split equally (Bonferroni)",
    "dunnett": "Dunnett's step-down procedure",
    "fixed_sequence": "a fixed sequence",
    "none": "no allowance for multiplicity",
}
# For the trapezoidal rule over the control's standardized error.
_STEP = 0.125
_GRID = np.arange(-10, 10 + _STEP, _STEP)


def why_not_with_looks(method: Multiplicity) -> str | None:
    if method != "dunnett":
        return None
    return (
        "dunnett cannot be used with interim analyses, where each comparison spends a share of "
        "alpha of its own; use holm, or bonferroni, which is the default there"
    )


def _any_as_extreme(pvalues: Floats, shares: Sequence[float], side: Alternative) -> Floats:
    """For each comparison, the chance that it or any with a larger p-value is as extreme.

    Z_a = λ_a X + √(1 − λ_a²) Y_a, with X the control's error and λ_a² = share_a / (share_a +
    share_0). Given X the comparisons are independent (Dunnett, 1955).
    """
    sides = sides_of(side)
    # (trials, comparisons, comparisons): whether the second is still in play at the first's step.
    remains = pvalues[:, None, :] >= pvalues[:, :, None]
    z = -ndtri(np.clip(pvalues, 1e-300, 1 - 1e-16) / sides)[..., None]
    # At each X of the grid, the log of the chance that none of those that remain passes z.
    log_within = np.zeros((*pvalues.shape, len(_GRID)))
    for share in sorted(set(shares[1:])):
        arms = (remains & np.equal(shares[1:], share)).sum(axis=2, keepdims=True)
        loading, spread = np.sqrt(np.array([share, shares[0]]) / (share + shares[0]))
        if sides == 1:
            log_within += arms * log_ndtr((z - loading * _GRID) / spread)
        else:
            beyond = ndtr((loading * _GRID - z) / spread) + ndtr((-loading * _GRID - z) / spread)
            log_within += arms * np.log1p(-np.minimum(beyond, 1 - 1e-16))
    weights = _STEP * np.exp(-(_GRID**2) / 2) / np.sqrt(2 * np.pi)
    chances = (-np.expm1(log_within) * weights).sum(axis=2)
    bonferroni = pvalues * remains.sum(axis=2)
    # Past z = 7 the grid is too short. Two comparisons are hardly ever that extreme together, so
    # Bonferroni's bound is nearly exact there.
    return np.where(z[..., 0] > 7, bonferroni, np.clip(chances, pvalues, bonferroni))


def dunnett_pvalues(pvalues: Floats, shares: Sequence[float], side: Alternative) -> Floats:
    """(trials, comparisons), as `pvalues` is. The arms' `shares` have the control's first.

    No comparison is rejected before all those with smaller p-values are.
    """
    pieces = np.array_split(pvalues, 1 + len(pvalues) // 256)  # Each takes memory for the grid.
    steps = np.concatenate([_any_as_extreme(each, shares, side) for each in pieces])
    is_earlier = pvalues[:, None, :] <= pvalues[:, :, None]
    return np.minimum(np.where(is_earlier, steps[:, None, :], 0).max(axis=2), 1)
