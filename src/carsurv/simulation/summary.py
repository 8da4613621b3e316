"""Replicates in, a row of rejection rates for each cell and test out."""

import csv
import io
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from carsurv.common.settings import number_text
from carsurv.inference.result import FAILURE_NAMES, Alternative, Failure
from carsurv.numerics.arrays import Floats, Integers
from carsurv.simulation.engine import Replicates, simulate
from carsurv.simulation.jobs import group_cells
from carsurv.study.cells import COORDINATES, Cell
from carsurv.study.grid import cells
from carsurv.study.loading import choose, load_study_file
from carsurv.study.model import StudyFile

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]
_TEXT_COLUMNS = (
    *("study", "case", "parameters", "design", "test", "alternative", "failures"),
    *("estimand", "versus_design", "versus_test"),
)


class Mean:
    """A running mean whose sum carries its rounding error, so that order cannot change it."""

    def __init__(self) -> None:
        self._count, self._total, self._error = 0, 0.0, 0.0

    def add(self, values: Floats) -> None:
        terms = [*values[np.isfinite(values)].tolist(), self._total, self._error]
        self._count += len(terms) - 2
        self._total = math.fsum(terms)
        self._error = math.fsum([*terms, -self._total])

    @property
    def value(self) -> float:
        return self._total / self._count if self._count else math.nan


def failures_text(counts: Integers) -> str:
    """From the replicates by failure code: `no_events=3;one_arm=1`."""
    return ";".join(f"{FAILURE_NAMES[why]}={counts[why]}" for why in Failure if why and counts[why])


class Tally:
    """One cell's counts, in memory that does not grow with the replicates."""

    def __init__(self, cell: Cell, levels: list[tuple[Alternative, float]]) -> None:
        self._cell, self._levels = cell, levels
        self._outcomes: dict[str, Any] = defaultdict(lambda: np.zeros(len(Failure), np.int64))
        self._rejections: dict[tuple[str, Alternative, float], int] = defaultdict(int)
        self._events, self._duration = Mean(), Mean()

    def add(self, batch: Replicates) -> None:
        # A replicate's tests may come in separate batches, and its events must count once.
        if next(iter(self._cell.tests)) in batch.results:
            self._events.add(batch.events)
            self._duration.add(batch.duration)
        for test, result in batch.results.items():
            self._outcomes[test] += np.bincount(result.failure, minlength=len(Failure))
            for side, alpha in self._levels:
                self._rejections[test, side, alpha] += int((result.pvalue(side) <= alpha).sum())

    def rows(self) -> Iterator[Row]:
        for test in self._cell.tests:
            usable, *failed = self._outcomes[test].tolist()
            for side, alpha in self._levels:
                rejections = self._rejections[test, side, alpha]
                rate = rejections / usable if usable else math.nan
                yield dict(zip(COORDINATES, self._cell.coordinates, strict=True)) | {
                    "test": test,
                    "replicates": usable + sum(failed),
                    "failed": sum(failed),
                    "rejections": rejections,
                    "rate": rate,
                    "mcse": math.sqrt(rate * (1 - rate) / max(usable, 1)),
                    "alpha": alpha,
                    "alternative": side,
                    "mean_events": self._events.value,
                    "mean_duration": self._duration.value,
                    "failures": failures_text(self._outcomes[test]),
                }


def summarize(file: StudyFile, study: str, batches: Iterable[Replicates]) -> list[Row]:
    tallies = {cell.coordinates: Tally(cell, file.levels(study)) for cell in cells(file, study)}
    for batch in batches:
        tallies[batch.cell.coordinates].add(batch)
    return [{"study": study} | row for tally in tallies.values() for row in tally.rows()]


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
    settings = file.studies[study]
    for piece in group_cells((cell, 0, settings.replicates) for cell in cells(file, study)):
        yield from simulate(piece.cells, file.seed, settings.resamples, piece.start, piece.stop)


def run_study(path: str | PathLike[str], *, study: str | None = None) -> "pd.DataFrame":
    """Run a study file in this process, on one core, and write nothing.

    Parameters
    ----------
    path
        The study file.
    study
        The name of one of its studies. By default all are run.

    Returns
    -------
    pandas.DataFrame
        The rows that the workflow writes to ``summary.csv``, with the same numbers.
    """
    file = load_study_file(path)
    names = list(file.studies)
    rows = []
    for name in names if study is None and names else [choose("study", study, names)]:
        rows += summarize(file, name, simulate_study(file, name))
    return read_summary(io.StringIO(csv_text(rows)))
