"""Follow-up: what would be seen of each patient if the trial were never cut."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from carsurv.cases.patients import Patients
from carsurv.common.memory import Remembering
from carsurv.numerics.arrays import Arms, Flags, Floats


class Seen(NamedTuple):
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
    ) -> "Seen":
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
    by_endpoint: dict[str, Seen]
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
    found = {name: Seen.of(**times) for name, times in patients.outcome_times(theta, arms).items()}
    invalid = patients.invalid.copy()
    for seen in found.values():
        invalid |= ~(seen.time.min(axis=1) >= 0)
    for name, seen in found.items() if invalid.any() else ():
        found[name] = seen._replace(time=np.where(invalid[:, None], 1.0, seen.time))
    return FollowUp(patients, found, invalid)
