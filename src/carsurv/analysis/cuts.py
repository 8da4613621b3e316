"""One comparison of a real trial, as it stood at each of its looks."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from carsurv.analysis.batches import Batches
from carsurv.analysis.plan import Plan
from carsurv.cases.cut import Known, known_on
from carsurv.common.errors import argument_mistake, counted
from carsurv.inference.comparison import Comparison
from carsurv.numerics.arrays import Flags, Integers
from carsurv.reading.patients.calendar import Calendar, read_calendar
from carsurv.reading.patients.cohort import AnalysisSet, Cohort, FollowedPatients
from carsurv.reading.patients.steps import require_a_comparison

# Follow-up that ends sooner than this share of the way to the last look is probably out of date.
_UP_TO_DATE = 0.9


def known_at_looks(patients: FollowedPatients, calendar: Calendar) -> Iterator[Known]:
    batch_of_one = calendar.origin[None], patients.time[None], patients.event[None]
    for date in calendar.looks:
        [time], [event], _, [is_over] = known_on(np.array([date]), *batch_of_one)
        entered = calendar.entry <= date
        yield Known(np.maximum(time, 0), event & entered, entered, is_over)


def left_out(patients: FollowedPatients, calendar: Calendar, known: Known) -> str:
    """What the cut at the last look leaves out, in words; empty if nothing."""
    later, events = calendar.enters_later.sum(), (patients.event & ~known.event).sum()
    words = f"{counted(later, 'later patient')} and {counted(events, 'later event')}"
    return words if later or events else ""


class Cuts:
    def __init__(self, whole: Cohort, plan: Plan) -> None:
        self.whole, self.calendar = whole, read_calendar(whole, plan.looks, plan.first_day)
        self.known = list(known_at_looks(whole, self.calendar))
        self._last_date = f"{self.calendar.unit} {self.calendar.texts[-1]}".strip()
        if not self.known[-1].event.any():
            raise argument_mistake(f"by {self._last_date} there was no event", "looks")

    def events_among(self, patients: Flags) -> Integers:
        return np.array([np.count_nonzero(look.event & patients) for look in self.known])

    @cached_property
    def cohort(self) -> Cohort:
        """The patients and their outcomes as they stood at the last look."""
        time, event, entered, is_over = self.known[-1]
        competing = self.whole.competing & is_over
        cohort = replace(self.whole, time=time, event=event, competing=competing).keeping(entered)
        require_a_comparison(cohort)
        return cohort

    @property
    def later_rows(self) -> Integers:
        """Those of the patients who entered after the last look."""
        return self.whole.rows[self.calendar.enters_later]

    def comparisons(self, batches: Batches, trial: AnalysisSet) -> Iterator[Comparison]:
        """At each look. `batches` are those of `cohort`."""
        order = np.argsort(self.whole.rows)
        rows = order[np.searchsorted(self.whole.rows, trial.rows, sorter=order)]
        for time, event, entered, is_over in self.known:
            trials = replace(
                batches.of(trial),
                time=time[None, rows],
                event=event[None, rows],
                competing=(self.whole.competing & is_over)[None, rows],
            )
            trials = trials.restricted_to(entered[None, rows])
            yield Comparison(trials, batches.design, trial.treated & trials.included)

    def fewest_at_risk(self, look: int, time: float) -> int:
        """In either arm, so long after entry."""
        known, treated = self.known[look], self.whole.treated
        is_at_risk = known.entered & (known.time >= time)
        return int(min((is_at_risk & treated).sum(), (is_at_risk & ~treated).sum()))

    def notes(self) -> Iterator[str]:
        if later := left_out(self.whole, self.calendar, self.known[-1]):
            yield f"Cut the data at the last look, {self._last_date}, which leaves out {later}."

    def warnings(self) -> Iterator[str]:
        entry = self.calendar.entry
        first, last = np.nanmin(entry), np.nanmax(entry + self.whole.time)
        if last - first < _UP_TO_DATE * (self.calendar.looks[-1] - first):
            yield (
                f"All follow-up ends well before the last look, {self._last_date}. Check that the "
                "file is up to date, and that the entry, the times and the looks share their unit."
            )
