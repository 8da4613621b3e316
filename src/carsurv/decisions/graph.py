"""A graph along which rejected hypotheses pass their alpha on (Bretz and others, 2009).

A set of rejected hypotheses is an integer, with bit h for hypothesis h.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from carsurv.numerics.arrays import Floats, Integers

# Two ways to one weight differ by rounding error, which must not decide a p-value at its level.
_DIGITS = 12


class Graph(NamedTuple):
    weights: tuple[float, ...]
    """Each hypothesis's share of alpha at the start."""
    passes: tuple[tuple[float, ...], ...]
    """The share of its alpha that the hypothesis of each row passes to that of each column."""

    def weights_after(self, rejected: Integers) -> Floats:
        """(trials, hypotheses), from each trial's set. The order of the rejections is no matter."""
        sets, position = np.unique(rejected, return_inverse=True)
        return np.array([_after(self, each)[0] for each in sets.tolist()])[position]

    def weights_of(self, hypothesis: int) -> list[float]:
        """Every weight above 0 that it may come to hold, in rising order."""
        found = {round(_after(self, each)[0][hypothesis], _DIGITS) for each in _reachable(self)}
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
        held = ((each, np.flatnonzero(_after(graph, each)[0]).tolist()) for each in newest)
        newest = {each | 1 << h for each, holding in held for h in holding}
        found |= newest
    return found
