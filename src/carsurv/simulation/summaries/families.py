"""Replicates as the families that decisions are made of.

A study's rule is applied only from here on, so an edit to them is free.
"""

from functools import lru_cache

import numpy as np

from carsurv.cases.case import Scenario
from carsurv.cases.schedule import planned_looks
from carsurv.decisions.family import Family
from carsurv.numerics.arrays import Floats
from carsurv.randomization.design import Shares
from carsurv.simulation.engine.batches import Replicates
from carsurv.study.cells import Cell
from carsurv.theory.forecast import Forecast


@lru_cache(maxsize=4096)
def last_events(scenario: Scenario, n: int, theta: float, shares: Shares) -> int:
    """Those of the last look, or else those that are expected by its date."""
    events, date = planned_looks(scenario)[-1]
    if events is None:
        events = round(Forecast(scenario, n, theta, shares).events_by(date or np.inf))
    return max(events, 1)


def planned_events(cell: Cell) -> int:
    expected = cell.scenario, cell.n, cell.theta, cell.design.shares
    return cell.rule.planned_events or last_events(*expected)


def _shares(batch: Replicates) -> Floats:
    """Of the planned events, (trials, looks). The last look is final, however many it has."""
    interim = [np.nan_to_num(look.events) / planned_events(batch.cell) for look in batch.interim]
    return np.column_stack([*interim, np.ones(len(batch.numbers))])


def families_of(batch: Replicates) -> dict[str, Family]:
    """By test."""
    cell, shares = batch.cell, _shares(batch) if batch.interim else None
    return {
        test: Family(
            test,
            [[look.results[test] for look in each.looks] for each in batch.comparisons],
            cell.design.shares,
            cell.rule,
            shares,
        )
        for test in batch.results
    }
