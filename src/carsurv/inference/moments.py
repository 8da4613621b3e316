"""Counts, means and variances within groups."""

from typing import NamedTuple

import numpy as np

from carsurv.inference.trials import Model, Trials
from carsurv.numerics.arrays import Codes, Flags, Floats
from carsurv.numerics.compiler import kernel
from carsurv.randomization.strata import Strata


class Moments(NamedTuple):
    """Each is (trials, groups)."""

    size: Floats
    mean: Floats
    variance: Floats
    """The sample variance; 0 for fewer than two."""


@kernel
def group_moments(values: Floats, included: Flags, groups: Codes, size: int) -> Moments:
    """The moments of the `included` (trials, patients) values, in groups numbered below `size`."""
    trials, n = values.shape
    count, mean = np.zeros((trials, size)), np.zeros((trials, size))
    variance = np.zeros((trials, size))
    for r in range(trials):
        for i in range(n):
            if included[r, i]:
                count[r, groups[r, i]] += 1
                mean[r, groups[r, i]] += values[r, i]
        for g in range(size):
            mean[r, g] /= max(count[r, g], 1)
        for i in range(n):
            if included[r, i]:
                variance[r, groups[r, i]] += (values[r, i] - mean[r, groups[r, i]]) ** 2
        for g in range(size):
            variance[r, g] /= max(count[r, g] - 1, 1)
    return Moments(count, mean, variance)


def residual_moments(trials: Trials, model: Model, strata: Strata) -> Moments:
    """n_z, m_z and s²_z: the moments of the martingale residuals in each stratum."""
    return trials.once(
        ("moments", model, id(strata)),
        lambda: group_moments(
            trials.fit(model).residuals, trials.included, strata.codes, strata.count
        ),
    )


def total(terms: Floats) -> Floats:
    """Sum over strata in order, so that a batch's empty strata cannot change the rounding."""
    return np.cumsum(terms, axis=-1)[..., -1]
