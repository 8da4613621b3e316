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
def _fill_moments(
    values: Floats, included: Flags, groups: Codes, count: Floats, mean: Floats, squares: Floats
) -> None:
    for r in range(len(values)):
        for i in range(values.shape[1]):
            if included[r, i]:
                count[r, groups[r, i]] += 1
                mean[r, groups[r, i]] += values[r, i]
        for g in range(count.shape[1]):
            mean[r, g] /= count[r, g] if count[r, g] > 0 else 1
        for i in range(values.shape[1]):
            if included[r, i]:
                deviation = values[r, i] - mean[r, groups[r, i]]
                squares[r, groups[r, i]] += deviation * deviation


def group_moments(values: Floats, included: Flags, groups: Codes, size: int) -> Moments:
    """The moments of the `included` (trials, patients) values, in groups numbered below `size`."""
    count, mean, squares = np.zeros((3, len(values), size))
    _fill_moments(values, included, groups, count, mean, squares)
    return Moments(count, mean, squares / np.maximum(count - 1, 1))


def residual_moments(trials: Trials, model: Model, strata: Strata) -> Moments:
    """n_z, m_z and s²_z: the moments of the martingale residuals in each stratum."""
    return trials.once(
        ("moments", model, id(strata)),
        lambda: group_moments(trials.residuals(model), trials.included, strata.codes, strata.count),
    )


def total(terms: Floats) -> Floats:
    """Sum over strata in order, so that a batch's empty strata cannot change the rounding."""
    return np.cumsum(terms, axis=-1)[..., -1]
