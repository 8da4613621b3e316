"""One endpoint's columns, decoded once for all the patients.

Arms, populations, subgroups and looks are masks on this table. An analysis, a forecast, an
allocation and a study's population all read it.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from carsurv.common.errors import InputError, about, argument
from carsurv.common.notes import note, taking_notes, warn
from carsurv.data.columns.conditions import limit_levels, read_cut, rows_among
from carsurv.data.columns.covariates import Factor, read_covariate, read_named_factor
from carsurv.data.columns.labels import read_labels
from carsurv.data.columns.times import (
    Durations,
    Units,
    find_units,
    read_arrival,
    read_interval,
    read_time,
)
from carsurv.data.patients.missing import allow_gaps, note_dropped, note_kept, rows_with_outcomes
from carsurv.data.patients.rows import (
    SelectedRows,
    meeting,
    note_flags,
    other_patients,
    require_one_endpoint,
    require_one_row_each,
)
from carsurv.data.patients.settings import ColumnRoles
from carsurv.data.patients.status import COMPETING, EVENT, Statuses, read_status
from carsurv.data.source import Source
from carsurv.inference.fits.risk_sets import with_near_ties_merged
from carsurv.inference.statistics.statistic import Baseline
from carsurv.inference.trials import Term
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.streams import Stream

Column = TypeVar("Column", Factor, Term)


@dataclass(frozen=True, eq=False)
class PatientTable:
    """Each array is (patients,), in the order of the rows of `source`. NaN is a missing value."""

    rows: SelectedRows
    roles: ColumnRoles
    source: Source
    analysed: Flags
    """The others were randomized too, and have only an arm, a stratum and an arrival."""
    arm: Integers
    """0 for the control."""
    time: Floats
    event: Flags
    competing: Flags
    arrival: Floats
    """Numbers that sort as the patients came; all equal if that is not known."""
    strata: Sequence[Factor] = ()
    covariates: Sequence[Term] = ()
    subgroups: Sequence[Factor] = ()
    factors: Mapping[str, Factor] = field(default_factory=dict)
    """Those that a test stratifies on by name."""
    terms: Mapping[str, Term] = field(default_factory=dict)
    """Those that a test is adjusted for by name."""
    ordered_by: str | None = None
    """The column that gave the order of arrival."""
    time_name: str = ""
    units: Units = field(default=Units(None, None))
    statuses: Statuses = field(default=Statuses([], []))
    unread: int = 0
    """The rows outside the analysis, if they could not be read."""
    randomized: Sequence[int] = ()
    """By arm: all the file's patients, whether or not they are analysed."""

    @cached_property
    def analysed_rows(self) -> Source:
        return self.source if self.analysed.all() else self.source.keeping(self.analysed)

    @cached_property
    def merged_time(self) -> Floats:
        """Times that differ only by rounding are equal here. It is NaN for those not analysed."""
        return self.spread(with_near_ties_merged(self.time[self.analysed]))

    @cached_property
    def named_dropouts(self) -> Flags:
        """The patients whose status or reason is one of those that mean leaving early."""
        if not (values := self.roles.dropout_value):
            return np.zeros(len(self.arm), np.bool_)
        with about("dropout_value"):
            return rows_among(self.rows.every, self.roles.reasons, values)[0][self.source.positions]

    def spread(self, values: Floats) -> Floats:
        """The patients' values, from those of the `analysed_rows`."""
        return _spread(values, self.analysed)

    def among(self, patients: Flags) -> "PatientTable":
        return replace(self, analysed=self.analysed & patients)

    def meeting(self, conditions: Sequence[Any]) -> "PatientTable":
        chosen = meeting(self.rows.selected, conditions, self.roles.date_order)
        return self.among(np.isin(self.source.positions, chosen.positions))

    def having(self, *needs: Baseline, named: Collection[str] = ()) -> Flags:
        """The patients who have these baseline data, and the factors and terms that are `named`."""
        columns: list[Factor | Term] = [*self.strata] if "strata" in needs else []
        columns += [self.factors[name] for name in named if name in self.factors]
        if not self.roles.fills_gaps:
            columns += self.strata if "factors" in needs else []
            columns += self.covariates if "covariates" in needs else []
            columns += [self.terms[name] for name in named if name in self.terms]
        values = [column.values for column in columns] + [self.arrival] * ("order" in needs)
        return ~np.isnan(np.reshape(values, (-1, len(self.arm)))).any(axis=0)

    def gaps_in(self, column: Factor | Term) -> Flags:
        return self.analysed & np.isnan(column.values)

    def allow_gaps(self, factors: Iterable[Factor]) -> None:
        for factor in factors:
            allow_gaps(self.source, self.roles, factor.name, self.gaps_in(factor))

    def note_gaps(self, terms: Iterable[Term]) -> None:
        """Say what becomes of the patients who lack a term to adjust for."""
        for term in terms:
            if (gaps := self.gaps_in(term)).any() and gaps.sum() == self.analysed.sum():
                raise self.source.error(term.name, "every value is missing")
            if self.roles.fills_gaps:
                how = "as a level of their own" if term.is_factor else "with the mean and a flag"
                note_kept(self.source, term.name, gaps, how)
            else:
                note_dropped(self.source, term.name, gaps)

    def by_arrival(self) -> Integers:
        """Those analysed. If their order is not stated, no sorting of the file can change this."""
        rows = np.flatnonzero(self.analysed)
        if not self.roles.rows_in_order:
            baseline: list[Factor | Term] = [*self.subgroups, *self.terms.values()]
            baseline += [*self.covariates, *self.factors.values(), *self.strata]
            outcomes = self.arm, self.competing, self.event, self.time
            keys = np.array([self.arrival, *(term.values for term in baseline), *outcomes])
            shuffled = Stream.named("patients").uniforms(np.arange(1), len(rows))[0].argsort()
            rows = rows[np.lexsort(keys[:, rows])[shuffled]]
        return rows[np.argsort(self.arrival[rows], kind="stable")]


