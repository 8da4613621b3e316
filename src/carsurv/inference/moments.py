"""Covariances between statistics, moments within groups, and least squares on the baseline.

Each sum runs along one trial's patients, so no result depends on the rest of the batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from carsurv.common.errors import InputError
from carsurv.inference.trials import Model, Trials
from carsurv.numerics.arrays import Codes, Flags, Floats, Integers
from carsurv.numerics.compiler import kernel
from carsurv.numerics.rows import take_in_rows
from carsurv.randomization.design import Strata, indicators

MOST_FURTHER_LEVELS = 200
# A column with less than this share of its length left, given those before it, is collinear.
_COLLINEAR = 1e-7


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


@kernel
def _fill_centred(
    values: Floats, included: Flags, groups: Codes, sizes: Integers, sums: Floats, centred: Floats
) -> None:
    """`sums` is (groups, 4): a patient's addition need not wait for those of the three before."""
    for r in range(len(values)):
        for i in range(values.shape[1]):
            sums[groups[r, i], i & 3] += values[r, i] if included[r, i] else 0.0
        for g in range(len(sums)):
            total = sums[g, 0] + sums[g, 1] + sums[g, 2] + sums[g, 3]
            sums[g, 0] = total / sizes[r, g] if sizes[r, g] > 0 else 0.0
        for i in range(values.shape[1]):
            centred[r, i] = values[r, i] - sums[groups[r, i], 0] if included[r, i] else 0.0
        for g in range(len(sums)):
            sums[g, 0] = sums[g, 1] = sums[g, 2] = sums[g, 3] = 0.0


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
        sums, centred = np.zeros((self.size, 4)), np.empty(values.shape)
        _fill_centred(values, self.included, self.codes, self.patients, sums, centred)
        return centred


def residual_moments(trials: Trials, model: Model, strata: Strata) -> Moments:
    """n_z, m_z and s²_z: the moments of the martingale residuals in each stratum."""
    return trials.once(
        ("moments", model, id(strata)),
        lambda: group_moments(trials.residuals(model), trials.included, strata.codes, strata.count),
    )


def total(terms: Floats) -> Floats:
    """Sum over strata in order, so that a batch's empty strata cannot change the rounding."""
    return np.cumsum(terms, axis=-1)[..., -1]


@kernel
def _subtract(shares: Floats, direction: Floats, rest: Floats) -> None:
    """Each trial's multiple of a direction. numpy would take three times as long."""
    for r in range(len(rest)):
        for i in range(rest.shape[1]):
            rest[r, i] -= shares[r] * direction[r, i]


class LeastSquares(NamedTuple):
    """Least squares on the design's factors and some terms, in each trial of a batch.

    The factor with the most levels is removed by centring within them, so that hundreds of centres
    cost no more than two. The other columns are made orthonormal one by one.
    """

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
    patients = [Groups(factor, size, trials.included).patients for factor in factors]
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
    for values in (*(column for other in others for column in indicators(other)), *terms):
        column = np.where(trials.included, values, 0.0)
        rest = fit.residuals(column)
        length = np.sqrt(dot(rest, rest))
        is_new = length > _COLLINEAR * np.sqrt(dot(column, column))
        fit.basis.append(rest / np.where(is_new, length, np.inf)[:, None])
        fit.rank[is_new] += 1
    return fit
