"""The data cut: what is known of a trial on the day of an analysis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from carsurv.cases.follow_up import FollowUp
from carsurv.cases.patients import Patients
from carsurv.cases.schedule import Look
from carsurv.inference.result import Failure
from carsurv.inference.testing.test import Test, factors_of, terms_of
from carsurv.inference.trials import Trials
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.compiler import kernel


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


class Known(NamedTuple):
    """What is known of each patient on a date."""

    time: Floats
    event: Flags
    entered: Flags
    is_over: Flags
    """Their follow-up has ended, in whatever way."""


@kernel
def _fill_known(dates: Floats, entry: Floats, time: Floats, event: Flags, known: Known) -> None:
    for r in range(len(dates)):
        date = dates[r]
        for i in range(time.shape[1]):
            # Rounding must not shorten a time that ends on the date.
            is_seen = entry[r, i] + time[r, i] <= date
            known.time[r, i] = min(time[r, i], np.inf if is_seen else date - entry[r, i])
            known.event[r, i] = event[r, i] & is_seen
            known.entered[r, i], known.is_over[r, i] = entry[r, i] <= date, is_seen


def known_on(dates: Floats, entry: Floats, time: Floats, event: Flags) -> Known:
    """For a date in each trial; the others are (trials, patients)."""
    known = Known(np.empty(time.shape), *np.empty((3, *time.shape), np.bool_))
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
