"""What would be seen of each patient if the trial were never cut, and what is known at a cut."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from carsurv.common.memory import Remembering
from carsurv.inference.result import Failure
from carsurv.inference.testing.test import Test, factors_of, terms_of
from carsurv.inference.trials import Trials
from carsurv.numerics.arrays import Arms, Flags, Floats, Integers
from carsurv.numerics.compiler import kernel
from carsurv.simulation.cases.patients import Look, Patients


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

    def event_dates(self, endpoint: str) -> Floats:
        """Each trial's, in rising order, and then infinity for each patient with no event."""
        (time, event, _), entry = self.by_endpoint[endpoint], self.patients.entry
        return self.once(endpoint, lambda: np.sort(np.where(event, entry + time, np.inf), axis=1))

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

    patients: Patients
    time: Floats
    """Meaningless for a patient who has not entered."""
    event: Flags
    competing: Flags | None
    entered: Flags
    date: Floats
    """NaN without a cut."""
    failure: Integers

    def trials(self, resamples: int = 0, tests: Sequence[Test] = (), where: str = "") -> Trials:
        """The data ready for the `tests`. A trial that has failed has nobody in its analysis."""
        patients, usable = self.patients, self.failure == Failure.NONE
        everyone = Trials(
            self.time,
            self.event,
            patients.working_covariates,
            patients.strata,
            patients.resampling(resamples),
            factors={text: patients.factor(text) for text in factors_of(tests)},
            terms={text: patients.term(text) for text in terms_of(tests)},
            as_recorded=patients.as_recorded,
            competing=self.competing,
            baseline=patients.fits,
        )
        enrolled = everyone.restricted_to(self.entered & usable[:, None])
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
        followed.event_dates(endpoint)[:, count - 1] if count <= n else np.full(trials, np.inf)
        for endpoint, count in look.events.items()
    ]
    date = np.max(waits, axis=0) if waits else np.full(trials, np.inf)
    date = np.minimum(date, min(look.date or np.inf, look.latest))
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
        return CutData(patients, time, event, competing, everyone, no_date, failure)

    date = _date_of(followed, look)
    failure[np.isinf(date) & ~followed.invalid] = Failure.CUT_NOT_REACHED
    known = known_on(date, patients.entry, time, event)
    competing = None if competing is None else competing & known.is_over
    return CutData(patients, known.time, known.event, competing, known.entered, date, failure)
