"""A batch of simulated trials: baseline data, then outcomes under any assignment."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from carsurv.cases.baseline import draw_covariates
from carsurv.cases.case import Scenario
from carsurv.cases.expressions import Expression
from carsurv.inference.cox import standardize
from carsurv.inference.result import Failure
from carsurv.inference.trials import Resampling, Trials
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design
from carsurv.randomization.strata import Strata, level_codes


@dataclass(frozen=True)
class Outcomes:
    """What is observed. `time` and `event` are (trials, patients), the rest (trials,)."""

    time: Floats
    event: Flags
    enrolled: Integers
    """The patients who had entered by the cut: the first so many in arrival order."""
    duration: Floats
    """The date of the cut; NaN without one."""
    failure: Integers

    def same_as(self, other: "Outcomes") -> bool:
        return (
            np.array_equal(self.time, other.time)
            and np.array_equal(self.event, other.event)
            and np.array_equal(self.failure, other.failure)
            and np.array_equal(self.duration, other.duration, equal_nan=True)
        )


def indicators(values: Floats) -> list[Floats]:
    """A column for each level but the lowest, counting only the levels in each trial.

    Trials with fewer levels get columns of zeros, which change no bit of a fit.
    """
    codes, count = level_codes(values)
    present = np.zeros((len(values), count), np.bool_)
    np.put_along_axis(present, codes, True, axis=1)
    ranks = np.take_along_axis(present.cumsum(axis=1), codes, axis=1)
    return [(ranks == rank) * 1.0 for rank in range(2, ranks.max() + 1)]


class Patients:
    """The patients of some replicates, (trials, patients) in arrival order.

    Their random numbers depend on the seed, the case's population, n and the replicate alone. So
    designs, values of θ and values of the parameters are compared on the same patients.
    """

    def __init__(self, scenario: Scenario, seed: int, n: int, replicates: Integers) -> None:
        self.scenario, self.replicates, self.shape = scenario, replicates, (len(replicates), n)
        self._stream = stream = Stream.named(seed, scenario.case.population_key, n)
        self._evaluator = draw_covariates(
            scenario, lambda *draw: stream.branch(*draw).uniforms(replicates, n)
        )
        self._invalid = np.zeros(len(replicates), np.bool_)
        self.entry: Floats = np.zeros(self.shape)
        if scenario.case.entry_time is not None:
            self._sort_by_entry(self._finite("entry_time", scenario.case.entry_time))
        self.factors = [self._finite("strata", each) for each in scenario.case.strata]
        self.terms = [self._finite("working_model", each) for each in scenario.case.working_model]
        self.strata = Strata.from_factors(self.factors, self.shape)

    def _evaluate(self, name: str, expression: Expression, **extra: Any) -> Floats:
        return np.broadcast_to(self._evaluator.evaluate(name, expression, **extra), self.shape)

    def _finite(self, name: str, expression: Expression) -> Floats:
        values = self._evaluate(name, expression)
        invalid = np.logical_not(np.isfinite(values).all(axis=1))
        self._invalid |= invalid
        return np.where(invalid[:, None], 0.0, values) if invalid.any() else values

    def _sort_by_entry(self, entry: Floats) -> None:
        order = np.argsort(entry, axis=1, kind="stable")
        self.entry = np.take_along_axis(entry, order, axis=1)
        for name in self.scenario.case.covariates:
            self._evaluator.values[name] = np.take_along_axis(self.covariate(name), order, axis=1)

    def covariate(self, name: str) -> Floats:
        return np.broadcast_to(self._evaluator.values[name], self.shape)

    @cached_property
    def _working_covariates(self) -> Floats:
        columns = []
        for expression, values in zip(self.scenario.case.working_model, self.terms, strict=True):
            columns += indicators(values) if expression.is_factor else [values]
        if not columns:
            return np.empty((self.shape[0], 0, self.shape[1]))
        return standardize(np.stack(columns, axis=1))

    def assign(self, design: Design) -> Flags:
        stream = self._stream.branch("assignment", design.stream_key())
        return design.assign_trials(self.strata, stream.words(self.replicates, self.shape[1]))

    def observe(self, theta: float, treated: Flags, event_scale: float = 1) -> Outcomes:
        """The outcomes under an assignment. `event_scale` multiplies the events of the cut."""
        case, trials = self.scenario.case, self.shape[0]
        effect = {"theta": np.float64(theta), "treated": treated * 1.0}
        time = self._evaluate("event_time", case.event_time, **effect)
        event = np.isfinite(time)
        if case.censoring_time is not None:
            censoring = self._evaluate("censoring_time", case.censoring_time)
            event &= time <= censoring
            time = np.minimum(time, censoring)
        invalid = self._invalid | ~(time.min(axis=1) >= 0)
        if invalid.any():
            time = np.where(invalid[:, None], 1.0, time)
        failure = np.where(invalid, Failure.INVALID_DATA, Failure.NONE)
        if case.analysis is None:
            everyone = np.full(trials, self.shape[1])
            return Outcomes(time.copy(), event, everyone, np.full(trials, np.nan), failure)

        date, cut = self.entry + time, np.full((trials, 1), np.inf)
        if case.analysis.events is not None:
            events = self._evaluator.evaluate("analysis", case.analysis.events)
            last = max(round(events * event_scale), 1) - 1
            if last < self.shape[1]:
                cut = np.partition(np.where(event, date, np.inf), last, axis=1)[:, [last]]
        if case.analysis.time is not None:
            cut = np.minimum(cut, self._evaluator.evaluate("analysis", case.analysis.time))
        failure[np.isinf(cut[:, 0]) & ~invalid] = Failure.CUT_NOT_REACHED
        seen = date <= cut
        enrolled = (self.entry <= cut).sum(axis=1)
        time = np.where(seen, time, cut - self.entry)
        return Outcomes(time, event & seen, enrolled, cut[:, 0], failure)

    def trials(self, outcomes: Outcomes, rows: Integers, resamples: int = 0) -> Trials:
        """Some of the trials, which must have enrolled equally many, ready for testing."""
        size = outcomes.enrolled[rows[0]]

        def part(values: Any) -> Any:
            return np.ascontiguousarray(
                (values if len(rows) == len(values) else values[rows])[..., :size]
            )

        return Trials(
            part(outcomes.time),
            part(outcomes.event),
            part(self._working_covariates),
            Strata(part(self.strata.codes), self.strata.levels),
            Resampling(self._stream.branch("resampling"), self.replicates[rows], resamples),
        )
