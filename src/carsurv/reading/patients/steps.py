"""From a table and the roles of its columns to the patients, step by step."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from carsurv.common.errors import InputError, about
from carsurv.numerics.arrays import Flags
from carsurv.reading.columns.conditions import limit_levels, parse_condition, read_cut, select
from carsurv.reading.columns.covariates import (
    Term,
    check_model,
    column_of,
    read_covariate,
    refuse_copy_of_arm,
)
from carsurv.reading.columns.labels import Labels, read_factor, shown
from carsurv.reading.columns.times import (
    Durations,
    find_units,
    read_arrival,
    read_interval,
    read_time,
)
from carsurv.reading.patients.arms import choose_arms
from carsurv.reading.patients.cohort import Cohort, Factor
from carsurv.reading.patients.missing import (
    allow_gaps,
    empty_marked_cells,
    rows_with_outcomes,
    without_empty_rows,
)
from carsurv.reading.patients.rows import (
    identifier_columns,
    note_actual_treatment,
    note_flags,
    require_one_endpoint,
    require_one_row_each,
)
from carsurv.reading.patients.settings import ColumnRoles
from carsurv.reading.patients.status import COMPETING, EVENT, read_status
from carsurv.reading.source import Source


def chosen_rows(source: Source, roles: ColumnRoles) -> tuple[Source, Source, list[int]]:
    """All the rows, those that meet the conditions, and the columns that identify a patient."""
    identifier = identifier_columns(source, roles)
    positions = [*map(source.position, reversed(roles.analysed)), *identifier]
    source = without_empty_rows(source.with_own_notes(), positions)
    if source.frame.empty:
        raise InputError(f"{source.name}: there are no patients")
    source = table = replace(empty_marked_cells(source, roles), kept=None)
    for position, condition in enumerate(roles.where):
        with about("where", position):
            source = select(source, parse_condition(condition, source), roles.date_order)
    return table, source, identifier


def _factor(source: Source, name: str, labels: Labels) -> Factor:
    return Factor(name, labels.levels, labels.names, shown(source, name, labels))


def read_named_factor(source: Source, name: str) -> Factor:
    return _factor(source, name, read_factor(source, name))


def _read_subgroups(source: Source, roles: ColumnRoles, treated: Flags) -> list[Factor]:
    factors = []
    for text, name in zip(roles.subgroups, roles.subgroup_columns, strict=True):
        if text == name:
            factor = read_named_factor(source, name)
        else:
            factor = _factor(source, text, read_cut(source, text))
        known = ~np.isnan(factor.values)
        if not known.any():
            raise source.error(name, "every value is missing")
        allow_gaps(source, roles, name, ~known)
        if len(np.unique(treated[known])) == 2:
            refuse_copy_of_arm(source, name, factor.values[known], True, treated[known])
        factors.append(factor)
    limit_levels(source, roles.subgroup_columns, [len(each.levels) for each in factors])
    return factors


def read_follow_up(source: Source, roles: ColumnRoles) -> Durations:
    if roles.time is not None:
        return read_time(source, roles.time)
    start, end = roles.times
    return read_interval(source, start, end, roles.date_order)


def require_a_comparison(cohort: Cohort) -> None:
    source, roles = cohort.source, cohort.columns
    if len(cohort.event) and not cohort.event.any():
        raise source.error(roles.status, "there are no events: every patient is censored")
    if len(cohort.time) and not cohort.time.any():
        raise source.error(roles.times[-1], "every time is 0, as when formulas are not calculated")
    rows = cohort.rows_with("strata", "covariates", "order", named=[*roles.factors, *roles.terms])
    if not rows.any():
        raise InputError(f"{source.name}: no row is complete; each has a missing value")
    if not cohort.event[rows].any():
        raise source.error(roles.status, "there are no events among the complete rows")
    treated = cohort.treated[rows]
    if treated.all() or not treated.any():
        raise source.error(roles.treatment, "only one arm has patients with no missing value")
    for factor in (*cohort.factors, *cohort.named_factors):
        refuse_copy_of_arm(source, factor.name, factor.values[rows], True, treated)
    for term in (*cohort.terms, *cohort.named_terms):
        refuse_copy_of_arm(source, term.name, term.values[rows], term.is_factor, treated)
    modelled = cohort.having("covariates")
    check_model(source, modelled.covariates, modelled.covariate_names, modelled.treated)
    if roles.terms:
        adjusted = cohort.having(named=roles.terms)
        names = [column_of(text) for text, columns in adjusted.terms.items() for _ in columns]
        check_model(source, np.vstack([*adjusted.terms.values()]), names, adjusted.treated)


def _read_pair(table: Source, chosen: Source, identifier: list[int], roles: ColumnRoles) -> Cohort:
    """A column's codes, spellings and gaps are judged among these two arms' patients alone."""
    source, treated, arms = choose_arms(chosen.with_own_notes(), roles)
    require_one_row_each(source, roles, identifier)
    require_one_endpoint(source)
    follow_up = read_follow_up(source, roles)
    units = find_units(source, follow_up, roles.time_unit, roles.convert_to)
    status, statuses = read_status(source, roles, table)
    known = rows_with_outcomes(source, roles, follow_up.time, status, treated)
    source = source.keeping(known)
    note_flags(source)
    note_actual_treatment(source, roles.treatment)

    factors = [read_named_factor(source, name) for name in roles.strata]
    named = [read_named_factor(source, name) for name in roles.factors]
    terms = [read_covariate(source, term) for term in roles.covariates]
    named_terms = [read_covariate(source, term) for term in roles.terms]
    columns: list[Factor | Term] = [*factors, *named, *terms, *named_terms]
    for column in columns:
        allow_gaps(source, roles, column.name, np.isnan(column.values))
    subgroups = _read_subgroups(source, roles, treated[known] == 1)
    ordered_by, arrival = None, np.zeros(known.sum())
    if roles.order is not None:
        ordered_by, arrival = roles.order, read_arrival(source, roles.order, roles.date_order)
        allow_gaps(source, roles, roles.order, np.isnan(arrival))
    elif follow_up.start is not None:
        ordered_by, arrival = roles.start, follow_up.start[known]

    in_row_order = Cohort(
        source=source,
        table=table,
        rows=source.positions,
        columns=roles,
        arms=arms,
        time_name=follow_up.name,
        units=units,
        time=follow_up.time[known] / units.divisor,
        event=status[known] == EVENT,
        competing=status[known] == COMPETING,
        statuses=statuses,
        treated=treated[known] == 1,
        factors=factors,
        named_factors=named,
        subgroups=subgroups,
        terms=terms,
        named_terms=named_terms,
        arrival=arrival,
        ordered_by=ordered_by,
    )
    cohort = in_row_order.by_arrival()
    require_a_comparison(cohort)
    return cohort


def read_cohorts(source: Source, roles: Sequence[ColumnRoles]) -> list[Cohort]:
    """A cohort for each comparison, with notes and warnings of its own.

    The `roles` are as `ColumnRoles.found_in` gives them, and differ only in the treated arm.
    """
    table, chosen, identifier = chosen_rows(source, roles[0])
    return [_read_pair(table, chosen, identifier, each) for each in roles]
