"""A scenario's calendar, the patients of a batch of trials, and the arms that they are given."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from carsurv.common.memory import Remembering
from carsurv.inference.fits.cox import standardize
from carsurv.inference.trials import AsRecorded, Resampling
from carsurv.numerics.arrays import Arms, Flags, Floats, Integers, Words
from carsurv.numerics.rows import sort_rows, take_in_rows
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design, Unassigned
from carsurv.randomization.strata import Strata, indicators
from carsurv.simulation.cases.case import Accrual, Case, Scenario
from carsurv.simulation.cases.draws import time_to_accumulate
from carsurv.simulation.cases.evaluation import ROW, Evaluator, draw_covariates, parameter_value
from carsurv.simulation.cases.expressions import Expression, Name, parse


class Look(NamedTuple):
    """When the data are cut: at the events or the date, whichever is first. With neither, never."""

    events: Mapping[str, int] = {}
    """By endpoint. It waits for them all."""
    date: float | None = None
    latest: float = math.inf
    """The earliest date of the later looks, which it does not pass."""
    after: "Look | None" = None
    """The look before, which it does not precede."""


def _values(scenario: Scenario, expressions: Iterable[Expression]) -> list[float]:
    return [parameter_value(scenario, expression) for expression in expressions]


def planned_looks(scenario: Scenario, scale: float = 1) -> list[Look]:
    """The case's `analysis`, with its events multiplied by `scale`."""

    def value(expressions: Sequence[Expression], k: int) -> float:
        """One stands for all of a cut's looks."""
        return parameter_value(scenario, expressions[k % len(expressions)])

    stated, looks = [], list[Look]()
    for cut in scenario.case.analysis or ():
        for k in range(cut.looks):
            events = {
                name or scenario.case.counted_endpoint: max(round(value(event, k) * scale), 1)
                for name, event in (cut.events or {}).items()
            }
            stated.append(Look(events, value(cut.time, k) if cut.time else None))
    for k, look in enumerate(stated):
        latest = min((look.date for look in stated[k + 1 :] if look.date), default=math.inf)
        looks.append(look._replace(latest=latest, after=looks[-1] if looks else None))
    return looks or [Look()]


def events_text(look: Look) -> str:
    """Such as "300 events", or "300 pfs events and 200 os events"."""
    return " and ".join(
        f"{n:,} {name} events".replace("  ", " ") for name, n in look.events.items()
    )


def accrual_values(scenario: Scenario, accrual: Accrual) -> tuple[list[float], list[float]]:
    """The rates and the breaks."""
    return _values(scenario, accrual.rates), _values(scenario, accrual.breaks)


def date_of_arrivals(scenario: Scenario, accrual: Accrual, patients: Floats) -> Floats:
    """The dates by which the accrual rates add up to these numbers of patients."""
    with np.errstate(divide="ignore", invalid="ignore"):  # A pause has a rate of 0.
        return time_to_accumulate(patients, *accrual_values(scenario, accrual))


def _columns(case: Case, terms: list[tuple[Expression, Floats]], shape: tuple[int, ...]) -> Floats:
    """(trials, columns, patients), from terms and their values, each of that `shape`."""
    columns = []
    for expression, values in terms:
        columns += indicators(values) if case.is_factor(expression) else [values]
    return np.stack(columns, axis=1) if columns else np.empty((shape[0], 0, shape[1]))


class Assignment(NamedTuple):
    arms: Arms
    failed: Flags
    """(trials,): a user's design failed, so the arms mean nothing."""


