"""A batch of simulated trials: their calendar, patients, arms, follow-up and data cuts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from carsurv.common.memory import OnDemand, Remembering
from carsurv.inference.fits.cox import standardize
from carsurv.inference.flexible_columns import Variables
from carsurv.inference.result import Failure
from carsurv.inference.testing.test import Test, factors_of, terms_of
from carsurv.inference.trials import AsRecorded, Resampling, Term, Trials, columns_of
from carsurv.numerics.arrays import Arms, Flags, Floats, Integers, Words
from carsurv.numerics.compiler import kernel
from carsurv.numerics.rows import sort_rows, take_in_rows
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design, Strata, Unassigned
from carsurv.simulation.cases.case import Accrual, Scenario
from carsurv.simulation.cases.curves import time_to_accumulate
from carsurv.simulation.cases.evaluation import ROW, Evaluator, draw_covariates, parameter_value
from carsurv.simulation.cases.expressions import Expression, Name, parse


class Look(NamedTuple):
    """When the data are cut: at the events or the date, whichever is first. By default, never."""

    events: Mapping[str, int] = {}
    """By endpoint. It waits for them all."""
    date: float | None = None
    min_follow_up: float | None = None
    """From the last patient's entry. It waits for that, whatever its events and date."""
    latest: float = math.inf
    """The earliest date of the later looks, which it does not pass."""
    after: "Look | None" = None
    """The look before, which it does not precede."""

    def as_cut(self, digits: int = 17) -> dict[str, Any]:
        """As a case's `analysis` takes it, with its times to so many digits."""
        times = {"time": self.date, "min_follow_up": self.min_follow_up}
        cut = {key: float(f"{time:.{digits}g}") for key, time in times.items() if time is not None}
        cut = {key: int(time) if time.is_integer() else time for key, time in cut.items()}
        return ({"events": self.events.get("", dict(self.events))} if self.events else {}) | cut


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
            date, least = (value(x, k) if x else None for x in (cut.time, cut.min_follow_up))
            stated.append(Look(events, date, least))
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


