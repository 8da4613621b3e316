"""Replicates in, a row for each cell, test, level, hypothesis and look out."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import product

import numpy as np

from carsurv.decisions.course import Outcome
from carsurv.decisions.family import Family
from carsurv.decisions.stopping import Level, bound_as_hazard_ratio, bound_as_pvalue
from carsurv.numerics.means import MeanWithError, with_errors
from carsurv.simulation.engine.batches import Replicates
from carsurv.simulation.summaries.failure_counts import FailureCounts
from carsurv.simulation.summaries.families import planned_events
from carsurv.simulation.summaries.tables import Row, place_of
from carsurv.study.cells import Cell
from carsurv.study.grid import cells
from carsurv.study.model import StudyFile


class _Look:
    """One look of one test at one level."""

    def __init__(self, has_ends: bool) -> None:
        self._has_ends = has_ends
        self._means: dict[str, MeanWithError] = defaultdict(MeanWithError)
        self._failures = FailureCounts()

    def add(self, batch: Replicates, family: Family, level: Level, h: int, k: int) -> None:
        look, result, course = batch.looks[k], family.results[h][k], family.courses(level)[h]
        hypothesis = list(family.hypotheses.values())[h]
        run = batch.cell.run_for(family.test, hypothesis)
        self._failures.add(result.failure * hypothesis.is_tested_at(k))
        patients, events = look.counts_of(run.title)
        bound = np.where(np.isfinite(course.at_start[:, k]), course.at_start[:, k], np.nan)
        stops_here = np.where(family.failure, np.nan, course.last == k)
        measures = {
            "mean_events": events,
            "mean_patients": np.where(np.isnan(events), np.nan, patients),
            "mean_time": look.duration,
            "bound": bound,
            "efficacy": stops_here * (course.ending == Outcome.CROSSED),
            "futility": stops_here * (course.ending == Outcome.FUTILE),
            "bound_p": bound_as_pvalue(bound, level[0]),
            "bound_hazard_ratio": bound_as_hazard_ratio(bound, result, level[0], run.test.null),
        }
        if self._has_ends:
            measures["trial_ends"] = np.where(family.failure, np.nan, family.end(level) == k)
        for name, values in measures.items():
            self._means[name].add(values)

    def measures(self) -> Row:
        pairs = {name: mean.pair for name, mean in self._means.items()}
        return with_errors(pairs) | self._failures.columns()


class Looks:
    def __init__(self, file: StudyFile, study: str) -> None:
        self._file, self._study, self._levels = file, study, file.levels(study)
        self._tallies: dict[tuple, _Look] = defaultdict(partial(_Look, file.has_hypotheses(study)))

    def _keys(self, cell: Cell) -> Iterable[tuple[str, Level, int, int]]:
        """Each test, level, hypothesis and look."""
        hypotheses, looks = range(len(cell.hypotheses)), range(cell.scenario.case.looks)
        return product(cell.tests, self._levels, hypotheses, looks)

    def add(self, batch: Replicates, families: Mapping[str, Family]) -> None:
        for key in self._keys(batch.cell):
            self._tallies[batch.cell.coordinates, key].add(batch, families[key[0]], *key[1:])

    def rows(self) -> Iterator[Row]:
        for cell in cells(self._file, self._study):
            names, has_looks = list(cell.hypotheses), cell.scenario.case.looks > 1
            for key in self._keys(cell):
                test, (side, alpha), h, k = key
                planned = planned_events(cell, cell.hypotheses[names[h]]) if has_looks else math.nan
                place = place_of(self._file, self._study, cell, test, names[h]) | {"look": k + 1}
                plan = {"alpha": alpha, "alternative": side, "planned_events": planned}
                yield place | self._tallies[cell.coordinates, key].measures() | plan
