"""One arm against the control, as masks on an endpoint's table and as the kernels' batch of one."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from carsurv.analysis import diagnostics
from carsurv.analysis.diagnostics import Randomized
from carsurv.analysis.plan import Plan
from carsurv.common.errors import InputError, argument_mistake, counted
from carsurv.common.memory import OnDemand, Remembering
from carsurv.common.notes import Scope, concerning, note, warn
from carsurv.data.columns.covariates import check_model, model_matrix, refuse_copy_of_arm, strata_of
from carsurv.data.patients.calendar import Calendar, read_entry
from carsurv.data.patients.for_plugins import other_columns, same_patients
from carsurv.data.patients.table import PatientTable
from carsurv.inference.fits.cox import standardize
from carsurv.inference.result import Validity
from carsurv.inference.statistics.adjusted_by_arm import AdjustedLogRank
from carsurv.inference.statistics.statistic import Baseline
from carsurv.inference.testing.test import Limit, Test
from carsurv.inference.trials import AsRecorded, Comparison, Resampling, Term, Trials
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design
from carsurv.simulation.cases.patients import KnownOnDate, known_on

UNSEEDED = Stream.named(0, "analysis")
"""For the checks of a trial and its tests, whose outcome nobody should be able to choose."""
# Follow-up that ends sooner than this share of the way to the last look is probably out of date.
_UP_TO_DATE = 0.9


def known_at_looks(table: PatientTable, calendar: Calendar) -> Iterator[KnownOnDate]:
    batch_of_one = calendar.origin[None], table.time[None], table.event[None]
    for date in calendar.looks:
        [time], [event], _, [is_over] = known_on(np.array([date]), *batch_of_one)
        entered = table.analysed & (calendar.entry <= date)
        yield KnownOnDate(np.maximum(time, 0), event & entered, entered, is_over)


def note_cut(table: PatientTable, calendar: Calendar, event_by_then: Flags, where: str) -> None:
    later, events = calendar.enters_later.sum(), (table.event & ~event_by_then).sum()
    if later or events:
        counts = {"later patient": later, "later event": events}
        left_out = " and ".join(counted(count, kind) for kind, count in counts.items() if count)
        note("cut", f"Cut the data at {where}, which leaves out {left_out}.")


def warn_if_out_of_date(table: PatientTable, calendar: Calendar) -> None:
    first, last = np.nanmin(calendar.entry), np.nanmax(calendar.entry + table.time)
    if last - first < _UP_TO_DATE * (calendar.looks[-1] - first):
        warn(
            "out of date",
            f"All follow-up ends well before the last look, {calendar.last_date}. Check that the "
            "file is up to date, and that the entry, the times and the looks share their unit.",
        )


Timelines = Mapping[str, tuple[PatientTable, Calendar | None]]
"""Every endpoint's table and calendar, by its name."""


