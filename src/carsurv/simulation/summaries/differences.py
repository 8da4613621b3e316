"""Paired differences in power: each test less the study's first, and each design less its first.

The two of a pair see the same patients. With b of the m replicates rejected only by the one and c
only by the other, the difference is d = (b − c) / m, and its variance ((b + c) / m − d²) / m. A
replicate in which either failed is counted apart.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from carsurv.decisions.family import Family
from carsurv.decisions.stopping import Level
from carsurv.inference.result import Failure
from carsurv.numerics.arrays import Flags, Integers
from carsurv.simulation.engine.batches import Replicates
from carsurv.simulation.summaries.measures import Measures
from carsurv.simulation.summaries.tables import Row
from carsurv.study.cells import COORDINATES
from carsurv.study.grid import cells
from carsurv.study.model import StudyFile

DIFFERENCE_COLUMNS = (
    *("study", *COORDINATES, "test", "versus_design", "versus_test", "alpha", "alternative"),
    *("replicates", "failed", "difference", "mcse"),
)
_Key = tuple[tuple[Any, ...], str]
"""A cell's coordinates, and one of its tests."""


def _as_bits(numbers: Integers, chosen: Flags) -> int:
    """A set of replicates, as the bits of one integer."""
    first = int(numbers.min())
    flags = np.zeros(numbers.max() - first + 1, np.bool_)
    flags[numbers[chosen] - first] = True
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little") << first


class Differences:
    """Which replicates each test rejected, where its rate is a power: a bit for each."""

    def __init__(self, file: StudyFile, study: str, measures: Measures) -> None:
        self._file, self._study, self._levels = file, study, file.levels(study)
        self._measures = measures
        self._usable: dict[_Key, int] = defaultdict(int)
        self._rejected: dict[tuple[_Key, Level], int] = defaultdict(int)

    def add(self, batch: Replicates, families: Mapping[str, Family]) -> None:
        for test, family in families.items():
            if not self._measures.is_power(batch.cell, test, self._levels[0][0]):
                continue
            key = batch.cell.coordinates, test
            self._usable[key] |= _as_bits(batch.numbers, family.failure == Failure.NONE)
            for level in self._levels:
                rejected = family.rejected(level).sum(axis=1) > 0
                self._rejected[key, level] |= _as_bits(batch.numbers, rejected)

    def _difference(self, one: _Key, other: _Key, level: Level) -> Row:
        replicates = self._file.studies[self._study].replicates
        usable = self._usable[one] & self._usable[other]
        runs = usable.bit_count()
        counts = {"replicates": replicates, "failed": replicates - runs}
        if not runs:
            return counts | {"difference": math.nan, "mcse": math.nan}
        first = self._rejected[one, level] & usable
        second = self._rejected[other, level] & usable
        difference = (first.bit_count() - second.bit_count()) / runs
        discordant = (first ^ second).bit_count() / runs
        mcse = math.sqrt((discordant - difference**2) / runs)
        return counts | {"difference": difference, "mcse": mcse}

    def rows(self) -> Iterator[Row]:
        settings = self._file.studies[self._study]
        for cell in cells(self._file, self._study):
            case, parameters, design, n, theta = cell.coordinates
            place = {"study": self._study, **dict(zip(COORDINATES, cell.coordinates, strict=True))}
            for test, level in product(cell.tests, self._levels):
                one = cell.coordinates, test
                references = (design, settings.tests[0]), (settings.designs[0], test)
                for versus_design, versus_test in references:
                    other = (case, parameters, versus_design, n, theta), versus_test
                    if other != one and one in self._usable and other in self._usable:
                        yield {
                            **place,
                            "test": test,
                            "versus_design": versus_design,
                            "versus_test": versus_test,
                            "alpha": level[1],
                            "alternative": level[0],
                            **self._difference(one, other, level),
                        }
