"""Covariances between several statistics of each trial, as (trials, statistics, statistics)."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from carsurv.numerics.arrays import Floats


def dot(x: Floats, y: Floats) -> Floats:
    """(trials,), from two (trials, patients) arrays."""
    return np.einsum("ti,ti->t", x, y)


def products(rows: Sequence[Floats]) -> Floats:
    """Σ x x' along the last axis, for each statistic's (trials, terms) array."""
    sums = np.empty((len(rows[0]), len(rows), len(rows)))
    for j, k in combinations_with_replacement(range(len(rows)), 2):
        sums[:, j, k] = sums[:, k, j] = dot(rows[j], rows[k])
    return sums


def independent_increments(information: Sequence[Floats] | Floats) -> Floats:
    """From each look's (trials,) information. Two looks share that of the one with less."""
    by_trial = np.transpose(information)
    return np.minimum(by_trial[:, :, None], by_trial[:, None, :])


def unit_diagonal(covariance: Floats) -> Floats:
    spread = np.sqrt(np.einsum("tjj->tj", covariance))
    return covariance / spread[:, :, None] / spread[:, None, :]
