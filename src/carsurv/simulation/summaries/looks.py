"""Replicates in, a row for each cell, test, level, arm and look out."""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import product

import numpy as np

from carsurv.decisions.stopping import Level, bound_as_hazard_ratio, bound_as_pvalue
from carsurv.numerics.means import MeanWithError, with_errors
from carsurv.simulation.engine.batches import Replicates
from carsurv.simulation.summaries.courses import course_of, failure_of, planned_events
from carsurv.simulation.summaries.failure_counts import FailureCounts
from carsurv.simulation.summaries.rates import Row, place_of
from carsurv.study.cells import Cell
from carsurv.study.grid import cells
from carsurv.study.model import StudyFile


class _Look:
    """One look of one test at one level."""

    def __init__(self) -> None:
        self._means: dict[str, MeanWithError] = defaultdict(MeanWithError)
        self._failures = FailureCounts()

    def add(self, batch: Replicates, test: str, level: Level, arm: int, k: int) -> None:
        look = batch.comparisons[arm - 1].looks[k]
        course = course_of(batch, test, level, arm)
        self._failures.add(look.results[test].failure)
        bound = np.where(np.isfinite(course.bounds[:, k]), course.bounds[:, k], np.nan)
        stops_here = np.where(failure_of(batch, test), np.nan, course.last == k)
        measures = {
            "mean_events": look.events,
            "mean_patients": np.where(np.isnan(look.events), np.nan, look.patients),
            "mean_time": look.duration,
            "bound": bound,
            "efficacy": stops_here * course.rejected,
            "futility": stops_here * course.futile,
            "bound_p": bound_as_pvalue(bound, level[0]),
            "bound_hazard_ratio": bound_as_hazard_ratio(bound, look.results[test], level[0]),
        }
        for name, values in measures.items():
            self._means[name].add(values)

    def measures(self) -> Row:
        pairs = {name: mean.pair for name, mean in self._means.items()}
        return with_errors(pairs) | self._failures.columns()


def _keys(cell: Cell, levels: list[Level]) -> Iterable[tuple[str, Level, int, int]]:
    """Each test, level, arm and look."""
    return product(cell.tests, levels, range(1, cell.design.arms), range(cell.scenario.case.looks))


def look_rows(file: StudyFile, study: str, batches: Iterable[Replicates]) -> list[Row]:
    levels = file.levels(study)
    tallies: dict[tuple, _Look] = defaultdict(_Look)
    for batch in batches:
        for key in _keys(batch.cell, levels):
            tallies[batch.cell.coordinates, key].add(batch, *key)
    rows = []
    for cell in cells(file, study):
        planned = planned_events(cell) if cell.scenario.case.looks > 1 else math.nan
        for key in _keys(cell, levels):
            test, (side, alpha), arm, k = key
            place = place_of(file, study, cell, test, arm) | {"look": k + 1}
            plan = {"alpha": alpha, "alternative": side, "planned_events": planned}
            rows.append(place | tallies[cell.coordinates, key].measures() | plan)
    return rows
