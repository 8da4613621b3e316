"""The number of patients that reaches a power: a start from the theory, then simulation.

Power is simulated on a ladder of sizes, which all tests share. Between the two rungs that bracket
the target, the probit of the power is taken as linear in √n.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from carsurv.cases.case import Case, Scenario
from carsurv.cases.probe import Probe
from carsurv.inference.result import Alternative
from carsurv.inference.test import Test
from carsurv.randomization.design import Design
from carsurv.simulation.asymptotics import LargeSample, Theory, estimate
from carsurv.simulation.engine import simulate
from carsurv.simulation.summary import Row, Tally
from carsurv.study.cells import Cell
from carsurv.theory.limits import limit_under, rejection_rate

_LADDER = [round(10 * 1.25**k) for k in range(45)]
LARGEST = _LADDER[-1]
_THEORY_PATIENTS = 400_000
# By default large trials get fewer replicates, so that a rung takes a few seconds at most.
_REPLICATES, _PATIENTS_ON_RUNG = 5000, 10_000_000


class Size(NamedTuple):
    """`n` and its 95% limits are NaN if the power is not reached between the ladder's ends."""

    n: float
    lower: float
    upper: float
    theory: float
    failed: float
    """The largest share of replicates that failed on the rungs used."""
    remark: str = ""


@dataclass
class Sizer:
    scenario: Scenario
    theta: float
    power: float
    level: tuple[Alternative, float]
    planned: int
    """The study's n. A cut by events keeps the ratio of events to patients that it has there."""
    seed: int
    resamples: int
    replicates: int | None = None
    _rungs: dict[tuple[Design, int, str], Row] = field(default_factory=dict)

    @cached_property
    def events_per_patient(self) -> float:
        return Probe(self.scenario).cut.get("events", math.nan) / self.planned

    @cached_property
    def _theory(self) -> Theory:
        return estimate(LargeSample(self.scenario, self.planned, self.seed, _THEORY_PATIENTS))

    def _from_theory(self, design: Design, test: Test) -> float:
        limit = limit_under(test, design)
        if isinstance(self._theory, str) or limit is None:
            return math.nan
        components = self._theory[limit.model].mean()
        sizes, (side, alpha) = np.arange(_LADDER[0], LARGEST), self.level
        with np.errstate(all="ignore"):
            enough = (
                rejection_rate(components, limit, design, sizes, self.theta, alpha, side)
                >= self.power
            )
        return int(sizes[enough.argmax()]) if enough.any() else math.nan

    def _scaled(self, n: int) -> Scenario:
        if math.isnan(self.events_per_patient):
            return self.scenario
        settings = self.scenario.case.settings()
        settings["analysis"]["events"] = max(1, round(n * self.events_per_patient))
        return Scenario(self.scenario.name, Case.model_validate(settings), self.scenario.parameters)

    def _rung(self, design: Design, k: int, test: str, tests: dict[str, Test]) -> Row:
        if (design, k, test) not in self._rungs:
            alike = {name: t for name, t in tests.items() if t.resamples == tests[test].resamples}
            n = _LADDER[k]
            cell = Cell(self._scaled(n), "design", design, n, self.theta, alike)
            tally = Tally(cell, [self.level])
            count = self.replicates or min(_REPLICATES, max(100, _PATIENTS_ON_RUNG // n))
            for batch in simulate([cell], self.seed, self.resamples, 0, count):
                tally.add(batch)
            self._rungs |= {(design, k, row["test"]): row for row in tally.rows()}
        return self._rungs[design, k, test]

    def find(self, design: Design, test: str, tests: dict[str, Test]) -> Size:
        """The size for one of the `tests` that will be asked for under this design."""
        theory = self._from_theory(design, tests[test])
        guess, target = self.planned if math.isnan(theory) else theory, ndtri(self.power)
        critical = -ndtri(self.level[1] / (2 if self.level[0] == "two-sided" else 1))
        low, high = -1, len(_LADDER)
        while high - low > 1:
            k = int(np.clip(round(math.log(guess / _LADDER[0], 1.25)), low + 1, high - 1))
            probit, _ = _probit(self._rung(design, k, test, tests))
            low, high = (low, k) if probit >= target else (k, high)
            guess = (
                _LADDER[k] * np.clip((target + critical) / max(probit + critical, 0.1), 0.4, 3) ** 2
            )
        rows = [self._rung(design, k, test, tests) for k in (low, high) if 0 <= k < len(_LADDER)]
        failed = max(row["failed"] / row["replicates"] for row in rows)
        if len(rows) < 2:
            remark = f"under {_LADDER[0]}" if low < 0 else f"not reached by n = {LARGEST:,}"
            return Size(math.nan, math.nan, math.nan, theory, failed, remark)
        (z1, v1), (z2, v2) = map(_probit, rows)
        x1, x2 = math.sqrt(_LADDER[low]), math.sqrt(_LADDER[high])
        weight = (target - z1) / (z2 - z1)
        root = x1 + weight * (x2 - x1)
        error = math.sqrt((1 - weight) ** 2 * v1 + weight**2 * v2) * (x2 - x1) / (z2 - z1)
        n, lower, upper = (math.ceil(max(root + k * 1.96 * error, 0) ** 2) for k in (0, -1, 1))
        return Size(n, lower, upper, theory, failed)


def _probit(row: Row) -> tuple[Any, Any]:
    """The probit of a rate and its variance. Half a count keeps both finite."""
    runs = row["replicates"] - row["failed"]
    rate = (row["rejections"] + 0.5) / (runs + 1) if runs else 1e-6
    probit = ndtri(rate)
    return probit, rate * (1 - rate) / (runs + 1) * 2 * math.pi * math.exp(probit**2)