def _terms_of(terms: list[Term], n: int, trial: int) -> Floats:
    """One trial's working model, (patients, columns)."""
    return columns_of((term.at([trial]) for term in terms), (1, n))[0].T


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
            self._as_term(expression, self._finite("working_model", expression))
            for expression in scenario.case.working_model
        ]
        covariates = partial(_terms_of, self.terms, n)
        self.strata = replace(Strata.from_factors(self.factors, self.shape), covariates=covariates)
        self.fits = Remembering()

    def evaluate(self, name: str, expression: Expression) -> Floats:
        return np.broadcast_to(self._evaluator.evaluate(name, expression), self.shape)

    def outcome_times(self, theta: float, arms: Any) -> dict[str, dict[str, Floats]]:
        """As `Case.outcome_times` gives them."""
        return self._for_outcomes.outcome_times(self.scenario, theta, arms, self.shape)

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
        of_trials = self._stream.branch("per trial")
        return draw_covariates(
            self.scenario,
            lambda *draw: stream.branch(*draw).uniforms(replicates, n),
            lambda *draw: of_trials.branch(*draw).uniforms(replicates, 1),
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

    def _as_term(self, expression: Expression, values: Floats) -> Term:
        """It is missing wherever the population lacks a column that it uses."""
        case = self.scenario.case
        for name in set(expression.names) - case.own_names:
            if case.pool and (gaps := case.pool.column(name).gaps).any():
                values = np.where(gaps[self._evaluator.values[ROW]], np.nan, values)
        return Term(expression.text, values, case.is_factor(expression))

    def term(self, text: str) -> Term:
        """One that a test is adjusted for."""
        values = self.factor(text)
        return self._as_term(parse(text), np.where(np.isnan(values), np.inf, values))

    @cached_property
    def working_covariates(self) -> Floats:
        """(trials, covariates, patients), standardized."""
        return standardize(columns_of(self.terms, self.shape))

    def column(self, name: str) -> NDArray[Any]:
        """A covariate as a plug-in sees it. A population's words are words."""
        values, case = self.covariate(name), self.scenario.case
        if case.pool and name not in case.covariates and (words := case.pool.column(name).words):
            return np.array(words, object)[values.astype(int) - 1]
        return values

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


class ObservedTimes(NamedTuple):
    """One endpoint's outcomes, each (trials, patients) in arrival order."""

    time: Floats
    """From entry. It is infinite for a patient who is never censored and has no event."""
    event: Flags
    competing: Flags | None = None

    @classmethod
    def of(
        cls,
        event_time: Floats,
        censoring_time: Floats | None = None,
        competing_time: Floats | None = None,
    ) -> "ObservedTimes":
        """At one and the same time the event comes first, and censoring last."""
        time = event_time
        for other in (competing_time, censoring_time):
            time = time if other is None else np.minimum(time, other)
        has_ended = np.isfinite(time)
        event = has_ended & (event_time == time)
        if competing_time is None:
            return cls(np.ascontiguousarray(time), event)
        return cls(time, event, has_ended & ~event & (competing_time == time))


@dataclass(frozen=True, eq=False)
class FollowUp(Remembering):
    patients: Patients
    by_endpoint: dict[str, ObservedTimes]
    invalid: Flags
    """(trials,): the case gave an undefined value or a negative time, so the data mean nothing."""

    def event_dates(self, endpoint: str, first: int | None = None) -> Floats:
        """Each trial's, in rising order, and then infinity for each patient with no event.

        If only the `first` of them are wanted, the others may be left out.
        """
        (time, event, _), entry = self.by_endpoint[endpoint], self.patients.entry
        few = time.shape[1] // 8 if first and 8 * first < time.shape[1] else 0

        def sort() -> Floats:
            dates = np.where(event, entry + time, np.inf)
            return np.sort(np.partition(dates, few, axis=1)[:, :few] if few else dates, axis=1)

        return self.once((endpoint, few), sort)

    def baseline(self, included: Flags) -> Remembering:
        """As `Trials.baselines`."""
        if included.all():
            return self.patients.fits
        return self.once(np.packbits(included).tobytes(), Remembering)

    def same_as(self, other: "FollowUp") -> bool:
        return all(map(np.array_equal, self._arrays(), other._arrays()))

    def _arrays(self) -> list[Any]:
        return [self.invalid, *(array for seen in self.by_endpoint.values() for array in seen)]


def follow_up(patients: Patients, theta: float, arms: Arms) -> FollowUp:
    found = {
        name: ObservedTimes.of(**times)
        for name, times in patients.outcome_times(theta, arms).items()
    }
    invalid = patients.invalid.copy()
    for seen in found.values():
        invalid |= ~(seen.time.min(axis=1) >= 0)
    for name, seen in found.items() if invalid.any() else ():
        found[name] = seen._replace(time=np.where(invalid[:, None], 1.0, seen.time))
    return FollowUp(patients, found, invalid)


@dataclass(frozen=True, eq=False)
class CutData:
    """Of one endpoint. The arrays are (trials, patients) in arrival order, but for the last two."""

    followed: FollowUp
    look: Look
    time: Floats
    """Meaningless for a patient who has not entered."""
    event: Flags
    competing: Flags | None
    entered: Flags
    date: Floats
    """NaN without a cut."""
    failure: Integers

    @property
    def patients(self) -> Patients:
        return self.followed.patients

    @cached_property
    def endpoints(self) -> OnDemand["CutData"]:
        """At the same look, for a plug-in."""
        names = self.patients.scenario.case.endpoints or ()
        return OnDemand("endpoint", names, partial(cut, self.followed, self.look))

    @cached_property
    def _columns(self) -> OnDemand[NDArray[Any]]:
        case = self.patients.scenario.case
        of_file = (
            (name for name in case.pool.headings if name not in case.own_names) if case.pool else ()
        )
        return OnDemand("column", [*case.covariates, *of_file], self.patients.column)

    def as_recorded(self, trial: int) -> AsRecorded:
        return AsRecorded(
            self.patients.entry[trial],
            self.patients.strata.covariates(trial).T,
            self._columns.changed(lambda values: values[trial]),
            self.endpoints.changed(lambda data: (data.time[trial], data.event[trial])),
        )

    def trials(self, resamples: int = 0, tests: Sequence[Test] = (), where: str = "") -> Trials:
        """The data ready for the `tests`. A trial that has failed has nobody in its analysis."""
        patients, usable = self.patients, self.failure == Failure.NONE
        entered = self.entered if usable.all() else self.entered & usable[:, None]
        everyone = Trials(
            self.time,
            self.event,
            patients.working_covariates,
            patients.strata,
            patients.resampling(resamples),
            factors={text: patients.factor(text) for text in factors_of(tests)},
            terms={text: patients.term(text) for text in terms_of(tests)},
            as_recorded=self.as_recorded,
            competing=self.competing,
            working_model=patients.terms,
            arrival=np.arange(patients.shape[1], dtype=float),
            baselines=self.followed.baseline,
        )
        enrolled = everyone.restricted_to(entered)
        return enrolled.population(patients.population(where)) if where else enrolled


class KnownOnDate(NamedTuple):
    """What is known of each patient on a date."""

    time: Floats
    event: Flags
    entered: Flags
    is_over: Flags
    """Their follow-up has ended, in whatever way."""


@kernel
def _fill_known(
    dates: Floats, entry: Floats, time: Floats, event: Flags, known: KnownOnDate
) -> None:
    for r in range(len(dates)):
        date = dates[r]
        for i in range(time.shape[1]):
            # Rounding must not shorten a time that ends on the date.
            is_seen = entry[r, i] + time[r, i] <= date
            known.time[r, i] = min(time[r, i], np.inf if is_seen else date - entry[r, i])
            known.event[r, i] = event[r, i] & is_seen
            known.entered[r, i], known.is_over[r, i] = entry[r, i] <= date, is_seen


def known_on(dates: Floats, entry: Floats, time: Floats, event: Flags) -> KnownOnDate:
    """For a date in each trial; the others are (trials, patients)."""
    known = KnownOnDate(np.empty(time.shape), *np.empty((3, *time.shape), np.bool_))
    _fill_known(dates, entry, time, event, known)
    return known


def _date_of(followed: FollowUp, look: Look) -> Floats:
    """(trials,); infinite where it never comes."""
    trials, n = followed.patients.shape
    waits = [
        followed.event_dates(endpoint, count)[:, count - 1]
        if count <= n
        else np.full(trials, np.inf)
        for endpoint, count in look.events.items()
    ]
    date = np.max(waits, axis=0) if waits else np.full(trials, np.inf)
    date = np.minimum(date, min(look.date or np.inf, look.latest))
    if look.min_follow_up is not None:
        earliest = followed.patients.entry[:, -1] + look.min_follow_up
        date = np.maximum(date, earliest) if look.events or look.date else earliest
    return np.maximum(date, _date_of(followed, look.after)) if look.after else date


def cut(followed: FollowUp, look: Look, endpoint: str | None = None) -> CutData:
    """By default, of the endpoint whose events are the trial's."""
    patients = followed.patients
    time, event, competing = followed.by_endpoint[
        endpoint or patients.scenario.case.counted_endpoint
    ]
    failure = np.where(followed.invalid, Failure.INVALID_DATA, Failure.NONE)
    if look == Look():
        everyone, no_date = np.ones(time.shape, np.bool_), np.full(len(time), np.nan)
        return CutData(followed, look, time, event, competing, everyone, no_date, failure)

    date = _date_of(followed, look)
    failure[np.isinf(date) & ~followed.invalid] = Failure.CUT_NOT_REACHED
    known = known_on(date, patients.entry, time, event)
    competing = None if competing is None else competing & known.is_over
    return CutData(followed, look, known.time, known.event, competing, known.entered, date, failure)


@lru_cache(maxsize=1024)
def columns_in_pilot(scenario: Scenario, n: int, names: tuple[str, ...]) -> int:
    """Those of a flexible test with these terms, in one trial. It can raise `TooManyColumns`."""
    patients, everyone = Patients(scenario, 0, n, np.arange(1)), np.ones((1, n), np.bool_)
    terms = list(map(patients.term, names)) or patients.terms
    variables = Variables.of(everyone, patients.strata, terms, np.arange(n, dtype=float))
    return variables.most_plain + min(variables.most_shrunk(), n)
