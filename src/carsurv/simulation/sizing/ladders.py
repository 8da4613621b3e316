"""What grows when a trial is sized, and what is held fixed. Each way is a ladder of trials."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from carsurv.cases.case import Case, Scenario
from carsurv.cases.schedule import Look, date_of_arrivals, planned_looks
from carsurv.theory.forecast import Forecast

Unknown = Literal["patients", "events", "follow-up"]

_PATIENTS = [round(10 * 1.25**k) for k in range(45)]
# Events are nearer together, since power need not rise evenly with them if the effect is delayed.
_EVENT_STEP, _FEWEST_EVENTS = 1.12, 5


class PlannedTrial(NamedTuple):
    scenario: Scenario
    n: int


@dataclass(frozen=True)
class Ladder(ABC):
    planned: Forecast
    """The study's own trial."""

    @property
    @abstractmethod
    def sizes(self) -> list[int]:
        """Patients or events, rising. The probit of the power is about linear in their root."""

    @property
    @abstractmethod
    def start(self) -> float: ...

    @abstractmethod
    def trial(self, size: int) -> PlannedTrial: ...

    @abstractmethod
    def held_fixed(self) -> Iterator[str]: ...

    @abstractmethod
    def beyond(self, is_above: bool) -> str:
        """Words for an answer that lies past one of the ends."""

    @property
    def _case(self) -> Case:
        return self.planned.scenario.case

    @cached_property
    def _looks(self) -> list[Look]:
        return planned_looks(self.planned.scenario)

    def _with_analysis(self, **changes: Any) -> Scenario:
        scenario, settings = self.planned.scenario, self._case.settings()
        if not changes:
            return scenario
        settings["analysis"] = settings.get("analysis", {}) | changes
        return Scenario(scenario.name, Case.model_validate(settings), scenario.parameters)

    def _events_ending_at(self, events: float) -> list[int]:
        last = self._looks[-1].events
        shares = [look.events / last if look.events and last else 1 for look in self._looks]
        return [max(1, round(events * share)) for share in shares]

    def _dates_ending_at(self, date: float) -> list[float]:
        last = self._looks[-1].date
        return [date * (look.date / last if look.date and last else 1) for look in self._looks]

    def _interim_looks(self, of: str) -> Iterator[str]:
        if len(self._looks) > 1:
            yield f"each interim look's share of the last one's {of}"


class MorePatients(Ladder):
    @property
    def sizes(self) -> list[int]:
        return _PATIENTS

    @property
    def start(self) -> float:
        return self.planned.n

    def _recruitment(self, n: int) -> float:
        assert self._case.accrual
        return date_of_arrivals(self.planned.scenario, self._case.accrual, np.array([n])).item()

    def _follow_up(self, date: float) -> float:
        return max(date - self._recruitment(self.planned.n), 0)

    def trial(self, size: int) -> PlannedTrial:
        events, date = self._looks[-1]
        changes: dict[str, Any] = {}
        if events:
            changes["events"] = self._events_ending_at(size * (events / self.planned.n))
        if date and self._case.accrual:
            changes["time"] = self._dates_ending_at(self._recruitment(size) + self._follow_up(date))
        return PlannedTrial(self._with_analysis(**changes), size)

    def held_fixed(self) -> Iterator[str]:
        events, date = self._looks[-1]
        if self._case.accrual:
            yield "the accrual rates, so more patients take longer to recruit"
        elif self._case.entry_time:
            yield (
                "the recruitment period: any number of patients enter by date "
                f"{self.planned.recruitment:.3g}. To hold their rate instead, give `accrual`"
            )
        if events:
            yield f"{events / self.planned.n:.3g} events per patient at the last look"
            yield from self._interim_looks("events")
        if date and self._case.accrual:
            limit = "at most " if events else ""
            yield f"a follow-up of {limit}{self._follow_up(date):.3g} after the last patient enters"
            if not events:
                yield from self._interim_looks("date")
        elif date:
            yield "the dates of the looks" if len(self._looks) > 1 else "the date of the analysis"
        elif not events:
            yield "each patient's follow-up, to the event or to censoring"

    def beyond(self, is_above: bool) -> str:
        return f"not reached by n = {_PATIENTS[-1]:,}" if is_above else f"under {_PATIENTS[0]}"


class _LongerFollowUp(Ladder):
    """The patients are held, and the sizes are events."""

    @cached_property
    def sizes(self) -> list[int]:
        """Up to the events that nearly every trial has in the end."""
        most = int(np.quantile(np.isfinite(self.planned.event_dates).sum(axis=1), 0.005))
        sizes = {round(most / _EVENT_STEP**k) for k in range(120)}
        return sorted(size for size in sizes if size >= _FEWEST_EVENTS)

    @property
    def start(self) -> float:
        return self._looks[-1].events or self.planned.mean_events(-1)

    def held_fixed(self) -> Iterator[str]:
        yield f"{self.planned.n:,} patients, and the way in which they are recruited"

    def beyond(self, is_above: bool) -> str:
        if is_above or not self.sizes:
            return f"not reached with {self.planned.n:,} patients"
        return f"under {self.sizes[0]} events"


class MoreEvents(_LongerFollowUp):
    def trial(self, size: int) -> PlannedTrial:
        scenario = self._with_analysis(events=self._events_ending_at(size))
        return PlannedTrial(scenario, self.planned.n)

    def held_fixed(self) -> Iterator[str]:
        yield from super().held_fixed()
        yield from self._interim_looks("events")
        if self._looks[-1].date:
            yield "the latest date of each look"
        yield "looks by events, so the follow-up is the mean time that those take"


class LaterDate(_LongerFollowUp):
    def trial(self, size: int) -> PlannedTrial:
        dates = self._dates_ending_at(self.planned.date_of(size))
        return PlannedTrial(self._with_analysis(time=dates), self.planned.n)

    def held_fixed(self) -> Iterator[str]:
        yield from super().held_fixed()
        yield from self._interim_looks("date")
        if events := self._looks[-1].events:
            yield f"the limit of {events:,} events"
        yield "looks by date, so the events are those expected by then"


def ladder_for(unknown: Unknown, planned: Forecast) -> Ladder:
    """Events and follow-up grow together. The case's looks say which of them is planned."""
    if unknown == "patients":
        return MorePatients(planned)
    if (analysis := planned.scenario.case.analysis) is None:
        return MoreEvents(planned) if unknown == "events" else LaterDate(planned)
    is_by_events = len(analysis.events or ()) == analysis.looks
    return MoreEvents(planned) if is_by_events else LaterDate(planned)
