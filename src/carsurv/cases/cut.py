"""The data cut: what is known of a trial on the day of an analysis."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from carsurv.cases.follow_up import FollowUp
from carsurv.cases.patients import Patients
from carsurv.inference.result import Failure
from carsurv.inference.trials import Trials
from carsurv.numerics.arrays import Flags, Floats, Integers


class Look(NamedTuple):
    """When the data are cut: at whichever comes first. With neither they are not cut."""

    events: int | None = None
    date: float | None = None


def planned_look(patients: Patients, event_scale: float = 1) -> Look:
    """The case's own `analysis`, with its events multiplied by `event_scale`."""
    values = {
        key: float(patients.evaluate("analysis", expression)[0, 0])
        for key, expression in patients.scenario.case.analysis or ()
        if expression is not None
    }
    events = max(round(values["events"] * event_scale), 1) if "events" in values else None
    return Look(events, values.get("time"))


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
        everyone = Trials(
            self.time, self.event, patients.working_covariates, patients.strata, resampling, named
        )
        return everyone.restricted_to(self.entered & usable[:, None])


def cut(followed: FollowUp, look: Look) -> CutData:
    patients, (trials, n) = followed.patients, followed.time.shape
    failure = np.where(followed.invalid, Failure.INVALID_DATA, Failure.NONE)
    if look == Look():
        everyone, no_date = np.ones((trials, n), np.bool_), np.full(trials, np.nan)
        return CutData(patients, followed.time, followed.event, everyone, no_date, failure)

    leaves, date = patients.entry + followed.time, np.full((trials, 1), np.inf)
    if look.events is not None and look.events <= n:
        last = look.events - 1
        date = np.partition(np.where(followed.event, leaves, np.inf), last, axis=1)[:, [last]]
    if look.date is not None:
        date = np.minimum(date, look.date)
    failure[np.isinf(date[:, 0]) & ~followed.invalid] = Failure.CUT_NOT_REACHED
    seen = leaves <= date
    time = np.where(seen, followed.time, date - patients.entry)
    entered = patients.entry <= date
    return CutData(patients, time, followed.event & seen, entered, date[:, 0], failure)
