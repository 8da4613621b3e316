"""A real trial as validated arrays, in arrival order."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from carsurv.inference.statistics.statistic import Baseline
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.streams import Stream
from carsurv.randomization.strata import Strata
from carsurv.reading.columns.covariates import Term, model_matrix
from carsurv.reading.columns.labels import Shown
from carsurv.reading.columns.numbers import parse_numbers
from carsurv.reading.columns.times import Units
from carsurv.reading.patients.settings import ColumnRoles
from carsurv.reading.patients.status import Statuses
from carsurv.reading.source import Source


class Factor(NamedTuple):
    name: str
    values: Floats
    """Positions in `levels`, with NaN for missing."""
    levels: Sequence[str]
    shown: Shown

    @property
    def in_order(self) -> list[int]:
        """The levels' positions, as they are shown."""
        return sorted(range(len(self.levels)), key=self.shown.ranks.__getitem__)


Column = TypeVar("Column", Factor, Term)


def at_rows(columns: Sequence[Column], rows: Flags | Integers) -> list[Column]:
    return [each._replace(values=each.values[rows]) for each in columns]


@dataclass(frozen=True, eq=False)
class AnalysisSet:
    """The patients of one analysis. Each array is (patients,), or (columns, patients)."""

    rows: Integers
    """Their positions in `Cohort.table`."""
    time: Floats
    event: Flags
    competing: Flags
    treated: Flags
    covariates: Floats
    """Empty unless every one of these patients has them all. So too the other baseline data."""
    covariate_names: list[str]
    strata: Strata
    stratum_names: dict[int, str]
    factors: dict[str, Floats]
    """The levels of those that a test stratifies on by name."""
    terms: dict[str, Floats]
    """The columns of those that a test is adjusted for by name."""
    arms: tuple[str, str]
    """The control's name and the treatment's."""
    columns: ColumnRoles


def strata_of(factors: Sequence[Factor], patients: Sized) -> tuple[Strata, dict[int, str]]:
    """The crossed factors, and the name of each stratum that has a patient, in order."""
    strata = Strata.from_factors([each.values[None] for each in factors], (1, len(patients)))
    values = strata.values.copy()
    for factor, margins in zip(factors, strata.levels.T, strict=True):
        # A user's design gets a column of numbers as it is, and one of words as its positions.
        if np.isfinite(numbers := parse_numbers(factor.levels, ".")).all():
            values[margins] = numbers[strata.values[margins].astype(int)]
    strata = replace(strata, values=values)
    codes, examples = np.unique(strata.codes[0], return_index=True)
    places = {
        int(code): [(each.shown, int(each.values[row])) for each in factors]
        for code, row in zip(codes, examples, strict=True)
    }
    in_order = sorted(places, key=lambda code: [each.ranks[k] for each, k in places[code]])
    return strata, {
        code: " / ".join(each.names[k] for each, k in places[code]) or "all" for code in in_order
    }


@dataclass(frozen=True, eq=False)
class FollowedPatients:
    """Their outcomes without their arms, which is all that a data cut needs."""

    source: Source
    table: Source
    """All the rows, before any was chosen."""
    rows: Integers
    """The patients' positions in `table`."""
    columns: ColumnRoles
    units: Units
    time: Floats
    event: Flags
    competing: Flags

    def in_order(self, values: Floats) -> Floats:
        """The patients' values, from those of the rows of `source`."""
        return values[np.searchsorted(self.source.positions, self.rows)]