def _spread(values: Floats, rows: Flags) -> Floats:
    spread = np.full(len(rows), np.nan)
    spread[rows] = values
    return spread


def _follow_up(source: Source, roles: ColumnRoles) -> Durations:
    if roles.time is not None:
        return read_time(source, roles.time)
    start, end = roles.times
    return read_interval(source, start, end, roles.date_order)


def _populations(rows: SelectedRows, roles: ColumnRoles, positions: Integers) -> list[Flags]:
    found = []
    for conditions in roles.populations:
        with taking_notes(), suppress(InputError):  # Its hypothesis says these for itself.
            chosen = meeting(rows.selected, conditions, roles.date_order)
            found.append(np.isin(positions, chosen.positions))
    return found


def _with_outcomes(rows: SelectedRows, roles: ColumnRoles, arm: Floats) -> PatientTable:
    """The patients of the wanted arms, with any time and status."""
    source, arm = rows.selected.keeping(~(arm < 0)), arm[~(arm < 0)]
    if len(arm):
        require_one_row_each(source, roles, rows.identifier)
    require_one_endpoint(source)
    follow_up = Durations("", np.full(len(arm), np.nan))
    status: Floats = np.zeros(len(arm))
    units, statuses, known = Units(None, None), Statuses([], []), np.ones(len(arm), np.bool_)
    if roles.times:
        follow_up = _follow_up(source, roles)
        units = find_units(follow_up, roles.time_unit, roles.convert_to)
        status, statuses = read_status(source, roles, rows.every)
        populations = _populations(rows, roles, source.positions)
        known = rows_with_outcomes(source, roles, follow_up.time, status, arm, populations)
    return PatientTable(
        rows,
        roles,
        source.keeping(known),
        analysed=known[known],
        arm=arm[known].astype(int),
        time=follow_up.time[known] / units.divisor,
        event=status[known] == EVENT,
        competing=status[known] == COMPETING,
        arrival=np.zeros(known.sum()) if follow_up.start is None else follow_up.start[known],
        ordered_by=None if follow_up.start is None else roles.start,
        time_name=follow_up.name,
        units=units,
        statuses=statuses,
    )


def _with_design(table: PatientTable) -> PatientTable:
    """With what the design went by: the strata, and the order of arrival."""
    source, roles = table.source, table.roles
    table = replace(table, strata=[read_named_factor(source, name) for name in roles.strata])
    if roles.order is None:
        return table
    arrival = read_arrival(source, roles.order, roles.date_order)
    return replace(table, arrival=arrival, ordered_by=roles.order)


