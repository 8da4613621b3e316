"""The simulation itself: cells and replicate numbers in, each replicate's statistics out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from carsurv.cases.patients import Outcomes, Patients
from carsurv.inference.comparison import Comparison
from carsurv.inference.result import ALTERNATIVES, Failure, Result
from carsurv.inference.test import Test
from carsurv.inference.testing import run_tests
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.lane_arrays import WIDE
from carsurv.study.cells import Cell

# Large enough to hide Python's overhead, small enough to stay in the processor's cache.
_VALUES_IN_BATCH = 48_000


@dataclass(frozen=True)
class Replicates:
    """Some replicates of one cell. Each array is (replicates,)."""

    cell: Cell
    numbers: Integers
    patients: Integers
    events: Floats
    duration: Floats
    results: dict[str, Result]


def batch_size(n: int, resamples: int = 0) -> int:
    size = max(1, _VALUES_IN_BATCH // max(n, resamples // 4))
    return size if size < len(WIDE) else size - size % len(WIDE)


def _unanalysed(test: Test, failure: Integers) -> Result:
    """A result that holds the data's own failures, to be filled in for the other trials."""
    sides = ALTERNATIVES if test.variance.has_pvalues else ()
    pvalues = {side: np.full(len(failure), np.nan) for side in sides}
    return Result(np.full(len(failure), np.nan), failure.astype(np.int8), pvalues)


def _analyse(
    patients: Patients,
    outcomes: Outcomes,
    cells: list[Cell],
    arms: dict[str, Flags],
    resamples: int,
) -> Iterator[Replicates]:
    """Test the cells that have these outcomes in common."""
    failure = outcomes.failure.copy()
    failure[(failure == Failure.NONE) & (outcomes.enrolled < 2)] = Failure.ONE_ARM
    results = [
        {name: _unanalysed(test, failure) for name, test in cell.tests.items()} for cell in cells
    ]
    usable = failure == Failure.NONE
    # Kernels take trials of one size, and a cut can leave different numbers enrolled.
    for size in np.unique(outcomes.enrolled[usable]):
        rows = np.flatnonzero(usable & (outcomes.enrolled == size))
        trials = patients.trials(outcomes, rows, resamples)
        treated = {name: each[:, :size].take(rows, axis=0) for name, each in arms.items()}
        found = run_tests(
            [(Comparison(trials, c.design, treated[c.design_name]), c.tests) for c in cells]
        )
        for whole, part in zip(results, found, strict=True):
            for test, result in part.items():
                whole[test].statistic[rows] = result.statistic
                whole[test].failure[rows] = result.failure
                for side, pvalue in result.pvalues.items():
                    whole[test].pvalues[side][rows] = pvalue
    observed = outcomes.failure == Failure.NONE
    events = np.where(observed, np.count_nonzero(outcomes.event, axis=1), np.nan)
    duration = np.where(observed, outcomes.duration, np.nan)
    for cell, own in zip(cells, results, strict=True):
        yield Replicates(cell, patients.replicates, outcomes.enrolled, events, duration, own)


def simulate(
    cells: Sequence[Cell], seed: int, resamples: int, start: int, stop: int
) -> Iterator[Replicates]:
    """Simulate replicates `start` to `stop` − 1 of cells with one scenario and one n.

    Designs under which the outcomes come out identical, as at θ = 0, share their fits.
    """
    # After freeing one large block, glibc stops returning each batch's arrays to the system.
    np.empty(30_000_000, np.uint8)
    scenario, n = cells[0].scenario, cells[0].n
    designs = {cell.design_name: cell.design for cell in cells}
    by_theta = sorted(cells, key=lambda cell: cell.theta)
    size = batch_size(n, resamples)
    for first in range(start, stop, size):
        patients = Patients(scenario, seed, n, np.arange(first, min(first + size, stop)))
        arms = {name: patients.assign(design) for name, design in designs.items()}
        for theta, same_theta in groupby(by_theta, key=lambda cell: cell.theta):
            shared: Outcomes | None = None
            sharing: list[Cell] = []
            for cell in same_theta:
                outcomes = patients.observe(theta, arms[cell.design_name])
                if shared is not None and not outcomes.same_as(shared):
                    yield from _analyse(patients, shared, sharing, arms, resamples)
                    sharing = []
                shared = outcomes
                sharing.append(cell)
            yield from _analyse(patients, outcomes, sharing, arms, resamples)