@dataclass(frozen=True, eq=False)
class Cohort(FollowedPatients):
    """Everyone with an arm and an outcome. Some may lack baseline data."""

    arms: tuple[str, str]
    time_name: str
    statuses: Statuses
    treated: Flags
    factors: Sequence[Factor]
    """The design's."""
    named_factors: Sequence[Factor]
    """Those that a test stratifies on by name."""
    subgroups: Sequence[Factor]
    terms: Sequence[Term]
    named_terms: Sequence[Term]
    """Those that a test is adjusted for by name, in the order of `columns.terms`."""
    arrival: Floats
    """Sorted, with any NaN last."""
    ordered_by: str | None
    """The column that gave the order of arrival."""
    _trials: dict[bytes, AnalysisSet] = field(default_factory=dict)

    @property
    def has_strata(self) -> bool:
        return len(self.having("strata").stratum_names) > 1

    @property
    def has_covariates(self) -> bool:
        return bool(self.having("covariates").covariate_names)

    def by_arrival(self) -> "Cohort":
        """Those whose order is not stated come in one that no sorting of the file can change."""
        order = np.arange(len(self.time))
        if not self.columns.rows_in_order:
            baseline: list[Factor | Term] = [*self.subgroups, *self.named_terms, *self.terms]
            baseline += [*self.named_factors, *self.factors]
            keys = [*(each.values for each in baseline), self.treated, self.competing, self.event]
            shuffled = Stream.named("patients").uniforms(np.arange(1), len(order))[0].argsort()
            order = np.lexsort([self.arrival, *keys, self.time])[shuffled]
        return self.keeping(order[np.argsort(self.arrival[order], kind="stable")])

    def keeping(self, wanted: Flags | Integers) -> "Cohort":
        """Some of the patients. Given as positions, they come in that order."""
        return replace(
            self,
            rows=self.rows[wanted],
            time=self.time[wanted],
            event=self.event[wanted],
            competing=self.competing[wanted],
            treated=self.treated[wanted],
            arrival=self.arrival[wanted],
            factors=at_rows(self.factors, wanted),
            named_factors=at_rows(self.named_factors, wanted),
            subgroups=at_rows(self.subgroups, wanted),
            terms=at_rows(self.terms, wanted),
            named_terms=at_rows(self.named_terms, wanted),
            _trials={},
        )

    def rows_with(self, *needs: Baseline, named: Sequence[str] = ()) -> Flags:
        """`named` are factors and terms, as tests name them."""
        columns = {
            "strata": [factor.values for factor in self.factors],
            "covariates": [term.values for term in self.terms],
            "order": [self.arrival],
        }
        rows = np.ones(len(self.time), bool)
        for need in needs:
            for values in columns[need]:
                rows &= ~np.isnan(values)
        texts = [*self.columns.factors, *self.columns.terms]
        by_name: list[Factor | Term] = [*self.named_factors, *self.named_terms]
        for text, column in zip(texts, by_name, strict=True):
            if text in named:
                rows &= ~np.isnan(column.values)
        return rows

    def having(self, *needs: Baseline, named: Sequence[str] = ()) -> AnalysisSet:
        """The patients who have what an analysis needs. The same patients give the same object."""
        rows = self.rows_with(*needs, named=named)
        if (key := rows.tobytes()) not in self._trials:
            self._trials[key] = self._trial(rows)
        return self._trials[key]

    def _trial(self, rows: Flags) -> AnalysisSet:
        factors, terms = [], []
        if self.rows_with("strata")[rows].all():
            factors = at_rows(self.factors, rows)
        if self.rows_with("covariates")[rows].all():
            terms = at_rows(self.terms, rows)
        named = {each.name: each.values[rows] for each in self.named_factors}
        columns = {
            text: model_matrix(self.source, [term], len(term.values))[0]
            for text, term in zip(self.columns.terms, at_rows(self.named_terms, rows), strict=True)
            if len(term.values) and not np.isnan(term.values).any()
        }
        return AnalysisSet(
            self.rows[rows],
            self.time[rows],
            self.event[rows],
            self.competing[rows],
            self.treated[rows],
            *model_matrix(self.source, terms, int(rows.sum())),
            *strata_of(factors, self.rows[rows]),
            {name: values for name, values in named.items() if not np.isnan(values).any()},
            columns,
            self.arms,
            self.columns,
        )
