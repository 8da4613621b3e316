"""Replicates in, a row of rejection rates for each cell and test out."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from carsurv.decisions.family import Family
from carsurv.decisions.hypotheses import ALL, ANY
from carsurv.decisions.stopping import Level
from carsurv.inference.result import Failure
from carsurv.numerics.arrays import Floats
from carsurv.numerics.means import Mean
from carsurv.simulation.engine.batches import Replicates
from carsurv.simulation.summaries.failure_counts import FailureCounts
from carsurv.simulation.summaries.tables import Row
from carsurv.study.cells import COORDINATES, Cell


def ends_of(batch: Replicates, family: Family, level: Level) -> list[Floats]:
    """Each trial's events and duration. With interim looks, one that has failed has no end."""
    has_end = (family.failure == Failure.NONE) | (not batch.interim)
    by_look = [look.events for look in batch.looks], [look.duration for look in batch.looks]
    return [np.where(has_end, family.at_end(level, values), np.nan) for values in by_look]


class Rates:
    """One cell's counts, in memory that does not grow with the replicates."""

    def __init__(self, cell: Cell, levels: list[Level]) -> None:
        self.cell, self._levels, self._aims = cell, levels, [*cell.hypotheses, ANY, ALL]
        self._failures: dict[str, FailureCounts] = defaultdict(FailureCounts)
        self._rejections: dict[tuple[str, Level], Any] = defaultdict(
            lambda: np.zeros(len(self._aims), np.int64)
        )
        self._ends: dict[tuple[str, Level], list[Mean]] = defaultdict(lambda: [Mean(), Mean()])

    def _end_key(self, test: str, level: Level) -> tuple[str, Level]:
        """With one look, the trial ends at the same point under every test and level."""
        if self.cell.scenario.case.looks > 1:
            return test, level
        return next(iter(self.cell.tests)), self._levels[0]

    def add(self, batch: Replicates, families: Mapping[str, Family]) -> None:
        for test, family in families.items():
            self._failures[test].add(family.failure)
            for level in self._levels:
                rejected = family.rejected(level)
                together = rejected.any(axis=1).sum(), rejected.all(axis=1).sum()
                self._rejections[test, level] += [*rejected.sum(axis=0), *together]
                if self._end_key(test, level) == (test, level):
                    ends = ends_of(batch, family, level)
                    for mean, values in zip(self._ends[test, level], ends, strict=True):
                        mean.add(values)

    def rate(self, test: str, level: Level, aim: str = ANY) -> Row:
        """Of one hypothesis, or of any or all."""
        usable, failed = self._failures[test].usable, self._failures[test].failed
        rejected = int(self._rejections[test, level][self._aims.index(aim)])
        rate = rejected / usable if usable else math.nan
        return {
            "replicates": usable + failed,
            "failed": failed,
            "rejections": rejected,
            "rate": rate,
            "mcse": math.sqrt(rate * (1 - rate) / max(usable, 1)),
            "alpha": level[1],
            "alternative": level[0],
        }

    def _place(self, test: str) -> Row:
        return dict(zip(COORDINATES, self.cell.coordinates, strict=True)) | {"test": test}

    def rows(self) -> Iterator[Row]:
        for test, level in product(self.cell.tests, self._levels):
            events, duration = self._ends[self._end_key(test, level)]
            ends = {"mean_events": events.value, "mean_duration": duration.value}
            failures = {"failures": self._failures[test].text}
            yield self._place(test) | self.rate(test, level) | ends | failures

    def comparison_rows(self) -> Iterator[Row]:
        arms = {name: each.arm for name, each in self.cell.hypotheses.items()}
        for test, level, name in product(self.cell.tests, self._levels, arms):
            yield self._place(test) | {"arm": arms[name]} | self.rate(test, level, name)

    def hypothesis_rows(self) -> Iterator[Row]:
        for test, level, aim in product(self.cell.tests, self._levels, self._aims):
            yield self._place(test) | {"hypothesis": aim} | self.rate(test, level, aim)
