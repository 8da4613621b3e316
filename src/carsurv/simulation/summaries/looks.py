"""What happens at each look of a cell's trials, and each hypothesis's bounds."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import product

import numpy as np

from carsurv.decisions.family import Family, Outcome
from carsurv.decisions.hypotheses import graph_of
from carsurv.decisions.spending import Spending
from carsurv.decisions.stopping import (
    BOUND_COLUMNS,
    Level,
    SequentialTest,
    bound_as_hazard_ratio,
    bound_as_pvalue,
    bound_rows,
)
from carsurv.inference.result import Result
from carsurv.numerics.means import Mean, MeanWithError, with_errors
from carsurv.simulation.engine import Replicates
from carsurv.simulation.study.grid import Cell, cells
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.summaries.rows import FailureCounts, Row, place_of, planned_events


class _Look:
    """One look of one test at one level."""

    def __init__(self, has_ends: bool) -> None:
        self._has_ends = has_ends
        self._means: dict[str, MeanWithError] = defaultdict(MeanWithError)
        self._failures = FailureCounts()

    def add(self, batch: Replicates, family: Family, level: Level, h: int, k: int) -> None:
        look, result, decided = batch.looks[k], family.results[h][k], family.decide(level)[h]
        hypothesis = list(family.hypotheses.values())[h]
        run = batch.cell.run_for(family.test, hypothesis)
        self._failures.add(result.failure * hypothesis.is_tested_at(k))
        patients, events = look.counts_of(run.title)
        bound = np.where(np.isfinite(decided.at_start[:, k]), decided.at_start[:, k], np.nan)
        stops_here = np.where(family.failure, np.nan, decided.last == k)
        measures = {
            "mean_events": events,
            "mean_patients": np.where(np.isnan(events), np.nan, patients),
            "mean_time": look.duration,
            "bound": bound,
            "efficacy": stops_here * (decided.ending == Outcome.CROSSED),
            "futility": stops_here * (decided.ending == Outcome.FUTILE),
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

    def rows(self, only: Iterable[Cell] = ()) -> Iterator[Row]:
        for cell in only or cells(self._file, self._study):
            names, has_looks = list(cell.hypotheses), cell.scenario.case.looks > 1
            for key in self._keys(cell):
                test, (side, alpha), h, k = key
                planned = planned_events(cell, cell.hypotheses[names[h]]) if has_looks else math.nan
                place = place_of(self._file, self._study, cell, test, names[h]) | {"look": k + 1}
                plan = {"alpha": alpha, "alternative": side, "planned_events": planned}
                yield place | self._tallies[cell.coordinates, key].measures() | plan


class _MeanOverTrials:
    def __init__(self) -> None:
        self._looks: dict[int, dict[str, Mean]] = defaultdict(lambda: defaultdict(Mean))

    def add(self, sequential: SequentialTest) -> None:
        shares = np.where(sequential.has_statistic, np.minimum(sequential.shares, 1), np.nan)
        for k, result in enumerate(sequential.results):
            for name, values in (result.sequential | {"share": shares[:, k]}).items():
                self._looks[k][name].add(values)

    def sequential_test(self, spending: Spending) -> SequentialTest:
        means = [
            {name: np.array([mean.value]) for name, mean in look.items()}
            for look in self._looks.values()
        ]
        shares = np.nan_to_num(np.transpose([mean.pop("share") for mean in means]))
        results = [Result(np.zeros(1), np.zeros(1, np.int8), sequential=mean) for mean in means]
        return SequentialTest(results, shares, spending)


def _rounded(row: Row) -> Row:
    """Without the digits that vary between processors."""
    return {key: value if key == "look" else float(f"{value:.6g}") for key, value in row.items()}


class Bounds:
    """Each hypothesis's bounds at every level that it may come to hold.

    They are those of one trial with the replicates' mean events, correlations and standard errors.
    """

    def __init__(self, file: StudyFile, study: str) -> None:
        self._file, self._study = file, study
        self._means: dict[tuple, _MeanOverTrials] = defaultdict(_MeanOverTrials)

    def add(self, batch: Replicates, families: Mapping[str, Family]) -> None:
        for test, family in families.items():
            for name, sequential in zip(family.hypotheses, family.sequential_tests, strict=True):
                self._means[batch.cell.coordinates, test, name].add(sequential)

    def rows(self, only: Iterable[Cell] = ()) -> Iterator[Row]:
        for cell in only or cells(self._file, self._study):
            graph, levels = graph_of(cell.hypotheses), self._file.levels(self._study)
            for test, level in product(cell.tests, levels):
                for h, (name, hypothesis) in enumerate(cell.hypotheses.items()):
                    spending = hypothesis.spending or cell.rule.spending
                    sequential = self._means[cell.coordinates, test, name].sequential_test(spending)
                    null = cell.run_for(test, hypothesis).test.null
                    place = place_of(self._file, self._study, cell, test, name)
                    rows = [*bound_rows(sequential, graph.weights_of(h), level, null)]
                    for row in rows or [dict.fromkeys(BOUND_COLUMNS, np.nan)]:
                        yield place | _rounded(row) | {"alpha": level[1], "alternative": level[0]}
