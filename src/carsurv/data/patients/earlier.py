"""An earlier trial's patients, as the population of a study."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from carsurv.common.errors import InputError, counted
from carsurv.data.columns.covariates import MISSING, model_matrix, read_covariate, read_named_factor
from carsurv.data.columns.labels import positions_of, read_factor
from carsurv.data.columns.numbers import parse_numbers
from carsurv.data.patients.arms import find_arms
from carsurv.data.patients.missing import empty_marked_cells, missing_error
from carsurv.data.patients.rows import choose_rows
from carsurv.data.patients.settings import ColumnRoles
from carsurv.data.patients.table import read_patients
from carsurv.data.source import Source
from carsurv.inference.trials import Term
from carsurv.numerics.arrays import Flags, Floats, Integers

# A column of fractions with more values than this is a measurement.
_MOST_FRACTIONS = 20


class Column(NamedTuple):
    values: Floats
    """With any missing ones filled."""
    gaps: Flags
    is_factor: bool
    words: list[str]
    """The categories that the values 1, 2, ... stand for, if they are no numbers themselves."""

    @property
    def is_discrete(self) -> bool:
        distinct = np.unique(self.values[~self.gaps])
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
    """In the roles, `covariates` are the model's terms and `strata` the other columns in use."""

    source: Source
    """Of the patients alone."""
    roles: ColumnRoles
    outcomes: Outcomes | None
    unit: str
    terms: list[Term]

    @classmethod
    def read(cls, source: Source, roles: ColumnRoles) -> "EarlierTrial":
        roles = roles.found_in(source)
        rows = choose_rows(source, roles)
        arms = find_arms(rows.selected, roles) if roles.treatment else None
        # Either kind of column may hold numbers or categories.
        in_use = roles.changed(covariates=[*roles.covariates, *roles.strata], strata=())
        table = read_patients(rows, in_use, arms.by_row(range(1, len(arms))) if arms else None)
        if (count := int((complete := table.having("covariates")).sum())) < 2:
            cause = f"it has {counted(count, 'complete row')}, which is too few"
            raise InputError(f"{source.name}: {cause}")
        outcomes = Outcomes(table.time, table.event, table.competing, table.arm).at(complete)
        modelled = table.covariates[: len(roles.covariates)]
        return cls(
            table.source.keeping(complete),
            roles,
            outcomes if roles.times else None,
            table.units.analysed or "",
            [term.at(complete) for term in modelled],
        )

    def model_matrix(self) -> tuple[Floats, list[str]]:
        """(columns, patients), and for each its covariate with any level."""
        matrix, names = model_matrix(self.source, self.terms, np.arange(len(self.source.frame)))
        terms = {term.name: term for term in self.terms}
        labels = []
        for name, column in zip(names, matrix, strict=True):
            labels.append(self.source.label_of(name) or name)
            if terms[name].is_factor:
                _, codes, _, shown = read_named_factor(self.source, name).with_missing_level()
                level, first = (shown.names[int(k)] for k in (codes[column.argmax()], codes.min()))
                labels[-1] += f": {level} against {first}"
            elif np.array_equal(column, np.isnan(terms[name].values)):
                labels[-1] += f": {MISSING}"
        return matrix, labels

    def _marked(self, name: str) -> Source:
        return empty_marked_cells(self.source, self.roles.changed(strata=[name]))

    def column(self, name: str) -> Column:
        self.roles.changed(strata=[name]).found_in(self.source)  # It refuses an outcome.
        source = self._marked(name)
        term = read_covariate(source, name)
        if (gaps := np.isnan(term.values)).all():
            raise source.error(name, "every value is missing")
        if gaps.any() and not self.roles.fills_gaps:
            advice = "to leave those patients out, name it under `columns`"
            raise missing_error(source, name, gaps, [advice])
        if not term.is_factor:
            return Column(term.without_gaps()[0].values, gaps, False, [])
        _, codes, _, shown = read_named_factor(source, name).with_missing_level()
        numbers = parse_numbers(read_factor(source, name).texts, source.decimal_of(name))
        if np.isfinite(numbers).all():
            return Column(np.append(numbers, numbers.max() + 1)[codes.astype(int)], gaps, True, [])
        order = np.argsort(shown.ranks)
        words = [shown.names[k] for k in order]
        return Column(np.argsort(order)[codes.astype(int)] + 1.0, gaps, True, words)

    def has_level(self, name: str, level: str) -> Flags:
        source = self._marked(name)
        labels = read_factor(source, name)
        return labels.rows_of(positions_of(source, name, labels, level))