def _everyone(table: PatientTable) -> tuple[Integers, Integers]:
    """A row of the file for each patient of the table's arms, analysed or not, and their arms."""
    every, roles, own = table.rows.every, table.roles, table.source.positions
    if roles.treatment is None or len(own) in (0, len(every.frame)):
        return own, table.arm
    with taking_notes():  # How the other rows are read changes nothing in the analysed ones.
        codes = read_labels(every, roles.treatment).codes
        rows = np.union1d(own, other_patients(every, roles, codes, np.isin(every.positions, own)))
    arm_of = np.zeros(codes.max() + 1, int)
    arm_of[codes[own]] = table.arm
    return rows, arm_of[codes[rows]]


def _with_others(table: PatientTable, rows: Integers, arm: Integers) -> PatientTable:
    """Also the patients who are not analysed."""
    if len(rows) == len(table.arm):
        return table
    roles, source = table.roles, table.rows.every.keeping(rows)
    analysed = np.isin(rows, table.source.positions)
    with taking_notes():
        starts = _follow_up(source, roles).start if table.ordered_by and not roles.order else None
    return replace(
        table,
        source=source,
        analysed=analysed,
        arm=arm,
        time=_spread(table.time, analysed),
        event=_spread(table.event * 1.0, analysed) == 1,
        competing=_spread(table.competing * 1.0, analysed) == 1,
        arrival=np.zeros(len(rows)) if starts is None else starts,
    )


def _as_randomized(table: PatientTable, is_rerun: bool) -> PatientTable:
    table = replace(table, randomized=np.bincount(table.arm).tolist())
    try:
        rows, arm = _everyone(table)
        table = replace(table, randomized=np.bincount(arm).tolist())
        whole = _with_design(_with_others(table, rows, arm) if is_rerun else table)
    except InputError as error:
        alone = _with_design(table)  # It raises the error again, if that lies in these rows.
        if not is_rerun:
            return alone
        warn("unread rows", f"The rows outside the analysis could not be read. {error}")
        return replace(alone, unread=len(table.rows.every.frame) - len(table.arm))
    if others := len(whole.arm) - len(table.arm):
        note(
            "reruns",
            f"The design is rerun on all {len(whole.arm):,} patients of these arms, with the "
            f"{others:,} outside the analysis. If those are not further patients of this "
            f"randomization, remove their rows or name the patients with {argument('id')}.",
        )
    return whole


def _subgroups(source: Source, roles: ColumnRoles) -> list[Factor]:
    factors = []
    for text, name in zip(roles.subgroups, roles.subgroup_columns, strict=True):
        if text == name:
            factors.append(read_named_factor(source, name))
        else:
            factors.append(Factor.of(source, text, read_cut(source, text)))
        if (gaps := np.isnan(factors[-1].values)).all():
            raise source.error(name, "every value is missing")
        note_kept(source, name, gaps, "for all but its subgroups")
    limit_levels(source, roles.subgroup_columns, [len(factor.levels) for factor in factors])
    return factors


def read_patients(
    rows: SelectedRows, roles: ColumnRoles, arm: Floats | None = None, is_rerun: bool = False
) -> PatientTable:
    """`arm` is that of each chosen row, as `Arms.by_row` gives it. Without it all are controls.

    If the design `is_rerun`, the table has everyone whom it randomized to these arms. Whether
    a stratum may be missing is for the caller to say.
    """
    table = _with_outcomes(rows, roles, np.zeros(len(rows.selected.frame)) if arm is None else arm)
    note_flags(table.source)
    table = _as_randomized(table, is_rerun)
    source = table.analysed_rows

    def spread(column: Column) -> Column:
        return column._replace(values=table.spread(column.values))

    covariates = [spread(read_covariate(source, term)) for term in roles.covariates]
    table.note_gaps(covariates)
    if roles.order:
        allow_gaps(table.source, roles, roles.order, table.analysed & np.isnan(table.arrival))
    return replace(
        table,
        covariates=covariates,
        subgroups=[*map(spread, _subgroups(source, roles))],
        factors={name: spread(read_named_factor(source, name)) for name in roles.factors},
        terms={term: spread(read_covariate(source, term)) for term in roles.terms},
    )
