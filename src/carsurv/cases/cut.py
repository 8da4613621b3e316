"""The data cut: what is known of a trial on the day of an analysis."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from carsurv.cases.follow_up import FollowUp
from carsurv.cases.patients import Patients
from carsurv.cases.schedule import Look
from carsurv.inference.result import Failure
from carsurv.inference.trials import Trials
from carsurv.numerics.arrays import Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class CutData:
    """`time`, `event` and `entered` are (trials, patients) in arrival order, the rest (trials,)."""

    patients: Patients
    time: Floats
    """Meaningless for a patient who has not entered."""
    event: Flags
    entered: Flags
    date: Floats
    """NaN without a cut."""
    failure: Integers

    def trials(self, resamples: int = 0, factors: Iterable[str] = ()) -> Trials:
        """The data ready for testing. A trial that has failed has nobody in its analysis."""
        patients, usable = self.patients, self.failure == Failure.NONE
        resampling = patients.resampling(resamples)
        named = {text: patients.factor(text) for text in factors}
        baseline = patients.working_covariates, patients.strata
        everyone = Trials(
            self.time, self.event, *baseline, resampling, named, as_recorded=patients.as_recorded
        )
        return everyone.restricted_to(self.entered & usable[:, None])


def known_on(date: Any, entry: Floats, time: Floats, event: Flags) -> tuple[Floats, Flags, Flags]:
    """The times and events as they stood on a date, and who had entered."""
    seen, known = entry + time <= date, np.minimum(time, date - entry)
    # Rounding must not shorten a time that ends on the date. One `np.where` would be slower.
    np.copyto(known, time, where=seen & (known < time))
    return known, event & seen, entry <= date


def cut(followed: FollowUp, look: Look) -> CutData:
    patients, (trials, n) = followed.patients, followed.time.shape
    failure = np.where(followed.invalid, Failure.INVALID_DATA, Failure.NONE)
    if look == Look():
        everyone, no_date = np.ones((trials, n), np.bool_), np.full(trials, np.nan)
        return CutData(patients, followed.time, followed.event, everyone, no_date, failure)

    date = np.full((trials, 1), np.inf)
    if look.events is not None and look.events <= n:
        date = followed.event_dates[:, [look.events - 1]]
    if look.date is not None:
        date = np.minimum(date, look.date)
    failure[np.isinf(date[:, 0]) & ~followed.invalid] = Failure.CUT_NOT_REACHED
    known = known_on(date, patients.entry, followed.time, followed.event)
    return CutData(patients, *known, date[:, 0], failure)
