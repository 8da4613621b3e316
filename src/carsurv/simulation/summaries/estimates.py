"""Replicates in, the performance of each cell's estimators out.

The measures and their Monte Carlo errors are those of Morris, White and Crowther (2019).
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np

from carsurv.decisions.after_looks import StoppedTrial, has_intervals
from carsurv.decisions.family import Family
from carsurv.inference.result import Estimand, Failure
from carsurv.inference.statistics.statistic import Estimate
from carsurv.inference.testing.running import INTERVAL_ALPHA
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.boundaries import COARSE_POINTS
from carsurv.numerics.means import Mean, with_errors
from carsurv.simulation.engine import Replicates
from carsurv.simulation.large_samples import CellTruths
from carsurv.simulation.study.grid import cells
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.summaries.rows import FailureCounts, Row, place_of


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
        lacks_interval = (failure == Failure.NONE) & np.isnan(estimates["lower"])
        failure = np.where(lacks_interval, Failure.NO_VARIANCE, failure)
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


class _Corrected:
    """The estimate that allows for the stopping. Its median needs every replicate's."""

    def __init__(self, truth: float) -> None:
        self._truth, self._estimates, self._covered = truth, list[Floats](), Mean()

    def add(self, stopped: StoppedTrial, is_usable: Flags) -> None:
        self._estimates.append(stopped.effect_at(0.5)[is_usable])
        chance = stopped.chance_at(np.full(len(is_usable), self._truth))[is_usable]
        self._covered.add(1.0 * (np.abs(chance[~np.isnan(chance)] - 0.5) <= stopped.confidence / 2))

    def measures(self) -> Row:
        estimates, coverage = np.concatenate([[], *self._estimates]), self._covered.value
        estimates = estimates[np.isfinite(estimates)]
        median = error = math.nan
        if runs := len(estimates):
            # The order statistics one binomial standard error to either side.
            low, median, high = np.quantile(estimates, 0.5 + np.array([-0.5, 0, 0.5]) / runs**0.5)
            error = (high - low) / 2
        covered = coverage, math.sqrt(coverage * (1 - coverage) / max(runs, 1))
        return with_errors({"corrected_median": (median, error), "corrected_coverage": covered})


class Estimates:
    """Each estimate as the trial would report it where it ends: naive, and allowing for looks."""

    def __init__(self, file: StudyFile, study: str, truths: CellTruths) -> None:
        self._level, self._has_looks = file.levels(study)[0], file.looks(study) > 1
        self._corrected: dict[tuple, _Corrected] = {}
        self._tallies: dict[tuple, tuple[Row, _Performance, Estimand]] = {}
        for cell in cells(file, study):
            for name, (h, key) in product(cell.tests, enumerate(cell.hypotheses)):
                test = cell.run_for(name, cell.hypotheses[key]).test
                if estimand := test.statistic.estimand:
                    truth = truths.effect(cell, test, cell.hypotheses[key])
                    tally = _Performance(*truth)
                    self._corrected[cell.coordinates, name, h] = _Corrected(truth[0])
                    place = place_of(file, study, cell, name, key)
                    self._tallies[cell.coordinates, name, h] = place, tally, estimand

    def add(self, batch: Replicates, families: Mapping[str, Family]) -> None:
        for name, family in families.items():
            for h, looks in enumerate(family.results):
                if estimates := {
                    key: family.at_end(self._level, [look.estimates[key] for look in looks], h)
                    for key in looks[-1].estimates
                }:
                    _, tally, _ = self._tallies[batch.cell.coordinates, name, h]
                    tally.add(family.finals[h].failure, estimates)
                    self._add_corrected(batch, family, h)

    def _add_corrected(self, batch: Replicates, family: Family, h: int) -> None:
        test = batch.cell.run_for(family.test, list(family.hypotheses.values())[h]).test
        if self._has_looks and has_intervals(test):
            decided, side = family.decide(self._level)[h], self._level[0]
            ending = decided.bounds, decided.evidence, side, 1 - INTERVAL_ALPHA, COARSE_POINTS
            tally = self._corrected[batch.cell.coordinates, family.test, h]
            tally.add(
                StoppedTrial(test, family.sequential_tests[h], *ending),
                family.finals[h].failure == 0,
            )

    def rows(self) -> Iterator[Row]:
        for key, (place, tally, estimand) in self._tallies.items():
            corrected = self._corrected[key].measures() if self._has_looks else {}
            yield place | tally.measures() | {"estimand": estimand.computed_name} | corrected
