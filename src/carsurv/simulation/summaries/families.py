"""Replicates as the families that decisions are made of.

A study's rule is applied only from here on, so an edit to it is free.
"""

from functools import lru_cache

import numpy as np

from carsurv.cases.scenario import Scenario
from carsurv.cases.schedule import planned_looks
from carsurv.decisions.family import Family
from carsurv.decisions.hypotheses import Hypothesis
from carsurv.decisions.stopping import Track
from carsurv.inference.result import Result
from carsurv.simulation.engine.batches import Replicates
from carsurv.study.cells import Cell
from carsurv.theory.effects import Contrast
from carsurv.theory.forecast import Forecast


@lru_cache(maxsize=4096)
def _events_at(scenario: Scenario, n: int, theta: float, contrast: Contrast) -> int:
    events = planned_looks(scenario)[contrast.look].events
    if list(events) == [contrast.endpoint] and not contrast.where:
        return events[contrast.endpoint]
    forecast = Forecast(scenario, n, theta, contrast.shares, contrast.endpoint)
    return max(round(np.nan_to_num(forecast.mean_events(contrast.look, contrast.where))), 1)


def last_events(cell: Cell, hypothesis: Hypothesis) -> int:
    """Those that its last look waits for, or else those that are expected by then."""
    contrast = Contrast.of(cell.design.shares, hypothesis.changed(arm=1))
    return _events_at(cell.scenario, cell.n, cell.theta, contrast)


def planned_events(cell: Cell, hypothesis: Hypothesis) -> int:
    return hypothesis.planned_events or last_events(cell, hypothesis)


def events_of_looks(cell: Cell, hypothesis: Hypothesis) -> dict[int, int]:
    """As `last_events`, for each of its own looks."""
    own = filter(hypothesis.is_tested_at, range(cell.scenario.case.looks))
    return {k: last_events(cell, hypothesis.changed(looks=(k + 1,))) for k in own}


def _to_come(cell: Cell, hypothesis: Hypothesis) -> list[list[float]]:
    """By look, the shares that its later ones are expected to have."""
    planned, own = planned_events(cell, hypothesis), events_of_looks(cell, hypothesis)
    looks = range(cell.scenario.case.looks)
    return [[events / planned for k, events in own.items() if k > look] for look in looks]


def _track(batch: Replicates, title: str, hypothesis: Hypothesis, results: list[Result]) -> Track:
    """Its last look is final, however many events it has."""
    events = np.transpose([look.counts_of(title).events for look in batch.looks])
    planned = planned_events(batch.cell, hypothesis)
    shares = hypothesis.shares(np.nan_to_num(events) / planned, is_final=True)
    looks_ahead = hypothesis.futility and hypothesis.futility.conditional_power
    return hypothesis.track(
        results, shares, _to_come(batch.cell, hypothesis) if looks_ahead else ()
    )


def families_of(batch: Replicates) -> dict[str, Family]:
    """By test."""
    cell, families = batch.cell, {}
    for test in cell.tests:
        titled = [(cell.run_for(test, each).title, each) for each in cell.hypotheses.values()]
        results = [
            [look.results[title] for look in batch.comparisons[each.arm - 1].looks]
            for title, each in titled
        ]
        by_hypothesis = zip(titled, results, strict=True) if batch.interim else ()
        tracks = [_track(batch, *each, looks) for each, looks in by_hypothesis] or None
        families[test] = Family(
            test, cell.hypotheses, results, cell.design.shares, cell.rule, tracks
        )
    return families
