"""The patients, events or follow-up that reach a power.

Power is simulated on a ladder of sizes, which all tests share. Between the two rungs that bracket
the target, the probit of the power is taken as linear in the root of the size. The trial that this
gives is then simulated itself, for its power, events and duration.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from carsurv.cases.case import Scenario
from carsurv.cases.schedule import planned_looks
from carsurv.decisions.hypotheses import ANY
from carsurv.decisions.rule import Rule
from carsurv.decisions.stopping import Level
from carsurv.inference.testing.test import Test
from carsurv.randomization.design import Design
from carsurv.simulation.engine.batches import simulate
from carsurv.simulation.sizing.ladders import Ladder, PlannedTrial, Unknown, ladder_for
from carsurv.simulation.summaries.families import families_of, last_events
from carsurv.simulation.summaries.rates import Rates
from carsurv.simulation.summaries.tables import Row
from carsurv.study.cells import Cell
from carsurv.theory.forecast import Forecast

# By default large trials get fewer replicates, so that a rung takes a few seconds at most.
_REPLICATES, _PATIENTS_ON_RUNG = 5000, 10_000_000
FIELDS: dict[Unknown, str] = {"patients": "n", "events": "events", "follow-up": "follow_up"}


class Size(NamedTuple):
    """The trial that reaches the power. Its numbers are NaN if there is a `remark`."""

    n: float = math.nan
    events: float = math.nan
    """At the last look, and of the case's counted endpoint."""
    recruitment: float = math.nan
    follow_up: float = math.nan
    """From the last patient's entry to the last look."""
    lower: float = math.nan
    upper: float = math.nan
    """The simulation's 95% limits for whichever of those was the unknown."""
    power: float = math.nan
    expected_events: float = math.nan
    expected_duration: float = math.nan
    """Where the trial ends, if the effect is there."""
    failed: float = 0
    """The largest share of replicates that failed at the sizes used."""
    remark: str = ""


