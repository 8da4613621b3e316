"""Patients who need no arm and no outcome: an earlier trial's, or a blinded trial's."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from carsurv.common.caller import argument
from carsurv.common.errors import InputError, about, counted
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.reading.cells import USUALLY_MISSING
from carsurv.reading.columns.covariates import Term, model_matrix, read_covariate
from carsurv.reading.columns.labels import positions_of, read_factor, read_labels
from carsurv.reading.columns.numbers import parse_numbers
from carsurv.reading.columns.times import Units, find_units
from carsurv.reading.patients.cohort import FollowedPatients
from carsurv.reading.patients.missing import (
    allow_gaps,
    empty_marked_cells,
    missing_error,
    rows_with_outcomes,
)
from carsurv.reading.patients.rows import note_flags, require_one_endpoint, require_one_row_each
from carsurv.reading.patients.settings import ColumnName, ColumnRoles, Value
from carsurv.reading.patients.status import COMPETING, EVENT, read_status
from carsurv.reading.patients.steps import chosen_rows, read_follow_up, read_named_factor
from carsurv.reading.source import Source

# A column of fractions with more values than this is a measurement.
_MOST_FRACTIONS = 20


class EarlierRoles(ColumnRoles):
    """`covariates` are the model's terms, and `strata` the other columns that must be known."""

    treatment: ColumnName | None = None  # type: ignore[assignment]
    control: Value = None

    @model_validator(mode="after")
    def _check_outcomes(self) -> Self:
        if (self.treatment is None) != (self.control is None):
            raise InputError(f"{argument('treatment')} and {argument('control')} go together")
        if self.outcomes or self.covariates:
            self._check_follow_up()
        return self

    @property
    def outcomes(self) -> list[str]:
        named = *self.times, self.event, self.censor, self.treatment
        return [name for name in named if name is not None]


class Column(NamedTuple):
    values: Floats
    is_factor: bool
    words: list[str]
    """The categories that the values 1, 2, ... stand for, if they are no numbers themselves."""

    @property
    def is_discrete(self) -> bool:
        distinct = np.unique(self.values)
        are_codes = (distinct % 1 == 0).all() and len(distinct) <= len(self.values) / 2
        return self.is_factor or len(distinct) <= _MOST_FRACTIONS or bool(are_codes)


class Outcomes(NamedTuple):
    time: Floats
    event: Flags
    competing: Flags
    arm: Integers
    """The control's is 0."""

    def at(self, rows: Flags) -> "Outcomes":
        return Outcomes(self.time[rows], self.event[rows], self.competing[rows], self.arm[rows])


@dataclass(frozen=True, eq=False)
class EarlierTrial:
    source: Source
    """Of the patients alone."""
    table: Source
    roles: EarlierRoles
    outcomes: Outcomes | None
    units: Units
    terms: list[Term]

    @property
    def unit(self) -> str:
        return self.units.analysed or ""

    @property
    def followed(self) -> FollowedPatients:
        assert self.outcomes
        source, (time, event, competing, _) = self.source, self.outcomes
        return FollowedPatients(
            source, self.table, source.positions, self.roles, self.units, time, event, competing
        )

    def model_matrix(self) -> tuple[Floats, list[str]]:
        """(columns, patients), and for each its covariate with any level."""
        matrix, names = model_matrix(self.source, self.terms, len(self.source.frame))
        factors = {term.name for term in self.terms if term.is_factor}
        labels = []
        for name, column in zip(names, matrix, strict=True):
            labels.append(self.source.label_of(name) or name)
            if name in factors:
                _, codes, _, shown = read_named_factor(self.source, name)
                level, first = (shown.names[int(k)] for k in (codes[column.argmax()], codes.min()))
                labels[-1] += f": {level} against {first}"
        return matrix, labels

    def _marked(self, name: str) -> Source:
        return empty_marked_cells(self.source.with_own_notes(), self.roles.changed(strata=[name]))

    def column(self, name: str) -> Column:
        self.roles.changed(strata=[name]).found_in(self.source)  # It refuses an outcome.
        source = self._marked(name)
        _, values, is_factor = read_covariate(source, name)
        if (gaps := np.isnan(values)).any():
            advice = f"name it under `columns`, with {argument('drop_missing', True)}"
            raise missing_error(source, name, gaps, [f"to leave those patients out, {advice}"])
        if not is_factor:
            return Column(values, False, [])
        _, codes, _, shown = read_named_factor(source, name)
        numbers = parse_numbers(read_factor(source, name).texts, source.decimal or ".")
        if np.isfinite(numbers).all():
            return Column(numbers[codes.astype(int)], True, [])
        order = np.argsort(shown.ranks)
        words = [shown.names[k] for k in order]
        return Column(np.argsort(order)[codes.astype(int)] + 1.0, True, words)

    def has_level(self, name: str, level: str) -> Flags:
        source = self._marked(name)
        labels = read_factor(source, name)
        return labels.rows_of(positions_of(source, name, labels, level))


def _arms(source: Source, roles: EarlierRoles) -> Floats:
    """NaN where it is missing."""
    if roles.treatment is None:
        return np.zeros(len(source.frame))
    labels = read_labels(source, roles.treatment)
    with about("control"):
        is_control = labels.rows_of(positions_of(source, roles.treatment, labels, roles.control))
    return np.where(is_control, 0, labels.without(labels.among(USUALLY_MISSING)).levels + 1)


def _with_outcomes(
    source: Source, roles: EarlierRoles, table: Source
) -> tuple[Source, Outcomes, Units]:
    follow_up, arms = read_follow_up(source, roles), _arms(source, roles)
    units = find_units(source, follow_up, roles.time_unit, roles.convert_to)
    status, _ = read_status(source, roles, table)
    known = rows_with_outcomes(source, roles, follow_up.time, status, arms)
    time, arm = follow_up.time / units.divisor, np.nan_to_num(arms).astype(int)
    outcomes = Outcomes(time, status == EVENT, status == COMPETING, arm)
    return source.keeping(known), outcomes.at(known), units


def read_earlier(source: Source, roles: EarlierRoles) -> EarlierTrial:
    roles = roles.found_in(source)
    table, source, identifier = chosen_rows(source, roles)
    require_one_row_each(source, roles, identifier)
    require_one_endpoint(source)
    outcomes, units = None, Units(None, None)
    if roles.times:
        source, outcomes, units = _with_outcomes(source, roles, table)
    note_flags(source)
    terms = [read_covariate(source, term) for term in (*roles.covariates, *roles.strata)]
    complete = np.ones(len(source.frame), np.bool_)
    for name, values, _ in terms:
        allow_gaps(source, roles, name, np.isnan(values))
        complete &= ~np.isnan(values)
    if (count := int(complete.sum())) < 2:
        raise InputError(
            f"{source.name}: it has {counted(count, 'complete row')}, which is too few"
        )
    modelled = [each._replace(values=each.values[complete]) for each in terms]
    del modelled[len(roles.covariates) :]
    outcomes = outcomes and outcomes.at(complete)
    return EarlierTrial(source.keeping(complete), table, roles, outcomes, units, modelled)
