"""How a scenario's trials unfold, whatever their design and tests: from a quick fixed sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from carsurv.cases.cut import CutData, cut
from carsurv.cases.follow_up import FollowUp, follow_up
from carsurv.cases.patients import Patients
from carsurv.cases.scenario import Scenario
from carsurv.cases.schedule import planned_looks
from carsurv.inference.result import Failure
from carsurv.numerics.arrays import Arms, Floats
from carsurv.randomization.design import Shares
from carsurv.theory.effects import even_arms

# Expected events err by about 0.2% with this many patients.
_PATIENTS, _MOST_TRIALS = 200_000, 2000
# No study has this seed, so a forecast belongs to the scenario alone.
_SEED = -1


@dataclass(frozen=True)
class Forecast:
    scenario: Scenario
    n: int
    theta: float
    shares: Shares
    endpoint: str = ""
    """By default, the one whose events are the trial's."""

    @property
    def endpoint_name(self) -> str:
        return self.endpoint or self.scenario.case.counted_endpoint

    @cached_property
    def patients(self) -> Patients:
        trials = min(max(_PATIENTS // self.n, 1), _MOST_TRIALS)
        return Patients(self.scenario, _SEED, self.n, np.arange(trials))

    @cached_property
    def arms(self) -> Arms:
        return np.broadcast_to(even_arms(self.n, self.shares), self.patients.shape)

    @cached_property
    def followed(self) -> FollowUp:
        return follow_up(self.patients, self.theta, self.arms)

    @cached_property
    def looks(self) -> list[CutData]:
        return [cut(self.followed, look, self.endpoint) for look in planned_looks(self.scenario)]

    @property
    def event_dates(self) -> Floats:
        """(trials, patients), in rising order; infinite for an event that is never seen."""
        return self.followed.event_dates(self.endpoint_name)

    @property
    def recruitment(self) -> float:
        """The mean date of the last patient's entry."""
        return float(self.patients.entry[:, -1].mean())

    def date_of(self, events: float) -> float:
        """The date by which a trial can expect so many events."""
        position = round(events * len(self.event_dates)) - 1
        return float(np.partition(self.event_dates, position, axis=None)[position])

    def _mean_at(self, look: int, values: Floats) -> float:
        """Over the trials that reach the look; NaN if none does."""
        is_reached = self.looks[look].failure == Failure.NONE
        return float(values[is_reached].mean()) if is_reached.any() else np.nan

    def mean_events(self, look: int, where: str = "") -> float:
        events = self.looks[look].event & self.patients.population(where)
        return self._mean_at(look, events.sum(axis=1))

    def share_of_events_after(self, time: float) -> float:
        """Of those at the last look, the share that come so long after entry."""
        data = self.looks[-1]
        return float((data.time[data.event] > time).mean()) if data.event.any() else 0

    def mean_date(self, look: int) -> float:
        """With no cut, that of the last event or censoring."""
        if self.scenario.case.analysis:
            return self._mean_at(look, self.looks[look].date)
        leaves = self.patients.entry + self.followed.by_endpoint[self.endpoint_name].time
        return self._mean_at(look, leaves.max(axis=1, where=np.isfinite(leaves), initial=0))
