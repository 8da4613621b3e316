"""Covariances between statistics, and moments within groups.

Each sum runs along one trial's patients, so no result depends on the rest of the batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from carsurv.inference.trials import Model, Trials
from carsurv.numerics.arrays import Codes, Flags, Floats, Integers
from carsurv.numerics.compiler import inline, kernel
from carsurv.numerics.rows import take_in_rows
from carsurv.randomization.design import Strata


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


@kernel
def _fill_sizes(included: Flags, groups: Codes, sizes: Integers) -> None:
    for r in range(len(groups)):
        for i in range(groups.shape[1]):
            sizes[r, groups[r, i]] += included[r, i]


@inline
def centre(values: Floats, groups: Codes, sizes: Integers, sums: Floats, centred: Floats) -> None:
    """One trial's. `sums` has four places for each group, so that additions need not wait."""
    sums[:] = 0.0
    for i in range(len(values)):
        sums[np.uint64(4 * groups[i] + (i & 3))] += values[i]
    for g in range(len(sizes)):
        total = sums[4 * g] + sums[4 * g + 1] + sums[4 * g + 2] + sums[4 * g + 3]
        sums[g] = total / sizes[g] if sizes[g] else 0.0
    for i in range(len(values)):
        centred[i] = values[i] - sums[groups[i]]


@kernel
def _centre_rows(values: Floats, groups: Codes, sizes: Integers, sums: Floats) -> None:
    for r in range(len(values)):
        centre(values[r], groups[r], sizes[r], sums, values[r])


@dataclass(frozen=True)
class Groups:
    """A division of the patients who are in the analysis. The arrays are (trials, patients)."""

    codes: Codes
    size: int
    """The number of groups."""
    included: Flags

    def by_arm(self, treated: Flags) -> "Groups":
        """Each group split in two: the controls get the even number, the treated the odd."""
        return Groups(2 * self.codes + treated, 2 * self.size, self.included)

    def moments(self, values: Floats) -> Moments:
        return group_moments(values, self.included, self.codes, self.size)

    @cached_property
    def patients(self) -> Integers:
        """(trials, groups)."""
        sizes = np.zeros((len(self.codes), self.size), np.int64)
        _fill_sizes(self.included, self.codes, sizes)
        return sizes

    def of_patients(self, by_group: NDArray[Any]) -> NDArray[Any]:
        """Each patient's entry of a (trials, groups) table."""
        return take_in_rows(by_group, self.codes)

    def centred(self, values: Floats) -> Floats:
        """Values less their group's mean; 0 outside the analysis."""
        centred = np.where(self.included, values, 0.0)
        _centre_rows(centred, self.codes, self.patients, np.empty(4 * self.size))
        return np.multiply(centred, self.included, out=centred)


def residual_moments(trials: Trials, model: Model, strata: Strata) -> Moments:
    """n_z, m_z and s²_z: the moments of the martingale residuals in each stratum."""
    return trials.once(
        ("moments", model, id(strata)),
        lambda: group_moments(trials.residuals(model), trials.included, strata.codes, strata.count),
    )


def total(terms: Floats) -> Floats:
    """Sum over strata in order, so that a batch's empty strata cannot change the rounding."""
    return np.cumsum(terms, axis=-1)[..., -1]
