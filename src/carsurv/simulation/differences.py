"""Paired differences in power: each test less the study's first, and each design less its first.

The two of a pair see the same patients. With b of the m replicates rejected only by the one and c
only by the other, the difference is d = (b − c) / m, and its variance ((b + c) / m − d²) / m. A
replicate in which either failed is counted apart.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from carsurv.inference.result import Failure
from carsurv.numerics.arrays import Flags, Integers
from carsurv.simulation.courses import failure_of, rejections
from carsurv.simulation.engine import Replicates
from carsurv.simulation.summary import Row
from carsurv.study.cells import COORDINATES
from carsurv.study.grid import cells
from carsurv.study.model import StudyFile

DIFFERENCE_COLUMNS = (
    *("study", *COORDINATES, "test", "versus_design", "versus_test", "alpha", "alternative"),
    *("replicates", "failed", "difference", "mcse"),
)


def _as_bits(numbers: Integers, chosen: Flags) -> int:
    """A set of replicates, as the bits of one integer."""
    first = int(numbers.min())
    flags = np.zeros(numbers.max() - first + 1, np.bool_)
    flags[numbers[chosen] - first] = True
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little") << first


class Pairs:
    """Which replicates each test rejected, in the cells with an effect: a bit for each."""

    def __init__(self, file: StudyFile, study: str) -> None:
        self._file, self._study, self._levels = file, study, file.levels(study)
        self._usable: dict[Any, int] = defaultdict(int)
        self._rejected: dict[Any, int] = defaultdict(int)

    def noting(self, batch: Replicates) -> Replicates:
        """Take note of a batch on its way to the summary."""
        if batch.cell.theta != 0:
            for test in batch.results:
                key = batch.cell.coordinates, test
                self._usable[key] |= _as_bits(
                    batch.numbers, failure_of(batch, test) == Failure.NONE
                )
                for level in self._levels:
                    rejected = rejections(batch, test, level).max(axis=1)
                    self._rejected[key, level] |= _as_bits(batch.numbers, rejected)
        return batch

    def _difference(self, one: Any, other: Any, level: Any) -> list[float]:
        both, replicates = self._usable[one] & self._usable[other], self._replicates
        first, second = (self._rejected[each, level] & both for each in (one, other))
        if not (runs := both.bit_count()):
            return [replicates, replicates, math.nan, math.nan]
        difference = (first.bit_count() - second.bit_count()) / runs
        variance = ((first ^ second).bit_count() / runs - difference**2) / runs
        return [replicates, replicates - runs, difference, math.sqrt(variance)]

    @property
    def _replicates(self) -> int:
        return self._file.studies[self._study].replicates

    def rows(self) -> Iterator[Row]:
        settings = self._file.studies[self._study]
        for cell in cells(self._file, self._study):
            case, parameters, design, n, theta = cell.coordinates
            for test, level in product(cell.tests, self._levels):
                for versus in ((design, settings.tests[0]), (settings.designs[0], test)):
                    one = cell.coordinates, test
                    other = (case, parameters, versus[0], n, theta), versus[1]
                    if other != one and other in self._usable:
                        place = self._study, *cell.coordinates, test, *versus, *level[::-1]
                        values = *place, *self._difference(one, other, level)
                        yield dict(zip(DIFFERENCE_COLUMNS, values, strict=True))
