"""Replicates in, the performance of each cell's estimators out.

The measures and their Monte Carlo errors are those of Morris, White and Crowther (2019).
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from carsurv.inference.result import Failure, Result
from carsurv.simulation.asymptotics import sample_n
from carsurv.simulation.engine import Replicates
from carsurv.simulation.summary import Mean, Row, failures_text
from carsurv.simulation.truths import Truths, truth_samples
from carsurv.study.cells import COORDINATES
from carsurv.study.grid import cells
from carsurv.study.model import StudyFile


class _Performance:
    """One estimator in one cell, in memory that does not grow with the replicates."""

    def __init__(self, truth: float, truth_error: float) -> None:
        self._truth, self._truth_error = truth, truth_error
        self._outcomes = np.zeros(len(Failure), np.int64)
        self._means = [Mean() for _ in range(5)]

    def add(self, result: Result) -> None:
        # A log-rank test stands where the hazard ratio is 0 or infinite; its estimate does not.
        is_lost = (result.failure == Failure.NONE) & ~np.isfinite(result.estimates["estimate"])
        failure = np.where(is_lost, Failure.INFINITE_EFFECT, result.failure)
        self._outcomes += np.bincount(failure, minlength=len(Failure))
        estimate, se, lower, upper = (
            result.estimates[key][failure == Failure.NONE]
            for key in ("estimate", "se", "lower", "upper")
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
        with_errors = {
            "truth": (self._truth, self._truth_error),
            "mean": (mean, spread / count**0.5),
            "bias": (mean - self._truth, math.hypot(spread / count**0.5, self._truth_error)),
            "empirical_se": (spread, spread / math.sqrt(2 * (count - 1))),
            "model_se": (model**0.5, (max(model_square / model - model, 0) / 4 / count) ** 0.5),
            "coverage": (coverage, math.sqrt(coverage * (1 - coverage) / count)),
        }
        # A Cox fit's last digits differ between processors.
        row: Row = {name: float(f"{pair[0]:.6g}") for name, pair in with_errors.items()}
        row |= {f"{name}_mcse": float(f"{pair[1]:.3g}") for name, pair in with_errors.items()}
        counts = {"replicates": runs + failed, "failed": failed}
        return row | counts | {"failures": failures_text(self._outcomes)}


def estimate_rows(
    file: StudyFile, study: str, batches: Iterable[Replicates], truths: Mapping[str, Truths]
) -> list[Row]:
    """`truths` are by the keys of the study's `truth_samples`."""
    samples = {(each.scenario.key, each.n): each for each in truth_samples(file, study)}
    tallies, rows = {}, {}
    for cell in cells(file, study):
        sample = samples[cell.scenario.key, sample_n(cell.scenario, cell.n)]
        for name, test in cell.tests.items():
            if test.estimates:
                place = dict(zip(COORDINATES, cell.coordinates, strict=True))
                estimand = str(test.statistic.estimand).replace("hazard", "log hazard")
                key = cell.coordinates, name
                rows[key] = {"study": study, **place, "test": name}, {"estimand": estimand}
                tallies[key] = _Performance(*sample.effect(truths[sample.key], cell, test))
    for batch in batches:
        for name, result in batch.results.items():
            if result.estimates:
                tallies[batch.cell.coordinates, name].add(result)
    return [place | tallies[key].measures() | estimand for key, (place, estimand) in rows.items()]