class Patients:
    """The patients of some replicates, (trials, patients) in arrival order.

    Their random numbers depend on the seed, the case's population, n and the replicate alone. So
    designs, values of θ and values of the parameters are compared on the same patients.

    A large sample that stands for a smaller trial has `scale` times its patients and accrual rates.
    """

    def __init__(
        self, scenario: Scenario, seed: int, n: int, replicates: Integers, scale: float = 1
    ) -> None:
        self.scenario, self.replicates, self.shape = scenario, replicates, (len(replicates), n)
        self._stream = stream = Stream.named(seed, scenario.case.population_key, n)
        self._evaluator = self._draw_covariates(stream)
        self.invalid = np.zeros(len(replicates), np.bool_)
        self.entry: Floats = np.zeros(self.shape)
        if scenario.case.entry_time is not None:
            self._sort_by_entry(self._finite("entry_time", scenario.case.entry_time))
        if (accrual := scenario.case.accrual) is not None:
            gaps = -np.log(stream.branch("accrual").uniforms(replicates, n))
            self.entry = date_of_arrivals(scenario, accrual, gaps.cumsum(axis=1) / scale)
        self.factors = [self._finite("strata", stratum) for stratum in scenario.case.strata]
        self.terms = [
            self._finite("working_model", expression) for expression in scenario.case.working_model
        ]
        self.strata = Strata.from_factors(self.factors, self.shape)
        self.fits = Remembering()

    def evaluate(self, name: str, expression: Expression) -> Floats:
        return np.broadcast_to(self._evaluator.evaluate(name, expression), self.shape)

    def outcome_times(self, theta: float, arms: Any) -> dict[str, dict[str, Floats]]:
        """As `Case.outcome_times` gives them."""
        case = self.scenario.case
        return self._for_outcomes.outcome_times(case, case.effect(theta, arms), self.shape)

    @cached_property
    def _for_outcomes(self) -> Evaluator:
        """To weaken the covariates, some patients' outcomes follow those of a stranger.

        Each arm's survival stays as it was. What the covariates explain falls with the square of
        the share who keep their own.
        """
        if self.scenario.strength == 1:
            return self._evaluator
        stream, ours = self._stream.branch("strangers"), self._evaluator.values
        strangers = self._draw_covariates(stream).values
        is_own = stream.uniforms(self.replicates, self.shape[1]) < self.scenario.strength**0.5
        names = strangers.keys() - self.scenario.parameters.keys()
        mixed = {name: np.where(is_own, ours[name], strangers[name]) for name in names}
        return replace(self._evaluator, values=ours | mixed)

    def _draw_covariates(self, stream: Stream) -> Evaluator:
        replicates, n = self.replicates, self.shape[1]
        return draw_covariates(
            self.scenario, lambda *draw: stream.branch(*draw).uniforms(replicates, n)
        )

    def _finite(self, name: str, expression: Expression) -> Floats:
        values = self.evaluate(name, expression)
        invalid = np.logical_not(np.isfinite(values).all(axis=1))
        self.invalid |= invalid
        return np.where(invalid[:, None], 0.0, values) if invalid.any() else values

    def _sort_by_entry(self, entry: Floats) -> None:
        order, self.entry = sort_rows(entry)
        for name in self.scenario.case.covariates:
            self._evaluator.values[name] = take_in_rows(self.covariate(name), order)
        if (rows := self._evaluator.values.get(ROW)) is not None:
            self._evaluator.values[ROW] = np.take_along_axis(rows, order, axis=1)

    def covariate(self, name: str) -> Floats:
        return np.broadcast_to(self._evaluator.value(name, Name(name)), self.shape)

    def factor(self, text: str) -> Floats:
        """The values of a factor or a term that a test names: any expression of the covariates."""
        return self.evaluate("strata", parse(text))

    def population(self, where: str) -> Flags:
        """Who meets a hypothesis's condition. Everyone meets an empty one."""
        return self.factor(where) != 0 if where else np.ones(self.shape, np.bool_)

    def term(self, text: str) -> Floats:
        """(trials, columns, patients), standardized, for a term that a test is adjusted for."""
        terms = [(parse(text), self.factor(text))]
        return standardize(_columns(self.scenario.case, terms, self.shape))

    def _model_matrix(self, trials: slice) -> Floats:
        case = self.scenario.case
        terms = [(t, term[trials]) for t, term in zip(case.working_model, self.terms, strict=True)]
        return _columns(case, terms, self.entry[trials].shape)

    @cached_property
    def working_covariates(self) -> Floats:
        """(trials, covariates, patients), standardized."""
        return standardize(self._model_matrix(slice(None)))

    def as_recorded(self, trial: int) -> AsRecorded:
        return AsRecorded(self.entry[trial], self._model_matrix(slice(trial, trial + 1))[0])

    def words_for(self, design: Design) -> Words:
        """The random words of the assignments, (patients, trials)."""
        stream = self._stream.branch("assignment", design.stream_key())
        return stream.words(self.replicates, self.shape[1])

    def assign(self, design: Design) -> Arms:
        return design.assign_trials(self.strata, self.words_for(design))

    def try_to_assign(self, design: Design) -> Assignment:
        try:
            return Assignment(self.assign(design), np.zeros(len(self.replicates), np.bool_))
        except Unassigned as error:
            return Assignment(np.ascontiguousarray(error.arms.T), error.failed)

    def resampling(self, resamples: int) -> Resampling:
        return Resampling(self._stream.branch("resampling"), self.replicates, resamples)
