"""The simulation itself: cells and replicate numbers in, each replicate's statistics out.

A batch goes through the stages patients, assignment, follow-up, cut, comparison and test. It
keeps one width throughout; a stage that leaves patients out does so with a mask. Every trial goes
through all its looks, since where it stops is for the summary to say.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np

from carsurv.inference.result import ALTERNATIVES, Alternatives, Failure, Result
from carsurv.inference.testing.running import run_looks, run_tests
from carsurv.inference.testing.test import Test
from carsurv.inference.trials import compare
from carsurv.numerics.arrays import Floats, Integers
from carsurv.numerics.lanes import WIDE
from carsurv.numerics.rows import count_in_rows
from carsurv.simulation.cases.patients import (
    Assignment,
    CutData,
    FollowUp,
    Patients,
    columns_in_pilot,
    cut,
    follow_up,
    planned_looks,
)
from carsurv.simulation.study.grid import Cell

# The patients in a batch: enough to hide Python's overhead, and few enough for the last cache.
_FEWEST_VALUES, _MOST_VALUES = 48_000, 160_000
_FEWEST_TRIALS, _MOST_IN_COLUMNS = 16, 6_000_000
Assigned = dict[str, Assignment]
"""By the design's name."""


class Counts(NamedTuple):
    """Of all the arms. Each is (replicates,)."""

    patients: Integers
    events: Floats


@dataclass(frozen=True)
class Replicates:
    """Some replicates of one cell, at one look and for one arm. Each array is (replicates,)."""

    cell: Cell
    numbers: Integers
    patients: Integers
    """This and `events` count all the arms."""
    events: Floats
    duration: Floats
    results: dict[str, Result]
    """By the titles of the cell's runs."""
    look: int = 1
    arm: int = 1
    """The arm that is compared with the control, which is arm 0."""
    counts: Mapping[str, Counts] = field(default_factory=dict)
    """Those of each run that has an endpoint or a population."""
    interim: tuple["Replicates", ...] = ()
    """At the last look, the same replicates at the earlier ones."""
    other_arms: tuple["Replicates", ...] = ()
    """For arm 1 at the last look, the same replicates for the further arms."""

    @property
    def looks(self) -> tuple["Replicates", ...]:
        return *self.interim, self

    @property
    def comparisons(self) -> tuple["Replicates", ...]:
        return self, *self.other_arms

    def with_cell(self, cell: Any) -> "Replicates":
        """At every look and for every arm."""
        alone = {"cell": cell, "interim": (), "other_arms": ()}
        return joined(
            [replace(look, **alone) for look in comparison.looks] for comparison in self.comparisons
        )

    def counts_of(self, title: str) -> Counts:
        return self.counts.get(title) or Counts(self.patients, self.events)


def joined(by_arm: Iterable[Sequence[Replicates]]) -> Replicates:
    """From each arm's looks: arm 1 at the last look, carrying all the others."""
    first, *others = (replace(looks[-1], interim=tuple(looks[:-1])) for looks in by_arm)
    return replace(first, other_arms=tuple(others))


