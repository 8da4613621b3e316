"""A rough model of a simulation's time and memory. It sizes jobs and changes no result."""

import math
from collections.abc import Sequence
from itertools import product

from carsurv.inference.variance import Resampled
from carsurv.simulation.balance import places_to_try
from carsurv.simulation.engine import batch_size
from carsurv.study.cells import Cell
from carsurv.study.grid import scenarios
from carsurv.study.model import StudyFile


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
    plugins = {cell.design for cell in cells if cell.design.is_plugin}
    nanoseconds += sum(design.nanoseconds(is_rerun=False) for design in plugins)
    calls = 0
    for cell in cells:
        pairs, first_pair = cell.design.arms - 1, cell.design.for_pair(1)
        share = 1 / shared if cell.theta == 0 and pairs == 1 else 1
        tests = cell.tests.values()
        at_each_look = share * (40 + 15 * fit) + sum(t.statistic.nanoseconds for t in tests)
        at_each_look += 150 * sum(test.estimates for test in tests)
        if case.looks > 1:  # The cut, and the hazard ratio that a futility rule may ask for.
            at_each_look += 60
        design = first_pair.nanoseconds(is_rerun=True)
        resampled = [test.variance for test in tests if isinstance(test.variance, Resampled)]
        resampled = [each for each in resampled if each.resamples_under(first_pair)]
        own = (t.variance.own_nanoseconds(t.statistic) for t in tests if t.variance in resampled)
        # A pair keeps the whole trial's width, but only its own patients are resampled.
        resampled_patients = resamples * pairs * 2 / cell.design.arms
        nanoseconds += case.looks * (pairs * at_each_look + resampled_patients * sum(own))
        for variance in {each.resampler: each for each in resampled}.values():
            nanoseconds += resampled_patients * (share * variance.nanoseconds(fit) + design)
        calls += pairs * case.looks * (3 + len(tests))
    batches = math.ceil(replicates / batch_size(n, resamples))
    return replicates * n * nanoseconds * 1e-9 + batches * calls * 4e-5


def megabytes_for(cells: Sequence[Cell]) -> int:
    """An upper bound on a worker's memory. It does not depend on the replicates."""
    covariates, p = len(cells[0].scenario.case.covariates), _model_size(cells[0])
    pairs = sum({cell.design_name: cell.design.arms - 2 for cell in cells}.values()) + 1
    at_each_look = pairs * cells[0].scenario.case.looks * (600 + 150 * p)
    return 600 + cells[0].n * (40 * covariates + at_each_look) // 1_000_000


def seconds_to_decide(cells: Sequence[Cell], replicates: int, levels: int) -> float:
    """The time that a summary spends on the replicates' bounds and adjusted p-values, at most."""
    steps = 0
    for cell in cells:
        pairs, looks = cell.design.arms - 1, cell.scenario.case.looks
        is_integrated = pairs > 1 and cell.multiplicity == "dunnett"
        steps += len(cell.tests) * pairs * ((looks - 1) ** 2 + is_integrated)
    return replicates * levels * steps * 2e-5


def seconds_for_balance(file: StudyFile, study: str) -> float:
    settings, seconds = file.studies[study], 0.0
    for name, n in product(settings.designs, settings.n):
        design = file.designs[name]
        tried = places_to_try(design, n, settings.replicates) if design.can_force else 0
        nanoseconds = design.nanoseconds(is_rerun=False) if design.is_plugin else 5
        seconds += n * (10 + 2 * tried) * nanoseconds * 1e-9 + 1e-4
    return seconds * settings.replicates * len(scenarios(file, study))