@dataclass
class Sizer:
    scenario: Scenario
    theta: float
    power: float
    level: Level
    planned: int
    """The study's n."""
    seed: int
    resamples: int
    replicates: int | None = None
    unknown: Unknown = "patients"
    rule: Rule = Rule()  # noqa: RUF009 (It is a tuple.)
    aim: str = ANY
    """The hypothesis whose power it aims at, or any or all."""
    _rungs: dict[tuple[Design, int, str], Row] = field(default_factory=dict)

    def ladder(self, design: Design) -> Ladder:
        planned = Forecast(self.scenario, self.planned, self.theta, design.shares)
        return ladder_for(self.unknown, planned)

    def planned_shares(self, design: Design) -> dict[str, float]:
        """Any hypothesis's own `planned_events`, over the events of its last look."""
        cell = Cell(self.scenario, "", design, self.planned, self.theta, {}, self.rule)
        return {
            name: each.planned_events / last_events(cell, each)
            for name, each in cell.hypotheses.items()
            if each.planned_events and self.scenario.case.looks > 1
        }

    def cell(self, trial: PlannedTrial, name: str, design: Design, tests: dict[str, Test]) -> Cell:
        rule = self.rule
        cell = Cell(trial.scenario, name, design, trial.n, self.theta, tests, rule)
        planned = {
            key: max(1, round(share * last_events(cell, cell.hypotheses[key])))
            for key, share in self.planned_shares(design).items()
        }
        if planned and not rule.hypotheses:
            return replace(cell, rule=rule._replace(planned_events=max(planned.values())))
        own = {
            key: h.changed(planned_events=planned.get(key)) for key, h in rule.hypotheses.items()
        }
        return replace(cell, rule=rule._replace(hypotheses=own))

    def _simulate(self, ladder: Ladder, design: Design, size: int, tests: dict[str, Test]) -> None:
        cell = self.cell(ladder.trial(size), "design", design, tests)
        tally = Rates(cell, [self.level])
        count = self.replicates or min(_REPLICATES, max(100, _PATIENTS_ON_RUNG // cell.n))
        for batch in simulate([cell], self.seed, self.resamples, 0, count):
            tally.add(batch, families_of(batch))
        for row in tally.rows():
            test = row["test"]
            self._rungs[design, size, test] = row | tally.rate(test, self.level, self.aim)

    def _bracket(
        self, ladder: Ladder, design: Design, test: str, tests: dict[str, Test]
    ) -> tuple[int, int]:
        """The rungs on either side of the power. One past an end stands for none."""
        # Tests of like cost share each rung, so that the next of them finds it simulated.
        alike = {name: t for name, t in tests.items() if t.resamples == tests[test].resamples}
        sizes, guess, target = ladder.sizes, ladder.start, ndtri(self.power)
        alternative, alpha = self.level
        critical = -ndtri(alpha / 2 if alternative == "two-sided" else alpha)
        low, high = -1, len(sizes)
        while high - low > 1:
            k = int(np.clip(np.abs(np.array(sizes) - guess).argmin(), low + 1, high - 1))
            if (design, sizes[k], test) not in self._rungs:
                self._simulate(ladder, design, sizes[k], alike)
            probit, _ = _probit(self._rungs[design, sizes[k], test])
            low, high = (low, k) if probit >= target else (k, high)
            # The statistic's mean, probit + critical, grows as the root of the size.
            growth = (target + critical) / max(probit + critical, 0.1)
            guess = sizes[k] * np.clip(growth, 0.4, 3) ** 2
        return low, high

    def _described(self, ladder: Ladder, size: int) -> Size:
        scenario, n = ladder.trial(size)
        trial = replace(ladder.planned, scenario=scenario, n=n)
        waited_for = planned_looks(scenario)[-1].events.get(scenario.case.counted_endpoint)
        events = waited_for or round(trial.mean_events(-1))
        return Size(n, events, trial.recruitment, trial.mean_date(-1) - trial.recruitment)

    def find(self, design: Design, test: str, tests: dict[str, Test]) -> Size:
        """The size for one of the `tests` that will be asked for under this design."""
        ladder = self.ladder(design)
        low, high = self._bracket(ladder, design, test, tests)
        sizes = [ladder.sizes[k] for k in (low, high) if 0 <= k < len(ladder.sizes)]
        rows = [self._rungs[design, size, test] for size in sizes]
        failed = max((row["failed"] / row["replicates"] for row in rows), default=0)
        if len(rows) < 2:
            return Size(failed=failed, remark=ladder.beyond(is_above=low >= 0))
        size, *limits = _interpolate(sizes, rows, ndtri(self.power))
        if self.unknown != "patients":
            within = np.clip(limits, ladder.sizes[0], ladder.sizes[-1]).tolist()
            limits = [getattr(self._described(ladder, s), FIELDS[self.unknown]) for s in within]
        self._simulate(ladder, design, size, {test: tests[test]})
        row, found = self._rungs[design, size, test], self._described(ladder, size)
        whole = found.recruitment + found.follow_up
        return found._replace(
            lower=limits[0],
            upper=limits[1],
            power=row["rate"],
            expected_events=row["mean_events"],
            expected_duration=whole if math.isnan(row["mean_duration"]) else row["mean_duration"],
            failed=max(failed, row["failed"] / row["replicates"]),
        )


def _interpolate(sizes: list[int], rows: list[Row], target: float) -> list[int]:
    """The size between two at which the probit is `target`, and its 95% limits."""
    (z1, v1), (z2, v2) = map(_probit, rows)
    x1, x2 = map(math.sqrt, sizes)
    weight = (target - z1) / (z2 - z1)
    root = x1 + weight * (x2 - x1)
    # By the delta method: the error of the line's height there, over its slope.
    error = math.sqrt((1 - weight) ** 2 * v1 + weight**2 * v2) * (x2 - x1) / (z2 - z1)
    return [math.ceil(max(x, 0) ** 2) for x in (root, root - 1.96 * error, root + 1.96 * error)]


def _probit(row: Row) -> tuple[Any, Any]:
    """The probit of a rate and its variance. Half a count keeps both finite."""
    runs = row["replicates"] - row["failed"]
    rate = (row["rejections"] + 0.5) / (runs + 1) if runs else 1e-6
    probit = ndtri(rate)
    return probit, rate * (1 - rate) / (runs + 1) * 2 * math.pi * math.exp(probit**2)