@dataclass(frozen=True, eq=False)
class Contrast(Remembering):
    """Patients are given as `rows`, which are positions in the table, in order of arrival."""

    table: PatientTable
    """Those analysed are its population, in all the arms."""
    arm: int
    names: tuple[str, str]
    """The control's and the treated arm's."""
    design: Design
    """That of these two arms."""
    plan: Plan
    calendar: Calendar | None
    scope: Scope
    endpoints: Timelines

    @cached_property
    def at_looks(self) -> list[PatientTable]:
        """The table as it stood at each look. A trial that is not monitored has one."""
        table = self.table
        if self.calendar is None:
            return [table]
        return [
            replace(
                table, analysed=entered, time=time, event=event, competing=table.competing & over
            )
            for time, event, entered, over in known_at_looks(table, self.calendar)
        ]

    @property
    def now(self) -> PatientTable:
        return self.at_looks[-1]

    @cached_property
    def has_ended(self) -> Flags:
        """The patients whose follow-up was over by the last look, and was not cut short by it."""
        if self.calendar is None:
            return self.table.analysed
        *_, known = known_at_looks(self.table, self.calendar)
        return known.entered & known.is_over

    @property
    def left_early(self) -> Flags:
        return self.table.named_dropouts & self.has_ended & ~self.now.event & ~self.now.competing

    def up_to_look(self, looks: int | None) -> "Contrast":
        if self.calendar is None or looks is None or looks == len(self.at_looks):
            return self
        calendar = self.calendar.up_to(looks)
        return self.once(looks, lambda: replace(self, calendar=calendar))

    @property
    def _in_pair(self) -> Flags:
        return np.isin(self.table.arm, (0, self.arm))

    @cached_property
    def _arrivals(self) -> Integers:
        return self.table.among(self._in_pair).by_arrival()

    def rows(self, *needs: Baseline, named: Collection[str] = ()) -> Integers:
        """Those who have entered, and have the baseline data that an analysis needs."""
        is_wanted = self.now.analysed & self.table.having(*needs, named=named)
        return self._arrivals[is_wanted[self._arrivals]]

    def rows_of(self, test: Test, *further: Baseline) -> Integers:
        return self.rows(*test.needs, *further, named=test.named)

    def events_of(self, rows: Integers) -> int:
        return int(self.now.event[rows].sum())

    def by_patients(
        self, tests: Mapping[str, Test], *further: Baseline
    ) -> list[tuple[Integers, dict[str, Test]]]:
        """Tests of the same patients are run together, and so share their fits and reruns."""
        groups: dict[bytes, tuple[Integers, dict[str, Test]]] = {}
        for name, test in tests.items():
            rows = self.rows_of(test, *further)
            groups.setdefault(rows.tobytes(), (rows, {}))[1][name] = test
        return list(groups.values())

    @cached_property
    def randomized(self) -> Randomized:
        table, calendar = self.table, self.calendar
        # Independent coins take no notice of the other patients, or of their order.
        among = self._in_pair & (table.analysed | (self.design.nu != 1))
        later = table.analysed & (calendar.enters_later if calendar else False)
        return Randomized.of(table, among, self._arrivals, later)

    def model(self, terms: Sequence[Term], rows: Integers) -> tuple[Floats, list[str]]:
        with concerning(self.scope):
            return model_matrix(self.table.source, terms, rows)

    @cached_property
    def covariate_names(self) -> list[str]:
        """For each column of the working model."""
        return self.model(self.table.covariates, self.rows("covariates"))[1]

    @cached_property
    def stratum_names(self) -> dict[int, str]:
        return strata_of(self.table.strata, self.rows("strata"))[1]

    @property
    def has_strata(self) -> bool:
        return len(self.stratum_names) > 1

    @property
    def has_baseline(self) -> bool:
        """There is something to adjust for. The order counts only if the design went by it."""
        if self.has_strata or self.covariate_names:
            return True
        arrival = self.table.arrival[self.rows("order")]
        return self.design.nu != 1 and (self.table.roles.rows_in_order or len(set(arrival)) > 1)

    def _covariates(self, rows: Integers) -> Floats:
        """The working model's columns, if all these patients have them."""
        are_known = self.table.having("covariates")[rows].all()
        return self.model(self.table.covariates if are_known else [], rows)[0]

    def _as_recorded(self, rows: Integers, look: int) -> Callable[[int], AsRecorded] | None:
        if not self.plan.has_plugin_test:
            return None

        def outcome(name: str) -> tuple[Floats, Flags]:
            other, calendar = self.endpoints[name]
            time, event = other.time, other.event
            dates = calendar.texts if calendar else [""]
            if (date := self.calendar.texts[look] if self.calendar else "") not in dates:
                raise InputError(f"give {name} the same `looks` as the endpoint that is tested")
            if calendar:
                time, event, *_ = [*known_at_looks(other, calendar)][dates.index(date)]
            places = same_patients(self.table, other)[rows]
            return np.append(time, np.nan)[places], np.append(event, False)[places]

        columns = other_columns(self.table).changed(lambda values: values[rows])
        endpoints = OnDemand("endpoint", filter(None, self.endpoints), outcome)
        recorded = AsRecorded(
            read_entry(self.table)[rows], self._covariates(rows), columns, endpoints
        )
        return lambda _: recorded

    def _trials(self, rows: Integers) -> Trials:
        """With those of the baseline columns that all these patients have."""
        table, plan = self.now, self.plan

        def is_known(*needs: Baseline, named: Collection[str] = ()) -> bool:
            return bool(table.having(*needs, named=named)[rows].all())

        strata, _ = strata_of([f.with_missing_level() for f in table.strata], rows)
        modelled = self.covariate_names if is_known("covariates") else ()
        factors = {name: factor for name, factor in table.factors.items() if is_known(named=[name])}
        terms = {text: term for text, term in table.terms.items() if is_known(named=[text])}
        recorded = self._as_recorded(rows, len(self.at_looks) - 1)
        return Trials(
            table.time[None, rows],
            table.event[None, rows],
            standardize(self._covariates(rows)[None]),
            strata,
            Resampling(Stream.named(plan.seed, "analysis"), np.arange(1), plan.first_resamples),
            {name: factor.values[None, rows] for name, factor in factors.items()},
            {text: term.at(None, rows) for text, term in terms.items()},
            None if self.design.nu == 1 else self.randomized.arrivals_of(rows),
            recorded,
            table.competing[None, rows],
            [term.at(None, rows) for term in table.covariates if term.name in modelled],
            np.arange(len(rows), dtype=float) if table.roles.rows_in_order else table.arrival[rows],
        )

    def comparison(self, rows: Integers, resamples: int | None = None) -> Comparison:
        """With the plan's resamples, the same patients give the same one, which keeps its fits."""
        treated = self.table.arm[None, rows] > 0
        usual = self.once(
            rows.tobytes(), lambda: Comparison(self._trials(rows), self.design, treated)
        )
        if resamples in (None, self.plan.first_resamples):
            return usual
        resampling = replace(usual.trials.resampling, resamples=resamples)
        return Comparison(replace(usual.trials, resampling=resampling), self.design, treated)

    def comparisons_at_looks(self, rows: Integers, resamples: int) -> Iterator[Comparison]:
        latest = self.comparison(rows, resamples)
        for k, look in enumerate(self.at_looks):
            outcomes = {
                key: getattr(look, key)[None, rows] for key in ("time", "event", "competing")
            }
            trials = replace(latest.trials, **outcomes, as_recorded=self._as_recorded(rows, k))
            trials = trials.restricted_to(look.analysed[None, rows])
            yield Comparison(trials, self.design, latest.treated & trials.included)

    def fewest_at_risk(self, look: int, time: float) -> int:
        """In either arm, so long after entry."""
        table = self.at_looks[look]
        arms = table.arm[table.analysed & (table.time >= time)]
        return min(int((arms == arm).sum()) for arm in (0, self.arm))

    def require_events_and_arms(self) -> None:
        """Refuse data that allow no comparison, or whose baseline gives the arm away."""
        table, everyone = self.now, self.rows()
        source, roles = table.source, table.roles
        if self.calendar and not table.event[everyone].any():
            raise argument_mistake(f"by {self.calendar.last_date} there was no event", "looks")
        if len(everyone) and not table.event[everyone].any():
            raise source.error(roles.status, "there are no events: every patient is censored")
        if len(everyone) and not table.time[everyone].any():
            cause = "every time is 0, as when formulas are not calculated"
            raise source.error(roles.times[-1], cause)
        rows = self.rows("strata", "covariates", "order", named=[*table.factors, *table.terms])
        if not len(rows):
            raise InputError(f"{source.name}: no row is complete; each has a missing value")
        if not table.event[rows].any():
            raise source.error(roles.status, "there are no events among the complete rows")
        if not np.ptp(table.arm[rows]):
            cause = "only one arm has patients with no missing value"
            raise source.error(str(roles.treatment), cause)
        self._refuse_copies_of_arm(rows)

    def _refuse_copies_of_arm(self, complete: Integers) -> None:
        table, treated, everyone = self.table, self.table.arm > 0, self.rows()
        for name, factor in zip(table.roles.subgroup_columns, table.subgroups, strict=False):
            rows = everyone[~np.isnan(factor.values[everyone])]
            if len(np.unique(treated[rows])) == 2:
                refuse_copy_of_arm(table.source, name, factor.values[rows], True, treated[rows])
        factors = [f.as_term() for f in (*table.strata, *table.factors.values())]
        for term in (*factors, *table.covariates, *table.terms.values()):
            for part in term.at(complete).without_gaps():
                refuse_copy_of_arm(table.source, *part, treated[complete])
        rows = self.rows("covariates")
        check_model(table.source, *self.model(table.covariates, rows), treated[rows])
        if table.terms:  # Each has its own columns, since no one test need have them all.
            rows = self.rows(named=table.terms)
            columns, names = zip(
                *(self.model([t], rows) for t in table.terms.values()), strict=True
            )
            check_model(table.source, np.vstack(columns), [*chain(*names)], treated[rows])

    @cached_property
    def why_ruled_out(self) -> str | None:
        """Why the design cannot have given these arms, if it cannot."""
        return diagnostics.why_ruled_out(self.randomized, self.design, UNSEEDED)

    @cached_property
    def unequal_censoring(self) -> str | None:
        return diagnostics.unequal_censoring(self.comparison(self.rows()), self.names)

    def relies_on_design(self, test: Test) -> bool:
        """Whether the test's p-value turns on more of the design than its factors."""
        if test.resamples:
            return test.resamples_under(self.design)
        return test.variance.uses_design or test.limit == Limit("score", "fair_coin")

    def calibrates(self, test: Test) -> bool:
        return test.variance.needs_nu and self.design.nu != 1

    def fits_each_stratum(self, test: Test) -> bool:
        """Such a test can be liberal where the strata are sparse."""
        return self.calibrates(test) or test.statistic == AdjustedLogRank()

    def doubt_of_design(self, test: Test) -> Validity | None:
        """What keeps the test from relying on the design, if it does and anything does."""
        if not self.relies_on_design(test):
            return None
        if test.variance.uses_design and self.design.nu != 1 and self.randomized.is_incomplete:
            return Validity.RERUNS_LACK_PATIENTS
        return Validity.DESIGN_RULED_OUT if self.why_ruled_out else None

    def give_warnings(self, tests: Collection[Test]) -> None:
        with concerning(self.scope):
            if self.design.nu != 1 and self.randomized.is_incomplete:
                warn(
                    "incomplete reruns",
                    f"Reruns lack {counted(self.randomized.unplaced, 'randomized patient')} with "
                    "no known stratum or order, and so overstate the balance. No test that relies "
                    "on it is valid.",
                )
            placed = self.comparison(self.rows("strata"))
            if self.plan.default_tests or any(map(self.fits_each_stratum, tests)):
                diagnostics.warn_of_sparse_strata(placed, self.stratum_names)
            diagnostics.warn_of_few_events(placed)
            if self.why_ruled_out:
                warn(
                    "design ruled out",
                    f"{self.why_ruled_out} No test that relies on it is valid. Check the design, "
                    "its allocation and the strata, and whether patients are missing.",
                )
            if self.plan.default_tests or any("covariates" in t.statistic.needs for t in tests):
                modelled = self.comparison(self.rows("covariates")).trials
                diagnostics.warn_of_diverging(modelled, self.covariate_names)
            if self.unequal_censoring:
                warn("unequal censoring", self.unequal_censoring)
