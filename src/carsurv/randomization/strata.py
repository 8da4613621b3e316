"""Stratification factors, coded as the integers that the kernels index with."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from carsurv.numerics.arrays import Codes, Floats, Integers

# Up to this many possible strata, keeping the empty ones is cheaper than sorting to find them.
_FEW = 1024


def _levels(values: NDArray[Any]) -> tuple[Codes, Floats]:
    """`level_codes`, with the value of each number."""
    lowest, highest = values.min(), values.max()
    if np.isfinite(lowest) and highest - lowest < _FEW:
        offsets = values - lowest
        codes = offsets.astype(np.uint32)
        if (codes == offsets).all():
            return codes, lowest + np.arange(int(highest - lowest) + 1.0)
    levels, inverse = np.unique(values, return_inverse=True)
    return inverse.reshape(values.shape).astype(np.uint32), levels


def level_codes(values: NDArray[Any]) -> tuple[Codes, int]:
    """Number the distinct values in rising order. Some numbers may go unused."""
    codes, levels = _levels(values)
    return codes, len(levels)


def indicators(values: NDArray[Any]) -> list[Floats]:
    """A column for each level but the lowest, counting only the levels in each trial.

    Trials with fewer levels get columns of zeros, which change no bit of a fit.
    """
    codes, count = level_codes(values)
    if count == 2:  # The usual factor needs no ranking.
        return [(codes > codes.min(axis=1, keepdims=True)) * 1.0]
    cells = codes + count * np.arange(len(values))[:, None]
    present = np.bincount(cells.ravel(), minlength=count * len(values)).reshape(-1, count) > 0
    ranks = present.cumsum(axis=1).take(cells)
    return [(ranks == rank) * 1.0 for rank in range(2, ranks.max() + 1)]


@dataclass(frozen=True)
class Strata:
    """Each patient's stratum, and each stratum's level of every factor."""

    codes: Codes
    """(trials, patients) in arrival order."""
    levels: Codes
    """(strata, factors). No two factors share a number, so a level names one margin."""
    values: Floats
    """(margins,): the factor's value there. Unlike the numbers, they do not depend on the batch."""

    @classmethod
    def from_factors(cls, factors: Sequence[NDArray[Any]], shape: tuple[int, int]) -> "Strata":
        """Cross numeric factors, each of shape (trials, patients). None gives one stratum."""
        codes = np.zeros(shape, np.uint32)
        levels = np.zeros((1, 0), np.uint32)
        values = np.zeros(0)
        for factor in factors:
            level, own_values = _levels(factor)
            count, margins = len(own_values), len(values)
            if len(levels) * count <= _FEW:
                crossed = np.arange(len(levels) * count)
                codes = codes * np.uint32(count) + level
            else:
                crossed, inverse = np.unique(codes * np.int64(count) + level, return_inverse=True)
                codes = inverse.reshape(shape).astype(np.uint32)
            levels = np.column_stack([levels[crossed // count], margins + crossed % count])
            values = np.concatenate([values, own_values])
        return cls(codes, np.ascontiguousarray(levels, np.uint32), values)

    @property
    def count(self) -> int:
        return len(self.levels)

    @cached_property
    def margins(self) -> list[Codes]:
        """For each factor, each patient's level of it, as in `levels`."""
        return [codes.take(self.codes) for codes in self.levels.T]

    def of_trial(self, trial: int, patients: Integers) -> "Strata":
        """The strata of some patients of one trial, never more of them than those patients."""
        codes = self.codes[trial].take(patients)[None]
        if self.count <= codes.size:
            return Strata(codes, self.levels, self.values)
        present, inverse = np.unique(codes, return_inverse=True)
        codes = inverse.reshape(codes.shape).astype(np.uint32)
        return Strata(codes, self.levels[present], self.values)