def batch_size(patients: int, values: int = _FEWEST_VALUES) -> int:
    size = max(1, values // patients)
    return size if size < len(WIDE) else size - size % len(WIDE)


def flexible_columns(cells: Sequence[Cell]) -> int:
    """Of all their flexible tests together."""
    names = {run.test.terms for cell in cells for run in cell.runs.values() if run.test.flexible}
    return sum(columns_in_pilot(cells[0].scenario, cells[0].n, own) for own in names)


def batch_size_for(cells: Sequence[Cell], resamples: int) -> int:
    """Each comparison at each look has arrays of its own, so many of them make a batch smaller."""
    pairs = sum({cell.design_name: cell.design.arms - 1 for cell in cells}.values())
    n, copies = cells[0].n, max(pairs * cells[0].scenario.case.looks, 3)
    # Large trials get up to twice as much, to spread Python's overhead over more of them.
    values = int(np.clip(_FEWEST_TRIALS * n, _MOST_VALUES, 2 * _MOST_VALUES)) * 3 // copies
    in_columns = _MOST_IN_COLUMNS * 3 // copies // max(flexible_columns(cells), 1)
    return batch_size(max(n, resamples // 4), min(max(values, _FEWEST_VALUES), in_columns))


def _follow_cells(
    patients: Patients, theta: float, cells: Iterable[Cell], assigned: Assigned
) -> Iterator[tuple[FollowUp, list[Cell]]]:
    """Each follow-up, with the run of cells that have it in common."""
    first, *others = cells
    shared, sharing = follow_up(patients, theta, assigned[first.design_name].arms), [first]
    for cell in others:
        followed = follow_up(patients, theta, assigned[cell.design_name].arms)
        if not followed.same_as(shared):
            yield shared, sharing
            shared, sharing = followed, []
        sharing.append(cell)
    yield shared, sharing


def _counts(data: CutData, where: str = "") -> Counts:
    entered, event = data.entered, data.event
    if where:
        population = data.patients.population(where)
        entered, event = entered & population, event & population
    events = np.where(data.failure == Failure.NONE, count_in_rows(event), np.nan)
    return Counts(count_in_rows(entered), events)


def _at_look(
    look: int,
    data: CutData,
    pairs: list[tuple[Cell, int]],
    found: list[dict[str, Result]],
    counts: dict[tuple[str, str], Counts],
    assigned: Assigned,
) -> Iterator[Replicates]:
    """`counts` are by endpoint and population, for a cell that has any."""
    observed, (enrolled, events) = data.failure == Failure.NONE, _counts(data)
    duration = np.where(observed, data.date, np.nan)
    failures = np.where(observed & (enrolled < 2), Failure.ONE_ARM, data.failure)
    for failure in np.unique(failures[failures != Failure.NONE]):
        for results in found:
            for result in results.values():
                result.failing(failures == failure, Failure(failure))
    numbers = data.patients.replicates
    for (cell, arm), results in zip(pairs, found, strict=True):
        failed = assigned[cell.design_name].failed & (data.failure != Failure.INVALID_DATA)
        for result in results.values():
            result.failing(failed, Failure.DESIGN_FAILED)
        cell_events, cell_duration = np.where(failed, np.nan, [events, duration])
        own = {
            title: its._replace(events=np.where(failed, np.nan, its.events))
            for title, run in cell.runs.items()
            if (its := counts.get((run.endpoint, run.where)))
        }
        yield Replicates(
            cell, numbers, enrolled, cell_events, cell_duration, results, look, arm, own
        )


def _test_cells(
    cuts: dict[str, list[CutData]],
    cells: list[Cell],
    assigned: Assigned,
    resamples: int,
    sides: Alternatives,
) -> Iterator[Replicates]:
    """`cuts` are by endpoint, and then by look."""
    pairs = [(cell, arm) for cell in cells for arm in range(1, cell.design.arms)]
    arms = {name: assignment.arms for name, assignment in assigned.items()}
    targets: dict[tuple[str, str], dict[Cell, dict[str, Test]]] = defaultdict(dict)
    for cell in cells:
        for title, run in cell.runs.items():
            targets[run.endpoint, run.where].setdefault(cell, {})[title] = run.test
    counted = cuts[cells[0].scenario.case.counted_endpoint]
    results: list[list[dict[str, Result]]] = [[{} for _ in pairs] for _ in counted]
    for (endpoint, where), by_cell in targets.items():
        tests = [test for of_cell in by_cell.values() for test in of_cell.values()]
        wanted = [
            [
                (compare(trials, c.design, arms[c.design_name], arm), by_cell.get(c, {}))
                for c, arm in pairs
            ]
            for trials in (data.trials(resamples, tests, where) for data in cuts[endpoint])
        ]
        found = run_looks(wanted, sides) if len(wanted) > 1 else [run_tests(wanted[0], sides)]
        for so_far, further in zip(chain(*results), chain(*found), strict=True):
            so_far |= further
    by_look = []
    for k, (data, at_look) in enumerate(zip(counted, results, strict=True)):
        counts = {(e, where): _counts(cuts[e][k], where) for e, where in targets if e or where}
        by_look.append(_at_look(k + 1, data, pairs, at_look, counts, assigned))
    for _, by_arm in groupby(
        zip(*by_look, strict=True), key=lambda looks_of_arm: looks_of_arm[0].cell
    ):
        yield joined(by_arm)


def simulate(
    cells: Sequence[Cell],
    seed: int,
    resamples: int,
    start: int,
    stop: int,
    sides: Alternatives = ALTERNATIVES,
) -> Iterator[Replicates]:
    """Simulate replicates `start` to `stop` − 1 of cells with one scenario and one n.

    Designs under which the follow-up comes out identical, as at θ = 0, share their fits. The
    `sides` are as for `run_tests`.
    """
    # Once it has freed a large block, glibc keeps each batch's memory for the next. That saves an
    # eighth of a large study's time.
    np.empty(30_000_000, np.uint8)
    scenario, n = cells[0].scenario, cells[0].n
    designs = {cell.design_name: cell.design for cell in cells}
    by_theta = sorted(cells, key=lambda cell: cell.theta)
    size, looks = batch_size_for(cells, resamples), planned_looks(scenario)
    for first in range(start, stop, size):
        patients = Patients(scenario, seed, n, np.arange(first, min(first + size, stop)))
        assigned = {name: patients.try_to_assign(design) for name, design in designs.items()}
        for theta, same_theta in groupby(by_theta, key=lambda cell: cell.theta):
            for followed, sharing in _follow_cells(patients, theta, same_theta, assigned):
                cuts = {e: [cut(followed, look, e) for look in looks] for e in followed.by_endpoint}
                yield from _test_cells(cuts, sharing, assigned, resamples, sides)
