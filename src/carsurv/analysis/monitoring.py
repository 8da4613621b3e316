"""Monitoring a real trial: cutting its data at each look, and setting its tests against bounds."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from carsurv.analysis.batches import Batches
from carsurv.analysis.close_calls import CLEAR, Attempt, statistic_error, until_clear
from carsurv.analysis.options import Monitoring, Options, usual_alpha
from carsurv.analysis.records import LookResult
from carsurv.analysis.result import Analysis
from carsurv.cases.cut import Known, known_on
from carsurv.common.caller import argument, argument_name
from carsurv.common.errors import InputError, counted
from carsurv.common.settings import number_text
from carsurv.decisions.multiplicity import Multiplicity, alpha_of_each
from carsurv.decisions.stopping import Level, bound_as_hazard_ratio, bound_as_pvalue
from carsurv.inference.comparison import Comparison
from carsurv.inference.fits.two_groups import FURTHEST
from carsurv.inference.result import Alternative, Failure, Result
from carsurv.inference.testing.looks import run_looks
from carsurv.inference.testing.test import Test
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.reading.patients.calendar import Calendar, read_calendar
from carsurv.reading.patients.cohort import AnalysisSet, Cohort
from carsurv.reading.patients.steps import require_a_comparison

# Follow-up that ends sooner than this share of the way to the last look is probably out of date.
_UP_TO_DATE = 0.9


class _Cuts(NamedTuple):
    calendar: Calendar
    known: list[Known]

    @classmethod
    def of(cls, cohort: Cohort, plan: Monitoring) -> "_Cuts":
        calendar, known = read_calendar(cohort, plan.looks, plan.first_day), []
        batch_of_one = calendar.origin[None], cohort.time[None], cohort.event[None]
        for date in calendar.looks:
            [time], [event], _ = known_on(np.array([date]), *batch_of_one)
            entered = calendar.entry <= date
            known.append(Known(np.maximum(time, 0), event & entered, entered))
        return cls(calendar, known)

    def events_among(self, patients: Flags) -> Integers:
        return np.array([np.count_nonzero(look.event & patients) for look in self.known])


class Monitor:
    """Of one comparison. The `events` at each look are those of all the arms."""

    def __init__(
        self, cohort: Cohort, cuts: _Cuts, events: Integers, plan: Monitoring, level: Level
    ) -> None:
        self._whole, self._plan, self._level = cohort, plan, level
        self._entry, self._dates, self._texts, _ = cuts.calendar
        self._known = cuts.known
        self._events = events.tolist()
        self._shares = events / plan.planned_events
        if plan.final:
            self._shares[-1] = 1
        interim = np.count_nonzero(self._shares < 1)
        if plan.futility and 1 < len(plan.futility.values) < interim:
            cause = f"give one value for all looks, or one for each of the {interim} interim ones"
            raise InputError(f"{argument_name('futility')}: {cause}")
        if not self._known[-1].event.any():
            raise InputError(f"{argument_name('looks')}: by {self._texts[-1]} there was no event")

    @cached_property
    def cohort(self) -> Cohort:
        """The patients and their outcomes as they stood at the last look."""
        time, event, entered = self._known[-1]
        cohort = replace(self._whole, time=time, event=event).keeping(entered)
        require_a_comparison(cohort)
        return cohort

    @property
    def later_rows(self) -> Integers:
        """Those of the patients who entered after the last look."""
        return self._whole.rows[self._entry > self._dates[-1]]

    def _comparisons(self, batches: Batches, trial: AnalysisSet) -> Iterator[Comparison]:
        order = np.argsort(self._whole.rows)
        rows = order[np.searchsorted(self._whole.rows, trial.rows, sorter=order)]
        for time, event, entered in self._known:
            trials = replace(batches.of(trial), time=time[None, rows], event=event[None, rows])
            trials = trials.restricted_to(entered[None, rows])
            yield Comparison(trials, batches.design, trial.treated & trials.included)

    def _look(
        self, k: int, result: Result, bound: Floats, included: Flags, resamples: int | None
    ) -> LookResult:
        side, share = self._level[0], self._shares[k]

        def decide(errors: float) -> list[bool]:
            """The reruns move a bound too, but by about a tenth of what they move z."""
            moved = replace(result, statistic=result.statistic + errors * statistic_error(result))
            return [bool(each[0]) for each in self._plan.rule.decide(k, moved, bound, share, side)]

        crossed, is_futile = decided = decide(0)
        too_close = not decide(-CLEAR) == decided == decide(CLEAR)
        if result.failure[0]:
            bound = np.array([np.nan])
        log = result.sequential["log_hazard_ratio"][0]
        ratio = np.exp(log * np.inf if abs(log) >= FURTHEST else log)
        return LookResult(
            look=k + 1,
            date=self._texts[k],
            patients=int(included.sum()),
            events=self._events[k],
            final=bool(share >= 1),
            statistic=float(result.statistic[0]),
            pvalue=float(result.pvalue(side)[0]),
            hazard_ratio=float(ratio),
            bound=float(bound[0]),
            bound_p=float(bound_as_pvalue(bound, side)[0]),
            bound_hazard_ratio=float(bound_as_hazard_ratio(bound, result, side)[0]),
            crossed=crossed,
            futile=is_futile,
            failure=Failure(result.failure[0]).reason or None,
            resamples=resamples,
            too_close=too_close,
        )

    def _results(self, batches: Batches, attempt: Attempt) -> dict[str, list[LookResult]]:
        found, batches = {}, batches.with_resamples(attempt.resamples)
        for trial, its_tests in batches.by_patients(attempt.tests):
            comparisons = list(self._comparisons(batches, trial))
            by_look = run_looks([[(each, its_tests)] for each in comparisons], [self._level[0]])
            for name, test in its_tests.items():
                resamples = attempt.resamples if test.resamples_under(batches.design) else None
                results: Sequence[Result] = [each[0][name] for each in by_look]
                bounds = self._plan.rule.bounds(results, self._shares[None], self._level)
                found[name] = [
                    self._look(k, results[k], bounds[:, k], each.trials.included, resamples)
                    for k, each in enumerate(comparisons)
                ]
        return {name: found[name] for name in attempt.tests}

    def looks(
        self, batches: Batches, tests: Mapping[str, Test], options: Options
    ) -> dict[str, list[LookResult]]:
        """`batches` are those of `cohort`."""

        def run(
            attempt: Attempt, so_far: Mapping[str, list[LookResult]]
        ) -> dict[str, list[LookResult]]:
            found = self._results(batches, attempt)
            # A look that was clear stays as it was reported, whatever the later ones need.
            for name, looks in found.items():
                clear = [*takewhile(lambda look: not look.too_close, so_far.get(name, []))]
                looks[: len(clear)] = clear
            return found

        def is_clear(looks: Sequence[LookResult]) -> bool:
            return not any(look.too_close for look in looks)

        return until_clear(run, is_clear, tests, batches, options)

    def _notes(self) -> Iterator[str]:
        side, alpha = self._level
        sides = "two-sided" if side == "two-sided" else "one-sided"
        yield (
            f"Monitoring: {sides} at {number_text(100 * alpha)}%, with {self._plan.spending} by "
            f"the share of {self._plan.planned_events:,} planned events. The bounds allow for the "
            "looks; the p-values and intervals do not."
        )
        if self._shares.max() < 1:
            yield f"The last look is an interim one. If it is not, add {argument('final', True)}."
        patients = len(self.later_rows)
        events = (self._whole.event & ~self._known[-1].event).sum()
        if patients or events:
            yield (
                f"Cut the data at the last look, {self._texts[-1]}, which leaves out "
                f"{counted(patients, 'later patient')} and {counted(events, 'later event')}."
            )

    def _warnings(self) -> Iterator[str]:
        first, last = np.nanmin(self._entry), np.nanmax(self._entry + self._whole.time)
        if last - first < _UP_TO_DATE * (self._dates[-1] - first):
            yield (
                f"All follow-up ends well before the last look, {self._texts[-1]}. Check that the "
                "file is up to date, and that the entry, the times and the looks share their unit."
            )

    def added_to(self, analysis: Analysis) -> Analysis:
        """`analysis` is that of `cohort`."""
        return replace(
            analysis,
            notes=[*analysis.notes, *self._notes()],
            warnings=[*analysis.warnings, *self._warnings()],
            _context=analysis._context._replace(monitoring=self._plan),
        )


def monitors_of(
    cohorts: Sequence[Cohort], plan: Monitoring, side: Alternative, method: Multiplicity
) -> list[Monitor]:
    """For each comparison with the control, which all the `cohorts` share."""
    alpha = plan.alpha or usual_alpha(side)
    plan = plan.model_copy(update={"alpha": alpha})
    level = side, alpha_of_each(method, alpha, len(cohorts))
    pairs = [(cohort, _Cuts.of(cohort, plan)) for cohort in cohorts]
    first_cohort, first_cuts = pairs[0]
    events = first_cuts.events_among(~first_cohort.treated)
    events += sum(cuts.events_among(cohort.treated) for cohort, cuts in pairs)
    return [Monitor(cohort, cuts, events, plan, level) for cohort, cuts in pairs]
