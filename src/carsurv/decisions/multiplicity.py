"""Procedures for several hypotheses: graphs (Bretz and others, 2009), and Dunnett's, which is none.

Along a graph, rejected hypotheses pass their alpha on. A set of rejected hypotheses is an integer,
with bit h for hypothesis h.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from carsurv.inference.result import Alternative, sides_of
from carsurv.numerics.arrays import Floats, Integers

# Two ways to one weight differ by rounding error, which must not decide a p-value at its level.
_DIGITS = 12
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


class Graph(NamedTuple):
    weights: tuple[float, ...]
    """Each hypothesis's share of alpha at the start."""
    passes: tuple[tuple[float, ...], ...]
    """The share of its alpha that the hypothesis of each row passes to that of each column."""

    def weights_after(self, rejected: Integers) -> Floats:
        """(trials, hypotheses), from each trial's set. The order of the rejections is no matter."""
        sets, position = np.unique(rejected, return_inverse=True)
        return np.array([_after(self, rejected_set)[0] for rejected_set in sets.tolist()])[position]

    def weights_of(self, hypothesis: int) -> list[float]:
        """Every weight above 0 that it may come to hold, in rising order."""
        found = {
            round(_after(self, rejected)[0][hypothesis], _DIGITS) for rejected in _reachable(self)
        }
        return sorted(found - {0})

    def adjusted(self, pvalues: Floats) -> Floats:
        """The least alpha at which each is rejected. Both are (trials, hypotheses)."""
        trials = np.arange(len(pvalues))
        adjusted, rejected = np.ones(pvalues.shape), np.zeros(len(pvalues), np.int64)
        so_far = np.zeros(len(pvalues))
        for _ in self.weights:
            weights = self.weights_after(rejected)
            times = np.round(1 / np.where(weights > 0, weights, 1), _DIGITS)
            needed = np.where(weights > 0, pvalues * times, np.inf)
            first = needed.argmin(axis=1)
            so_far = np.maximum(so_far, needed[trials, first])
            adjusted[trials, first] = np.minimum(adjusted[trials, first], so_far)
            rejected |= 1 << first
        return adjusted


@lru_cache(maxsize=16_384)
def _after(graph: Graph, rejected: int) -> tuple[Floats, Floats]:
    """The weights and the shares that are passed on, among the hypotheses that are left."""
    if not rejected:
        return np.array(graph.weights, float), np.array(graph.passes, float)
    j = rejected.bit_length() - 1
    weights, passes = _after(graph, rejected - (1 << j))
    weights = weights + weights[j] * passes[j]
    kept = (1 - passes[:, j] * passes[j])[:, None]
    passes = (passes + np.outer(passes[:, j], passes[j])) / np.where(kept > 1e-14, kept, np.inf)
    weights[j] = passes[j] = passes[:, j] = 0
    np.fill_diagonal(passes, 0)
    return weights, passes


@lru_cache(maxsize=64)
def _reachable(graph: Graph) -> set[int]:
    """The sets that can come to be rejected."""
    found, newest = {0}, {0}
    while newest:
        held = (
            (rejected, np.flatnonzero(_after(graph, rejected)[0]).tolist()) for rejected in newest
        )
        newest = {rejected | 1 << h for rejected, holding in held for h in holding}
        found |= newest
    return found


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
    steps = np.concatenate([_any_as_extreme(piece, shares, side) for piece in pieces])
    is_earlier = pvalues[:, None, :] <= pvalues[:, :, None]
    return np.minimum(np.where(is_earlier, steps[:, None, :], 0).max(axis=2), 1)
