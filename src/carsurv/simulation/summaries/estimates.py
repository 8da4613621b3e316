"""Replicates in, the performance of each cell's estimators out.

The measures and their Monte Carlo errors are those of Morris, White and Crowther (2019).
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np

from carsurv.decisions.family import Family
from carsurv.inference.estimand import Estimand
from carsurv.inference.result import Failure
from carsurv.inference.statistics.statistic import Estimate
from carsurv.numerics.arrays import Floats, Integers
from carsurv.numerics.means import Mean, with_errors
from carsurv.simulation.engine.batches import Replicates
from carsurv.simulation.engine.truths import CellTruths
from carsurv.simulation.summaries.failure_counts import FailureCounts
from carsurv.simulation.summaries.tables import Row, place_of
from carsurv.study.grid import cells
from carsurv.study.model import StudyFile


class _Performance:
    """One estimator in one cell, in memory that does not grow with the replicates."""

    def __init__(self, truth: float, truth_error: float) -> None:
        self._truth, self._truth_error = truth, truth_error
        self._failures = FailureCounts()
        self._means: dict[str, Mean] = defaultdict(Mean)

    def add(self, failure: Integers, estimates: Mapping[str, Floats]) -> None:
        # A log-rank test stands where the hazard ratio is 0 or infinite; its estimate does not.
        is_lost = (failure == Failure.NONE) & ~np.isfinite(estimates["estimate"])
        failure = np.where(is_lost, Failure.INFINITE_EFFECT, failure)
        self._failures.add(failure)
        estimate, se, lower, upper = (
            estimates[key][failure == Failure.NONE] for key in Estimate._fields
        )
        covered = (lower <= self._truth) & (self._truth <= upper)
        self._means["estimate"].add(estimate)
        self._means["estimate²"].add(estimate**2)
        self._means["se²"].add(se**2)
        self._means["se⁴"].add(se**4)
        self._means["covered"].add(covered.astype(float))

    def _mean(self, name: str) -> float:
        return self._means[name].value

    def measures(self) -> Row:
        runs = self._failures.usable if self._failures.usable > 1 else math.nan
        mean = self._mean("estimate")
        spread = math.sqrt(max(self._mean("estimate²") - mean**2, 0) * runs / (runs - 1))
        mean_error = spread / runs**0.5
        # By the delta method, √mean(se²) has the variance var(se²) / (4 × runs × mean(se²)).
        model_variance = self._mean("se²")
        relative_variance = max(self._mean("se⁴") / model_variance - model_variance, 0)
        coverage = math.nan if math.isnan(self._truth) else self._mean("covered")
        pairs = {
            "truth": (self._truth, self._truth_error),
            "mean": (mean, mean_error),
            "bias": (mean - self._truth, math.hypot(mean_error, self._truth_error)),
            "empirical_se": (spread, spread / math.sqrt(2 * (runs - 1))),
            "model_se": (model_variance**0.5, (relative_variance / 4 / runs) ** 0.5),
            "coverage": (coverage, math.sqrt(coverage * (1 - coverage) / runs)),
        }
        return with_errors(pairs) | self._failures.columns()


class Estimates:
    """Each estimate as the trial would report it where it ends, with no allowance for its looks."""

    def __init__(self, file: StudyFile, study: str, truths: CellTruths) -> None:
        self._level = file.levels(study)[0]
        self._tallies: dict[tuple, tuple[Row, _Performance, Estimand]] = {}
        for cell in cells(file, study):
            for name, (h, key) in product(cell.tests, enumerate(cell.hypotheses)):
                test = cell.run_for(name, cell.hypotheses[key]).test
                if estimand := test.statistic.estimand:
                    tally = _Performance(*truths.effect(cell, test, cell.hypotheses[key]))
                    place = place_of(file, study, cell, name, key)
                    self._tallies[cell.coordinates, name, h] = place, tally, estimand

    def add(self, batch: Replicates, families: Mapping[str, Family]) -> None:
        for name, family in families.items():
            for h, looks in enumerate(family.results):
                if estimates := {
                    key: family.at_end(self._level, [each.estimates[key] for each in looks], h)
                    for key in looks[-1].estimates
                }:
                    _, tally, _ = self._tallies[batch.cell.coordinates, name, h]
                    tally.add(family.finals[h].failure, estimates)

    def rows(self) -> Iterator[Row]:
        for place, tally, estimand in self._tallies.values():
            yield place | tally.measures() | {"estimand": estimand.computed_name}
