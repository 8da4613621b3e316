"""Each cell's rejection rates, and the paired differences in power between them."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from carsurv.decisions.family import Family
from carsurv.decisions.hypotheses import ALL, ANY
from carsurv.decisions.stopping import Level
from carsurv.inference.result import Failure
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.means import Mean
from carsurv.simulation.engine import Replicates
from carsurv.simulation.study.grid import COORDINATES, Cell, cells
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.summaries.rows import FailureCounts, Measures, Row

DIFFERENCE_COLUMNS = (
    *("study", *COORDINATES, "test", "versus_design", "versus_test", "alpha", "alternative"),
    *("replicates", "failed", "difference", "mcse"),
)


class RateColumns(NamedTuple):
    """One kind of rate in a summary."""

    rate: str
    mcse: str

    def filled(self, rate: float, mcse: float) -> Row:
        return {self.rate: rate, self.mcse: mcse}

    def of(self, row: Any) -> tuple[float, float]:
        return getattr(row, self.rate), getattr(row, self.mcse)


RATE = RateColumns("rate", "mcse")
WITHOUT_FUTILITY = RateColumns("rate_without_futility", "rate_without_futility_mcse")
SIZE_ADJUSTED = RateColumns("size_adjusted_rate", "size_adjusted_rate_mcse")
_Key = tuple[tuple[Any, ...], str]
"""A cell's coordinates, and one of its tests."""


def ends_of(batch: Replicates, family: Family, level: Level) -> list[Floats]:
    """Each trial's events and duration. With interim looks, one that has failed has no end."""
    has_end = (family.failure == Failure.NONE) | (not batch.interim)
    by_look = [look.events for look in batch.looks], [look.duration for look in batch.looks]
    return [np.where(has_end, family.at_end(level, values), np.nan) for values in by_look]


class Rates:
    """One cell's counts, in memory that does not grow with the replicates."""

    def __init__(self, cell: Cell, levels: list[Level], has_futility: bool = False) -> None:
        """With `has_futility`, it also counts the rejections that ignoring the rule would give."""
        self._obeying = [True, False] if has_futility else [True]
        self.cell, self._levels, self._aims = cell, levels, [*cell.hypotheses, ANY, ALL]
        self._failures: dict[str, FailureCounts] = defaultdict(FailureCounts)
        self._rejections: dict[tuple[str, Level, bool], Any] = defaultdict(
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
                for obeys in self._obeying:
                    decided = family if obeys else replace(family, obeys_futility=False)
                    rejected = decided.rejected(level)
                    together = rejected.any(axis=1).sum(), rejected.all(axis=1).sum()
                    self._rejections[test, level, obeys] += [*rejected.sum(axis=0), *together]
                if self._end_key(test, level) == (test, level):
                    ends = ends_of(batch, family, level)
                    for mean, values in zip(self._ends[test, level], ends, strict=True):
                        mean.add(values)

    def rate(self, test: str, level: Level, aim: str = ANY) -> Row:
        """Of one hypothesis, or of any or all."""
        usable, failed = self._failures[test].usable, self._failures[test].failed
        counts = [self._rejections[test, level, o][self._aims.index(aim)] for o in self._obeying]
        rates: Row = {}
        for rejected, columns in zip(counts, (RATE, WITHOUT_FUTILITY), strict=False):
            rate = int(rejected) / usable if usable else math.nan
            rates |= columns.filled(rate, math.sqrt(rate * (1 - rate) / max(usable, 1)))
        return {
            "replicates": usable + failed,
            "failed": failed,
            "rejections": int(counts[0]),
            **rates,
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
        arms = {name: hypothesis.arm for name, hypothesis in self.cell.hypotheses.items()}
        for test, level, name in product(self.cell.tests, self._levels, arms):
            yield self._place(test) | {"arm": arms[name]} | self.rate(test, level, name)

    def hypothesis_rows(self) -> Iterator[Row]:
        for test, level, aim in product(self.cell.tests, self._levels, self._aims):
            yield self._place(test) | {"hypothesis": aim} | self.rate(test, level, aim)


def _rejections_at_size(pvalues: Floats, null: Floats, size: float) -> Floats:
    """Each replicate's, by the critical value that rejects this share of the sorted `null`.

    A p-value that equals the critical one is rejected in part, so that ties leave the size exact.
    """
    critical = null[max(math.ceil(size * len(null) - 1e-9), 1) - 1]
    below, up_to = np.searchsorted(null, critical), np.searchsorted(null, critical, side="right")
    part = (size * len(null) - below) / (up_to - below)
    return np.where(np.isnan(pvalues), np.nan, (pvalues < critical) + part * (pvalues == critical))


def size_adjusted(pvalues: Floats, null: Floats, alpha: float) -> tuple[float, float]:
    """The power and its standard error, from paired replicates. One that failed is NaN.

    The error includes the critical value's, by the slope of the power against the size.
    """
    in_order, runs = np.sort(null[~np.isnan(null)]), np.count_nonzero(~np.isnan(pvalues))
    if not (len(in_order) and runs):
        return math.nan, math.nan
    reach = min(alpha / 2, 2 * math.sqrt(alpha * (1 - alpha) / len(in_order)))
    low, own, high = (_rejections_at_size(pvalues, in_order, alpha + k * reach) for k in (-1, 0, 1))
    power, slope = float(np.nanmean(own)), np.nanmean(high - low) / (2 * reach)
    of_size = (_rejections_at_size(null, in_order, alpha) - alpha) / len(in_order)
    influence = np.nan_to_num((own - power) / runs) - slope * np.nan_to_num(of_size)
    return power, round(math.sqrt(influence @ influence), 12)


class SizeAdjustedRates:
    """Each test's power if its critical value were that of its own trials at θ = 0."""

    def __init__(self, file: StudyFile, study: str) -> None:
        self._sides = {side for side, _ in file.levels(study)}
        self._pvalues: dict[tuple[Any, ...], Floats] = defaultdict(
            lambda: np.full(file.studies[study].replicates, np.nan)
        )

    def add(self, batch: Replicates, families: Mapping[str, Family]) -> None:
        for (test, family), side in product(families.items(), self._sides):
            least = np.where(family.failure, np.nan, family.adjusted(side).min(axis=1))
            self._pvalues[*batch.cell.coordinates, test, side][batch.numbers] = least

    def columns(self, row: Row) -> Row:
        *place, theta, test, side = (row[key] for key in (*COORDINATES, "test", "alternative"))
        own, null = (self._pvalues[*place, effect, test, side] for effect in (theta, 0))
        return SIZE_ADJUSTED.filled(*size_adjusted(own, null, row["alpha"]))


def _as_bits(numbers: Integers, chosen: Flags) -> int:
    """A set of replicates, as the bits of one integer."""
    first = int(numbers.min())
    flags = np.zeros(numbers.max() - first + 1, np.bool_)
    flags[numbers[chosen] - first] = True
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little") << first


class Differences:
    """Each test's power less that of the study's first test, and of its first design.

    The two of a pair see the same patients. With b of the m replicates rejected only by the one and
    c only by the other, the difference is d = (b − c) / m, and its variance ((b + c) / m − d²) / m.
    A replicate in which either failed is counted apart. A set of replicates is kept as a bit for
    each.
    """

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
