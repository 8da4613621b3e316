"""Replicates in, each hypothesis's bounds at every level that it may come to hold out.

They are those of one trial with the replicates' mean events, correlations and standard errors.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np

from carsurv.decisions.family import Family
from carsurv.decisions.hypotheses import graph_of
from carsurv.decisions.levels import BOUND_COLUMNS, bound_rows
from carsurv.decisions.spending import Spending
from carsurv.decisions.stopping import Track
from carsurv.inference.result import Result
from carsurv.numerics.means import Mean
from carsurv.simulation.engine.batches import Replicates
from carsurv.simulation.summaries.tables import Row, place_of
from carsurv.study.grid import cells
from carsurv.study.model import StudyFile


class _MeanTrack:
    def __init__(self) -> None:
        self._looks: dict[int, dict[str, Mean]] = defaultdict(lambda: defaultdict(Mean))

    def add(self, track: Track) -> None:
        shares = np.where(track.has_statistic, np.minimum(track.shares, 1), np.nan)
        for k, result in enumerate(track.results):
            for name, values in (result.sequential | {"share": shares[:, k]}).items():
                self._looks[k][name].add(values)

    def track(self, spending: Spending) -> Track:
        means = [
            {name: np.array([mean.value]) for name, mean in look.items()}
            for look in self._looks.values()
        ]
        shares = np.nan_to_num(np.transpose([each.pop("share") for each in means]))
        results = [Result(np.zeros(1), np.zeros(1, np.int8), sequential=each) for each in means]
        return Track(results, shares, spending)


def _rounded(row: Row) -> Row:
    """Without the digits that vary between processors."""
    return {key: each if key == "look" else float(f"{each:.6g}") for key, each in row.items()}


class Bounds:
    def __init__(self, file: StudyFile, study: str) -> None:
        self._file, self._study = file, study
        self._means: dict[tuple, _MeanTrack] = defaultdict(_MeanTrack)

    def add(self, batch: Replicates, families: Mapping[str, Family]) -> None:
        for test, family in families.items():
            for name, track in zip(family.hypotheses, family.tracks, strict=True):
                self._means[batch.cell.coordinates, test, name].add(track)

    def rows(self) -> Iterator[Row]:
        for cell in cells(self._file, self._study):
            graph, levels = graph_of(cell.hypotheses), self._file.levels(self._study)
            for test, level in product(cell.tests, levels):
                for h, (name, each) in enumerate(cell.hypotheses.items()):
                    spending = each.spending or cell.rule.spending
                    track = self._means[cell.coordinates, test, name].track(spending)
                    null = cell.run_for(test, each).test.null
                    place = place_of(self._file, self._study, cell, test, name)
                    rows = [*bound_rows(track, graph.weights_of(h), level, null)]
                    for row in rows or [dict.fromkeys(BOUND_COLUMNS, np.nan)]:
                        yield place | _rounded(row) | {"alpha": level[1], "alternative": level[0]}
