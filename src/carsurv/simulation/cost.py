"""A rough model of a simulation's time and memory. It sizes jobs and changes no result."""

import math
from collections.abc import Sequence

from carsurv.inference.variance import Resampled
from carsurv.simulation.engine import batch_size
from carsurv.study.cells import Cell


def _model_size(cell: Cell) -> int:
    """A factor's levels are not known before it is drawn; take three."""
    return sum(2 if term.is_factor else 1 for term in cell.scenario.case.working_model)


def seconds_for(cells: Sequence[Cell], resamples: int, replicates: int) -> float:
    """The time on one core for cells with one scenario and one n."""
    case, n, p = cells[0].scenario.case, cells[0].n, _model_size(cells[0])
    fit = 1 + p * (0.7 + p / 10)
    # At θ = 0 the designs usually share their outcomes, and so their fits.
    shared = max(1, sum(cell.theta == 0 for cell in cells))
    nanoseconds = 20.0 * (1 + len(case.covariates))
    calls = 0
    for cell in cells:
        share = 1 / shared if cell.theta == 0 else 1
        tests = cell.tests.values()
        nanoseconds += share * (40 + 15 * fit) + sum(t.statistic.nanoseconds for t in tests)
        nanoseconds += 150 * sum(test.estimates for test in tests)
        design = 1.5 if cell.design.allocation == 0.5 else 4.0
        resampled = [test.variance for test in tests if isinstance(test.variance, Resampled)]
        resampled = [each for each in resampled if each.resamples_under(cell.design)]
        own = (t.variance.own_nanoseconds(t.statistic) for t in tests if t.variance in resampled)
        nanoseconds += resamples * sum(own)
        for variance in {each.resampler: each for each in resampled}.values():
            nanoseconds += resamples * (share * variance.nanoseconds(fit) + design)
        calls += 3 + len(tests)
    batches = math.ceil(replicates / batch_size(n, resamples))
    return replicates * n * nanoseconds * 1e-9 + batches * calls * 4e-5


def megabytes_for(cells: Sequence[Cell]) -> int:
    """An upper bound on a worker's memory. It does not depend on the replicates."""
    covariates, p = len(cells[0].scenario.case.covariates), _model_size(cells[0])
    return 600 + cells[0].n * (600 + 40 * covariates + 150 * p) // 1_000_000
