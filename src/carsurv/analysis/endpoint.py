"""One endpoint of a real trial: its table, its design, its contrasts and the tests to run."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, Self

import numpy as np

from carsurv.analysis import diagnostics
from carsurv.analysis.contrast import Contrast, Timelines, note_cut, warn_if_out_of_date
from carsurv.analysis.default_tests import short_set, wide_set
from carsurv.analysis.design import assumed_settings, design_for
from carsurv.analysis.effects import subgroup_test
from carsurv.analysis.plan import Plan, of_set
from carsurv.analysis.validity import Advice
from carsurv.common.errors import InputError, about, argument, argument_mistake, on_command_line
from carsurv.common.notes import Scope, concerning, note
from carsurv.data.columns.conditions import require_columns
from carsurv.data.columns.covariates import column_of
from carsurv.data.columns.labels import arm_name
from carsurv.data.columns.times import holds_dates
from carsurv.data.patients.arms import Arms, find_arms
from carsurv.data.patients.calendar import Calendar, read_calendar
from carsurv.data.patients.rows import (
    check_labels,
    choose_rows,
    endpoint_label,
    note_actual_treatment,
)
from carsurv.data.patients.settings import ColumnRoles
from carsurv.data.patients.table import PatientTable, read_patients
from carsurv.data.source import Source
from carsurv.decisions.multiplicity import why_not_with_looks
from carsurv.inference.testing.registry import VARIANCES
from carsurv.inference.testing.running import why_not_at_looks
from carsurv.inference.testing.test import Test, factors_of, terms_of
from carsurv.randomization.design import Design


def refuse_unusable(tests: Mapping[str, Test], design: Design, has_looks: bool, key: str) -> None:
    """`key` is the argument that names the tests."""
    for name, test in tests.items():
        if has_looks and (cause := why_not_at_looks(test)):
            raise argument_mistake(f"{name} {cause}", key)
        if test.lacks_nu(design):
            raise argument_mistake(
                f"{name} needs the design's ν, and {design.method} has none; use "
                f"{test.statistic.method}_design, which calibrates by re-running the design",
                key,
            )


def _check_several(plan: Plan, design: Design, comparisons: int) -> None:
    if plan.multiplicity and comparisons == 1:
        with about("multiplicity"):
            cause = "needs several comparisons, and there is one"
            raise InputError(f"{argument('multiplicity')} {cause}")
    if plan.looks and (reason := why_not_with_looks(plan.rule.multiplicity)):
        raise argument_mistake(reason, "multiplicity")
    if plan.looks and comparisons < design.arms - 1:
        cause = f"with {argument('ratio')}, the looks count the events of all the arms"
        raise InputError(f"{cause}; leave out {argument('treated')}")


def check_columns_of_tests(source: Source, plan: Plan) -> None:
    for key, named in plan.tests_by_key.items():
        tests = named.values()
        with about(key):
            for name in (*factors_of(tests), *map(column_of, terms_of(tests))):
                plan.columns.require_baseline(name, "be a stratum or covariate")
                source.position(name)


def _find_columns(source: Source, plan: Plan, of_hypotheses: Sequence[Plan]) -> ColumnRoles:
    every = [settings.columns for settings in (plan, *of_hypotheses)]
    roles = plan.columns.changed(
        factors=[*dict.fromkeys(chain(*(roles.factors for roles in every)))],
        terms=[*dict.fromkeys(chain(*(roles.terms for roles in every)))],
        populations=[*plan.sets.values(), *(own.where for own in of_hypotheses if own.where)],
    ).found_in(source)
    check_columns_of_tests(source, plan)
    for name, conditions in plan.sets.items():
        with of_set(name):
            require_columns(conditions, source)
    # Start dates give the order of arrival already. So does an entry, or a start that is a number.
    if roles.order or (roles.start and holds_dates(source, roles.start)):
        return roles
    return roles.changed(order=roles.entry or roles.start)


@dataclass(frozen=True, eq=False)
class Endpoint:
    name: str
    plan: Plan
    design: Design
    """The whole trial's."""
    arms: Arms
    compared: list[int]
    """The positions in `arms` of the table's arms 1, 2, ..."""
    table: PatientTable
    """It also has the columns that only hypotheses use."""
    calendar: Calendar | None
    timelines: Timelines
    """Its own and the others', which a plug-in may ask for."""

    @classmethod
    def read(
        cls,
        name: str,
        source: Source,
        plan: Plan,
        of_hypotheses: Sequence[Plan],
        timelines: Timelines,
    ) -> Self:
        check_labels(source := source.with_labels(plan.labels))
        roles = _find_columns(source, plan, of_hypotheses)
        rows = choose_rows(source, roles)
        arms = find_arms(rows.selected, roles)
        design, compared = design_for(plan.design, arms, roles, plan.multiplicity)
        for key, tests in plan.tests_by_key.items():
            refuse_unusable(tests, design, bool(plan.looks), key)
        _check_several(plan, design, len(compared))
        table = read_patients(rows, roles, arms.by_row(compared), is_rerun=design.nu != 1)
        note_actual_treatment(source, arms.column)
        calendar = read_calendar(table, plan.looks) if plan.looks else None
        return cls(name, plan, design, arms, compared, table, calendar, timelines)

    @property
    def arm_names(self) -> list[str]:
        return [self.arms.shown.names[k] for k in (0, *self.compared)]

    @cached_property
    def label(self) -> str:
        """The plan's, or ADaM's, or else its name. It may have none."""
        return self.plan.label or endpoint_label(self.table.analysed_rows) or self.name

    def table_for(self, plan: Plan, population: Sequence[Any] = ()) -> PatientTable:
        """With only the columns that this plan uses, so that no other can affect its results."""
        table = replace(
            self.table.meeting(population) if population else self.table,
            factors={name: self.table.factors[name] for name in plan.columns.factors},
            terms={text: self.table.terms[text] for text in plan.columns.terms},
            subgroups=self.table.subgroups if plan.subgroups else (),
        )
        needs_strata = plan.default_tests or plan.subgroup_variance == "design"
        needs_strata |= any("strata" in test.needs for test in plan.named_tests.values())
        if needs_strata or not plan.fills_gaps:
            table.allow_gaps(table.strata)
        else:
            table.note_gaps(factor.as_term() for factor in table.strata)
        table.allow_gaps(table.factors.values())
        table.note_gaps(table.terms.values())
        return table

    def contrast(self, table: PatientTable, arm: int, plan: Plan, hypothesis: str = "") -> Contrast:
        control, treated = self.arm_names[0], self.arm_names[arm]
        design = self.design.for_pair(self.compared[arm - 1] if self.design.arms > 2 else 1)
        scope = Scope(self.name, treated, hypothesis)
        contrast = Contrast(
            table, arm, (control, treated), design, plan, self.calendar, scope, self.timelines
        )
        uncut = replace(contrast, calendar=None) if self.calendar else contrast
        uncut.require_events_and_arms()
        if not hypothesis:
            diagnostics.refuse_copies(table, uncut.rows())
        has_drift = any(test.flexible for test in plan.named_tests.values())
        has_drift |= plan.runs_short_set and uncut.has_baseline
        if (plan.order or plan.rows_in_order) and (has_drift or not (hypothesis or design.nu == 1)):
            key = "order" if plan.order else "rows_in_order"
            diagnostics.refuse_sorted_order(table, uncut.rows(), key)
        if self.calendar:
            contrast.require_events_and_arms()
        return contrast

    @cached_property
    def contrasts(self) -> list[Contrast]:
        table = self.table_for(self.plan)
        return [self.contrast(table, k + 1, self.plan) for k in range(len(self.compared))]

    @cached_property
    def tests(self) -> dict[str, Test]:
        plan, others = self.plan, dict[str, Test]()
        if plan.default_tests:
            others = wide_set(self.design, self.contrasts[0])
        elif plan.runs_short_set:
            others = short_set(self.design, self.contrasts)
        tests = plan.asked_tests | others | plan.planned | plan.estimating
        self.require_allocation(tests.values())
        return tests

    @cached_property
    def advice(self) -> Advice:
        return Advice(self.contrasts, self.tests)

    @cached_property
    def subgroup_test(self) -> Test:
        test = subgroup_test(self.tests.get(self.advice.primary or ""), self.plan)
        if not any(contrast.doubt_of_design(test) for contrast in self.contrasts):
            return test
        if self.table.subgroups:
            note("subgroups", "The subgroups have the usual variance, as the design is in doubt.")
        return test.changed(variance=VARIANCES["usual"])

    def require_allocation(self, tests: Iterable[Test]) -> None:
        """Equal arms are assumed, unless the data say otherwise and a result would turn on it."""
        if self.design.arms > 2 or "allocation" not in assumed_settings(self.design):
            return
        [contrast] = self.contrasts
        patients, treated = len(contrast.randomized.rows), int(contrast.randomized.treated.sum())
        is_uneven = abs(2 * treated - patients) > 2 * math.sqrt(patients)
        is_needed = self.design.nu != 1 or any(map(contrast.relies_on_design, tests))
        if is_uneven and is_needed and contrast.why_ruled_out:
            control, other = map(arm_name, contrast.names)
            how = argument("allocation") if on_command_line() else "the design's `allocation`"
            raise self.table.source.error(
                self.arms.column,
                f"{treated:,} patients are on {other} and {patients - treated:,} on {control}, "
                f"which rules out {self.design.method} at 1:1; give the treated share that was "
                f"planned, such as 2:1, as {how}",
            )

    def _order_of_arrival(self, is_rerun: bool) -> str:
        arrival, column = self.table.arrival, self.table.ordered_by
        if self.plan.rows_in_order:
            return f"{f'{column}, then ' if column else ''}the order of the rows."
        if column:
            has_ties = not all(np.diff(arrival[pair.rows()]).all() for pair in self.contrasts)
            return f"{column}{', with its ties in random orders' * (has_ties and is_rerun)}."
        consequence = "the reruns take random orders" if is_rerun else "no drift is adjusted for"
        return (
            f"not stated, so {consequence}. To state it, give "
            f"{argument('order')} or {argument('rows_in_order', True)}."
        )

    def note_assumptions(self) -> None:
        design, plan, tests = self.design, self.plan, self.tests.values()
        strata, unstated = ", ".join(self.table.roles.strata), ", ".join(assumed_settings(design))
        on = f"on {strata}" if strata else "with no strata"
        assumed = f" Not stated, so assumed: {unstated}." if unstated else ""
        note("design", f"Design: {design}, {on}.{assumed}")
        for pair in self.contrasts:
            if design.arms > 2 and pair.design.nu != 1:
                text = f"A pair of arms is taken for a trial of its own, under {pair.design}."
                with concerning(pair.scope):
                    note("design", text)
        is_rerun = any(test.follows_arrivals for test in tests)
        is_rerun |= bool(self.table.subgroups) and self.subgroup_test.resamples_under(design)
        if is_rerun or any(test.resamples for test in tests):
            error = "± is the Monte Carlo error"
            note("resamples", f"Resamples: {plan.first_resamples:,}; seed: {plan.seed}; {error}.")
        is_rerun &= design.nu != 1
        if is_rerun or any(test.flexible for test in tests):
            note("order", f"Order of arrival: {self._order_of_arrival(is_rerun)}")
        if self.calendar:
            where = f"the last look, {self.calendar.last_date}"
            note_cut(self.table, self.calendar, self.contrasts[0].now.event, where)
            warn_if_out_of_date(self.table, self.calendar)
