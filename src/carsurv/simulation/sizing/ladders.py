"""What grows when a trial is sized, and what is held fixed. Each way is a ladder of trials."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.cases.patients import Look, date_of_arrivals, events_text, planned_looks
from carsurv.simulation.theory.expectations import ExpectedCourse

Unknown = Literal["patients", "events", "follow-up"]

_PATIENTS = [round(10 * 1.25**k) for k in range(45)]
# Events are nearer together, since power need not rise evenly with them if the effect is delayed.
_EVENT_STEP, _FEWEST_EVENTS = 1.12, 5


class PlannedTrial(NamedTuple):
    scenario: Scenario
    n: int


@dataclass(frozen=True)
class Ladder(ABC):
    planned: ExpectedCourse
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

    @property
    def _events(self) -> int | None:
        """Of the counted endpoint, at the last look that waits for any."""
        waiting = [look.events for look in self._looks if look.events]
        return waiting[-1][self._case.counted_endpoint] if waiting else None

    @property
    def _date(self) -> float | None:
        return self._looks[-1].date

    def _ending_at(self, events: float | None = None, date: float | None = None) -> Scenario:
        """With those in place of `_events` and `_date`, and the other looks' in proportion."""
        scenario, cuts = self.planned.scenario, []
        if events is None and date is None:
            return scenario
        for look in self._looks:
            counts, own_date = dict(look.events), look.date
            if events is not None and (last := self._events):
                counts = {name: max(1, round(events * (n / last))) for name, n in counts.items()}
            elif events is not None:
                counts = {self._case.counted_endpoint: round(events)}
            if date is not None:
                own_date = look.date and date * (look.date / self._date) if self._date else date
            cuts.append(look._replace(events=counts, date=own_date).as_cut())
        return replace(scenario, case=self._case.changed(analysis=cuts))

    def _least_follow_up(self) -> Iterator[str]:
        if (least := self._looks[-1].min_follow_up) is not None:
            yield f"at least {self._case.time_text(least)} of follow-up for every patient"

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
        events, date = self._events and size * (self._events / self.planned.n), None
        if self._date and self._case.accrual:
            date = self._recruitment(size) + self._follow_up(self._date)
        return PlannedTrial(self._ending_at(events, date), size)

    def held_fixed(self) -> Iterator[str]:
        events, date = self._events, self._date
        if self._case.accrual:
            yield "the accrual rates, so more patients take longer to recruit"
        elif self._case.entry_time:
            yield (
                "the recruitment period: any number of patients enter by date "
                f"{self.planned.recruitment:.3g}. To hold their rate instead, give `accrual`"
            )
        if events:
            kind = (
                f"{self._case.counted_endpoint} events"
                if self._case.endpoint_names[1:]
                else "events"
            )
            look = "the last look" if self._looks[-1].events else "the last look by events"
            yield f"{events / self.planned.n:.3g} {kind} per patient at {look}"
            yield from self._interim_looks("events")
        if date and self._case.accrual:
            wait = f"{self._case.time_text(self._follow_up(date))} after the last patient enters"
            yield f"the last look's latest date, {wait}" if events else f"a follow-up of {wait}"
            if not events:
                yield from self._interim_looks("date")
        elif date:
            yield "the dates of the looks" if len(self._looks) > 1 else "the date of the analysis"
        elif not self._case.analysis:
            yield "each patient's follow-up, to the event or to censoring"
        elif any(look.date for look in self._looks):
            yield "the dates of the interim looks"
        yield from self._least_follow_up()

    def beyond(self, is_above: bool) -> str:
        return f"not reached by n = {_PATIENTS[-1]:,}" if is_above else f"under {_PATIENTS[0]}"


class _LongerFollowUp(Ladder):
    """The patients are held, and the sizes are events."""

    def _in_the_end(self, endpoint: str) -> int:
        """The events that nearly every trial has."""
        dates = self.planned.followed.event_dates(endpoint)
        return int(np.quantile(np.isfinite(dates).sum(axis=1), 0.005))

    @cached_property
    def _most(self) -> int:
        return self._in_the_end(self._case.counted_endpoint)

    @cached_property
    def sizes(self) -> list[int]:
        sizes = {round(self._most / _EVENT_STEP**k) for k in range(120)}
        return sorted(size for size in sizes if size >= _FEWEST_EVENTS)

    @property
    def start(self) -> float:
        return self._looks[-1].events.get(self._case.counted_endpoint) or self.planned.mean_events(
            -1
        )

    def held_fixed(self) -> Iterator[str]:
        yield f"{self.planned.n:,} patients, and the way in which they are recruited"

    def beyond(self, is_above: bool) -> str:
        if is_above or not self.sizes:
            return f"not reached with {self.planned.n:,} patients"
        if self._looks[-1].min_follow_up is not None:
            return "reached within min_follow_up"
        return f"under {self.sizes[0]} events"


class MoreEvents(_LongerFollowUp):
    @cached_property
    def _most(self) -> int:
        """A look that waits for another endpoint may run out of its events sooner."""
        last, counted = self._events or 1, self._case.counted_endpoint
        waits = (item for look in self._looks for item in look.events.items())
        others = [self._in_the_end(name) * last // n for name, n in waits if name != counted]
        return min([self._in_the_end(counted), *others])

    def trial(self, size: int) -> PlannedTrial:
        return PlannedTrial(self._ending_at(events=size), self.planned.n)

    def held_fixed(self) -> Iterator[str]:
        yield from super().held_fixed()
        yield from self._interim_looks("events")
        if any(look.date for look in self._looks):
            yield "the latest date of each look"
        yield from self._least_follow_up()
        yield "looks by events, so the follow-up is the mean time that those take"


class LaterDate(_LongerFollowUp):
    def trial(self, size: int) -> PlannedTrial:
        return PlannedTrial(self._ending_at(date=self.planned.date_of(size)), self.planned.n)

    def held_fixed(self) -> Iterator[str]:
        yield from super().held_fixed()
        yield from self._interim_looks("date")
        if self._looks[-1].events:
            yield f"the limit of {events_text(self._looks[-1])}"
        elif self._events:
            yield "the events that the interim looks wait for"
        yield from self._least_follow_up()
        yield "looks by date, so the events are those expected by then"


class LongerMinimum(_LongerFollowUp):
    """For a last look that has only a `min_follow_up`."""

    def trial(self, size: int) -> PlannedTrial:
        least = max(self.planned.date_of(size) - self.planned.recruitment, 0)
        cuts = [look.as_cut() for look in self._looks[:-1]] + [{"min_follow_up": least}]
        scenario = replace(self.planned.scenario, case=self._case.changed(analysis=cuts))
        return PlannedTrial(scenario, self.planned.n)

    def held_fixed(self) -> Iterator[str]:
        yield from super().held_fixed()
        if len(self._looks) > 1:
            yield "the interim looks"
        yield "a last look by its follow-up, so the events are those expected by then"


def ladder_for(unknown: Unknown, planned: ExpectedCourse) -> Ladder:
    """Events and follow-up grow together. The case's looks say which of them is planned."""
    if unknown == "patients":
        return MorePatients(planned)
    if planned.scenario.case.analysis is None:
        return MoreEvents(planned) if unknown == "events" else LaterDate(planned)
    *interim, last = planned_looks(planned.scenario)
    if not (last.events or last.date):
        return LongerMinimum(planned)
    is_by_events = last.events and not (last.date and any(k.events == last.events for k in interim))
    return MoreEvents(planned) if is_by_events else LaterDate(planned)
