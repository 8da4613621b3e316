"""Replicates in, a row of rejection rates for each cell and test out."""

import csv
import io
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from carsurv.common.settings import number_text
from carsurv.decisions.stopping import Level
from carsurv.inference.result import Failure
from carsurv.numerics.arrays import Integers
from carsurv.numerics.means import Mean
from carsurv.simulation.engine.batches import Replicates, simulate
from carsurv.simulation.engine.jobs import whole_study
from carsurv.simulation.summaries.courses import at_end, failure_of, rejections
from carsurv.simulation.summaries.failure_counts import FailureCounts
from carsurv.study.cells import COORDINATES, Cell
from carsurv.study.grid import cells
from carsurv.study.model import StudyFile

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]
_TEXT_COLUMNS = (
    *("study", "case", "parameters", "design", "test", "alternative", "failures"),
    *("estimand", "versus_design", "versus_test"),
)


def place_of(file: StudyFile, study: str, cell: Cell, test: str, arm: int) -> Row:
    """The first columns of a comparison's row. Only a study with several arms names the arm."""
    place = {"study": study, **dict(zip(COORDINATES, cell.coordinates, strict=True)), "test": test}
    return place | {"arm": arm} if file.arms(study) > 2 else place


class Tally:
    """One cell's counts, in memory that does not grow with the replicates."""

    def __init__(self, cell: Cell, levels: list[Level]) -> None:
        self._cell, self._levels = cell, levels
        self._failures: dict[str, FailureCounts] = defaultdict(FailureCounts)
        self._rejections: dict[tuple[str, Level], Any] = defaultdict(
            lambda: np.zeros(cell.design.arms, np.int64)
        )
        self._ends: dict[tuple[str, Level], list[Mean]] = defaultdict(lambda: [Mean(), Mean()])

    def _end_key(self, test: str, level: Level) -> tuple[str, Level]:
        """With one look, the trial ends at the same point under every test and level."""
        if self._cell.scenario.case.looks > 1:
            return test, level
        return next(iter(self._cell.tests)), self._levels[0]

    def add(self, batch: Replicates) -> None:
        for test in batch.results:
            failure = failure_of(batch, test)
            self._failures[test].add(failure)
            for level in self._levels:
                rejected = rejections(batch, test, level)
                self._rejections[test, level] += [rejected.any(axis=1).sum(), *rejected.sum(axis=0)]
                if self._end_key(test, level) == (test, level):
                    self._add_ends(batch, test, level, failure)

    def _add_ends(self, batch: Replicates, test: str, level: Level, failure: Integers) -> None:
        """With interim looks, a trial that has failed has no end."""
        has_end = (failure == Failure.NONE) | (not batch.interim)
        by_look = [look.events for look in batch.looks], [look.duration for look in batch.looks]
        for mean, values in zip(self._ends[test, level], by_look, strict=True):
            mean.add(at_end(batch, test, level, values)[has_end])

    def _rate(self, test: str, level: Level, arm: int) -> Row:
        """Of one arm's comparison, or with 0 of any."""
        usable, failed = self._failures[test].usable, self._failures[test].failed
        rejected = int(self._rejections[test, level][arm])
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
        return dict(zip(COORDINATES, self._cell.coordinates, strict=True)) | {"test": test}

    def rows(self) -> Iterator[Row]:
        for test, level in product(self._cell.tests, self._levels):
            events, duration = self._ends[self._end_key(test, level)]
            ends = {"mean_events": events.value, "mean_duration": duration.value}
            failures = {"failures": self._failures[test].text}
            yield self._place(test) | self._rate(test, level, 0) | ends | failures

    def comparison_rows(self) -> Iterator[Row]:
        arms = range(1, self._cell.design.arms)
        for test, level, arm in product(self._cell.tests, self._levels, arms):
            yield self._place(test) | {"arm": arm} | self._rate(test, level, arm)


def _tallies(file: StudyFile, study: str, batches: Iterable[Replicates]) -> Iterable[Tally]:
    tallies = {cell.coordinates: Tally(cell, file.levels(study)) for cell in cells(file, study)}
    for batch in batches:
        tallies[batch.cell.coordinates].add(batch)
    return tallies.values()


def comparison_rows(file: StudyFile, study: str, batches: Iterable[Replicates]) -> list[Row]:
    tallies = _tallies(file, study, batches)
    return [{"study": study} | row for tally in tallies for row in tally.comparison_rows()]


def summarize(file: StudyFile, study: str, batches: Iterable[Replicates]) -> list[Row]:
    tallies = _tallies(file, study, batches)
    return [{"study": study} | row for tally in tallies for row in tally.rows()]


def csv_text(rows: list[Row], columns: Iterable[str] = ()) -> str:
    """Rows as CSV, or with none just `columns`. Twelve digits hide bits that processors vary in."""

    def text(value: Any) -> Any:
        if isinstance(value, float):
            return "" if math.isnan(value) else number_text(value)
        return value

    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerows([rows[0] if rows else columns, *(map(text, row.values()) for row in rows)])
    return buffer.getvalue()


def read_summary(source: Any) -> "pd.DataFrame":
    """Read a summary or a file beside it, keeping names such as `NA` and `1` as text."""
    import pandas as pd

    summary = pd.read_csv(
        source,
        dtype=dict.fromkeys(_TEXT_COLUMNS, str) | {"theta": float, "rate": float, "mcse": float},
        keep_default_na=False,
        na_values=[""],
        float_precision="round_trip",
    )
    return summary.fillna({column: "" for column in _TEXT_COLUMNS if column in summary})


def simulate_study(file: StudyFile, study: str) -> Iterator[Replicates]:
    job = whole_study(file, study)
    for its_cells, start, stop in job.pieces:
        yield from simulate(its_cells, job.seed, job.resamples, start, stop)
