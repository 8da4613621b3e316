"""Replicates in, the performance of each cell's estimators out.

The measures and their Monte Carlo errors are those of Morris, White and Crowther (2019).
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import product

import numpy as np

from carsurv.inference.result import Failure
from carsurv.inference.statistic import Estimate
from carsurv.inference.stopping import Level
from carsurv.numerics.arrays import Floats, Integers
from carsurv.simulation.asymptotics import sample_n
from carsurv.simulation.courses import at_end
from carsurv.simulation.engine import Replicates
from carsurv.simulation.means import Mean, with_errors
from carsurv.simulation.summary import Row, failures_text, place_of
from carsurv.simulation.truths import Truths, truth_samples
from carsurv.study.grid import cells
from carsurv.study.model import StudyFile


class _Performance:
    """One estimator in one cell, in memory that does not grow with the replicates."""

    def __init__(self, truth: float, truth_error: float) -> None:
        self._truth, self._truth_error = truth, truth_error
        self._outcomes = np.zeros(len(Failure), np.int64)
        self._means = [Mean() for _ in range(5)]

    def add(self, failure: Integers, estimates: Mapping[str, Floats]) -> None:
        # A log-rank test stands where the hazard ratio is 0 or infinite; its estimate does not.
        is_lost = (failure == Failure.NONE) & ~np.isfinite(estimates["estimate"])
        failure = np.where(is_lost, Failure.INFINITE_EFFECT, failure)
        self._outcomes += np.bincount(failure, minlength=len(Failure))
        estimate, se, lower, upper = (
            estimates[key][failure == Failure.NONE] for key in Estimate._fields
        )
        covered = (lower <= self._truth) & (self._truth <= upper)
        terms = estimate, estimate**2, se**2, se**4, covered * 1.0
        for mean, values in zip(self._means, terms, strict=True):
            mean.add(values)

    def measures(self) -> Row:
        mean, square, model, model_square, coverage = (each.value for each in self._means)
        runs, failed = int(self._outcomes[0]), int(self._outcomes[1:].sum())
        count = runs if runs > 1 else math.nan
        spread = math.sqrt(max(square - mean**2, 0) * count / (count - 1))
        coverage = math.nan if math.isnan(self._truth) else coverage
        pairs = {
            "truth": (self._truth, self._truth_error),
            "mean": (mean, spread / count**0.5),
            "bias": (mean - self._truth, math.hypot(spread / count**0.5, self._truth_error)),
            "empirical_se": (spread, spread / math.sqrt(2 * (count - 1))),
            "model_se": (model**0.5, (max(model_square / model - model, 0) / 4 / count) ** 0.5),
            "coverage": (coverage, math.sqrt(coverage * (1 - coverage) / count)),
        }
        counts = {"replicates": runs + failed, "failed": failed}
        return with_errors(pairs) | counts | {"failures": failures_text(self._outcomes)}


def _where_it_ends(batch: Replicates, test: str, level: Level, arm: int) -> dict[str, Floats]:
    """The estimates that the trials would report, with no allowance for their looks."""
    looks = [look.results[test].estimates for look in batch.comparisons[arm - 1].looks]
    return {key: at_end(batch, test, level, [each[key] for each in looks], arm) for key in looks[0]}


def estimate_rows(
    file: StudyFile, study: str, batches: Iterable[Replicates], truths: Mapping[str, Truths]
) -> list[Row]:
    """`truths` are by the keys of the study's `truth_samples`."""
    samples = defaultdict(list)
    for each in truth_samples(file, study):
        samples[each.scenario.key, each.n].append(each)
    tallies, rows = {}, {}
    for cell in cells(file, study):
        of_cell = samples[cell.scenario.key, sample_n(cell.scenario, cell.n)]
        for (name, test), arm in product(cell.tests.items(), range(1, cell.design.arms)):
            if test.estimates:
                sample = next(each for each in of_cell if each.has(test))
                estimand = test.statistic.estimand
                estimand = "log hazard ratio" if estimand == "hazard ratio" else estimand
                key = cell.coordinates, name, arm
                rows[key] = place_of(file, study, cell, name, arm), {"estimand": estimand}
                tallies[key] = _Performance(*sample.effect(truths[sample.key], cell, test, arm))
    for batch in batches:
        for comparison, name in product(batch.comparisons, batch.results):
            if (result := comparison.results[name]).estimates:
                estimates = _where_it_ends(batch, name, file.levels(study)[0], comparison.arm)
                tallies[batch.cell.coordinates, name, comparison.arm].add(result.failure, estimates)
    return [place | tallies[key].measures() | estimand for key, (place, estimand) in rows.items()]
