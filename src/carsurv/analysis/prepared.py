"""A table and a plan, read into the comparisons that tests take."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from carsurv.analysis.batches import Batches
from carsurv.analysis.choice import refuse_unusable
from carsurv.analysis.close_calls import Attempt
from carsurv.analysis.cuts import Cuts
from carsurv.analysis.diagnostics import refuse_copies, refuse_sorted_order
from carsurv.analysis.pairs import choose_pairs
from carsurv.analysis.plan import Plan, PlannedHypothesis
from carsurv.analysis.stated_design import assumed_settings
from carsurv.common.caller import argument, on_command_line
from carsurv.common.errors import InputError, about, argument_mistake
from carsurv.decisions.family import Family
from carsurv.decisions.multiplicity import why_not_with_looks
from carsurv.decisions.stopping import Track
from carsurv.inference.result import Result
from carsurv.inference.testing.test import Test, factors_of, terms_of
from carsurv.inference.trials import Resampling
from carsurv.numerics.arrays import Integers
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design
from carsurv.reading.columns.covariates import column_of
from carsurv.reading.columns.labels import arm_name
from carsurv.reading.columns.times import holds_dates
from carsurv.reading.patients.calendar import read_entry
from carsurv.reading.patients.cohort import Cohort
from carsurv.reading.patients.randomized import find_randomized, only_analysed
from carsurv.reading.patients.settings import ColumnRoles
from carsurv.reading.patients.steps import read_cohorts
from carsurv.reading.source import Source


@dataclass(frozen=True, eq=False)
class Prepared:
    """Each list has an item for each comparison, and all those have the same controls."""

    plan: Plan
    design: Design
    arms: list[int]
    """Their numbers in the design."""
    whole: list[Cohort]
    cuts: list[Cuts]
    """Empty without looks."""

    @property
    def cohorts(self) -> list[Cohort]:
        """As they stood at the last look."""
        return [each.cohort for each in self.cuts] or self.whole

    @cached_property
    def events(self) -> Integers:
        """By look, of all the arms."""
        first = self.cuts[0]
        treated = (each.events_among(each.whole.treated) for each in self.cuts)
        return sum(treated, first.events_among(~first.whole.treated))

    @cached_property
    def batches(self) -> list[Batches]:
        plan, found = self.plan, []
        stream = Stream.named(plan.seed, "analysis")
        resampling = Resampling(stream, np.arange(1), plan.first_resamples)
        for k, (whole, cohort) in enumerate(zip(self.whole, self.cohorts, strict=True)):
            design = self.design.for_pair(self.arms[k])
            randomized = only_analysed(whole) if design.nu == 1 else find_randomized(whole)
            if self.cuts:
                randomized = randomized.without(self.cuts[k].later_rows)
            entry = read_entry(cohort) if plan.has_plugin_test else None
            found.append(Batches(cohort, randomized, design, resampling, entry))
        return found

    def require_allocation(self, tests: Iterable[Test]) -> None:
        """Equal arms are assumed, unless the data say otherwise and a result would turn on it."""
        if self.design.arms > 2 or "allocation" not in assumed_settings(self.design):
            return
        [batches] = self.batches
        patients, treated = len(batches.randomized.rows), int(batches.randomized.treated.sum())
        is_uneven = abs(2 * treated - patients) > 2 * math.sqrt(patients)
        is_needed = self.design.nu != 1 or any(map(batches.relies_on_design, tests))
        if is_uneven and is_needed and batches.why_ruled_out:
            (control, other), cohort = batches.cohort.arms, batches.cohort
            how = argument("allocation") if on_command_line() else "the design's `allocation`"
            raise cohort.source.error(
                cohort.columns.treatment,
                f"{treated:,} patients are on {arm_name(other)} and {patients - treated:,} on "
                f"{arm_name(control)}, which rules out {self.design.method} at 1:1; give the "
                f"treated share that was planned, such as 2:1, as {how}",
            )

    def up_to_look(self, looks: int) -> "Prepared":
        """As it stood when it had had so many. What is noted of it then is not reported."""
        if looks == len(self.plan.looks):
            return self
        plan = self.plan.with_keys(looks=self.plan.looks[:looks])
        whole = [replace(each, source=each.source.with_own_notes()) for each in self.whole]
        return replace(self, plan=plan, whole=whole, cuts=[Cuts(each, plan) for each in whole])


class Member(NamedTuple):
    """One hypothesis of a real trial's family."""

    hypothesis: PlannedHypothesis
    """With its spending, any futility rule and its planned events."""
    trial: Prepared
    pair: int
    test: Test | None = None
    """Its own, in place of the family's."""
    text: str = ""
    """That test, as the user wrote it."""

    @property
    def batches(self) -> Batches:
        return self.trial.batches[self.pair]

    def own(self, attempt: Attempt) -> Attempt:
        tests = {name: self.test or test for name, test in attempt.tests.items()}
        return attempt._replace(tests=tests)


Members = Mapping[str, Member]


def arms_as_members(trial: Prepared) -> Members:
    plan = trial.plan
    hypotheses = plan.rule._replace(hypotheses={}).filled([""], len(trial.arms) + 1)
    own: dict[str, Any] = {
        "planned_hazard_ratio": plan.planned_hazard_ratio,
        "used_bounds": plan.used_bounds,
    }
    return {
        name: Member(PlannedHypothesis.model_construct(**dict(each) | own), trial, k)
        for k, (name, each) in enumerate(hypotheses.items())
    }


def family_of(
    test: str,
    members: Members,
    results: Sequence[Sequence[Result]],
    plan: Plan,
    tracks: Sequence[Track] | None = None,
) -> Family:
    hypotheses = {name: each.hypothesis for name, each in members.items()}
    allocation = next(iter(members.values())).trial.design.shares
    return Family(test, hypotheses, results, allocation, plan.rule, tracks, is_real=True)


def _arriving_by_entry(source: Source, columns: ColumnRoles) -> ColumnRoles:
    """Start dates give the order already. So does an entry, or a start that is a number."""
    if columns.order or (columns.start and holds_dates(source, columns.start)):
        return columns
    return columns.changed(order=columns.entry or columns.start)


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


def _check_columns_of_tests(source: Source, plan: Plan) -> None:
    for key, tests in (("tests", plan.chosen.values()), ("primary", plan.planned.values())):
        with about(key):
            for name in (*factors_of(tests), *map(column_of, terms_of(tests))):
                source.position(name)


def prepare(source: Source, plan: Plan) -> Prepared:
    columns, has_looks = plan.columns.found_in(source), bool(plan.looks)
    _check_columns_of_tests(source, plan)
    columns = _arriving_by_entry(source, columns)
    design, roles = choose_pairs(source, columns, plan.design, plan.multiplicity)
    refuse_unusable(plan.chosen, design, has_looks, "tests")
    refuse_unusable(plan.planned, design, has_looks, "primary")
    _check_several(plan, design, len(roles))
    cohorts = read_cohorts(source, list(roles.values()))
    for cohort in cohorts:
        refuse_copies(cohort)
        if design.nu != 1 and (plan.order or plan.rows_in_order):
            refuse_sorted_order(cohort, "order" if plan.order else "rows_in_order")
    cuts = [Cuts(cohort, plan) for cohort in cohorts] if has_looks else []
    return Prepared(plan, design, list(roles), cohorts, cuts)
