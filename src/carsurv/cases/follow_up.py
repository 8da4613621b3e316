"""Follow-up: what would be seen of each patient if the trial were never cut."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from carsurv.cases.patients import Patients
from carsurv.numerics.arrays import Arms, Flags, Floats


@dataclass(frozen=True, eq=False)
class FollowUp:
    """`time` and `event` are (trials, patients) in arrival order."""

    patients: Patients
    time: Floats
    """From entry. It is infinite for a patient who is never censored and never has the event."""
    event: Flags
    invalid: Flags
    """(trials,): the case gave an undefined value or a negative time, so the data mean nothing."""

    @cached_property
    def event_dates(self) -> Floats:
        """Each trial's, in rising order, and then infinity for each patient with no event."""
        return np.sort(np.where(self.event, self.patients.entry + self.time, np.inf), axis=1)

    def same_as(self, other: "FollowUp") -> bool:
        return (
            np.array_equal(self.time, other.time)
            and np.array_equal(self.event, other.event)
            and np.array_equal(self.invalid, other.invalid)
        )


def follow_up(patients: Patients, theta: float, arms: Arms) -> FollowUp:
    case = patients.scenario.case
    effect = case.effect(theta, arms)
    time = patients.evaluate("event_time", case.event_time, **effect)
    event = np.isfinite(time)
    if case.censoring_time is not None:
        censoring = patients.evaluate("censoring_time", case.censoring_time, **effect)
        event &= time <= censoring
        time = np.minimum(time, censoring)
    invalid = patients.invalid | ~(time.min(axis=1) >= 0)
    if invalid.any():
        time = np.where(invalid[:, None], 1.0, time)
    return FollowUp(patients, np.ascontiguousarray(time), event, invalid)
