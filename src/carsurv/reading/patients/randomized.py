"""Everyone whom the design randomized to the two arms, which may be more than are analysed.

A design balances all its patients, not a subgroup of them, so it is rerun on them all. The rows
that a condition leaves out may be other patients, or other rows of the same ones.
"""

from dataclasses import dataclass, replace

import numpy as np

from carsurv.common.caller import argument
from carsurv.common.errors import InputError, counted
from carsurv.inference.trials import Arrivals
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.randomization.strata import Strata
from carsurv.reading.cells import folded
from carsurv.reading.columns.conditions import parse_condition, rows_meeting
from carsurv.reading.columns.labels import read_labels
from carsurv.reading.columns.times import read_arrival
from carsurv.reading.patients.cohort import AnalysisSet, Cohort, Factor, at_rows, strata_of
from carsurv.reading.patients.rows import ENDPOINT, patient_numbers
from carsurv.reading.patients.steps import read_follow_up, read_named_factor
from carsurv.reading.source import Source

# Two sequences of this many assignments are not the same by chance.
_CONVINCING = 30
# Reruns that lack a larger share of the patients overstate the balance noticeably.
_FEW = 0.05


@dataclass(frozen=True)
class Randomized:
    """Those whose stratum is known, in order of arrival; any with no place in it come last."""

    rows: Integers
    """Their positions in `Cohort.table`."""
    treated: Flags
    strata: Strata
    stratum_names: dict[int, str]
    unplaced: int
    """The patients who lack a stratum or a place in the order."""
    total: int
    ranks: Integers
    """Rising, and equal for patients whose order of arrival is not known."""

    @property
    def arrivals(self) -> Arrivals:
        is_known = np.diff(self.ranks).all()
        return Arrivals(self.strata, np.arange(len(self.rows)), None if is_known else self.ranks)

    @property
    def is_incomplete(self) -> bool:
        return self.unplaced > _FEW * self.total

    def without(self, rows: Integers) -> "Randomized":
        kept = ~np.isin(self.rows, rows)
        strata = replace(self.strata, codes=self.strata.codes[0, kept][None])
        rows, treated, ranks = self.rows[kept], self.treated[kept], self.ranks[kept]
        return replace(self, rows=rows, treated=treated, ranks=ranks, strata=strata)

    def is_split_by(self, trial: AnalysisSet) -> bool:
        """Whether the trial has only a part of its strata's patients, and not nearly all."""
        codes, analysed = self.strata.codes[0], np.isin(self.rows, trial.rows)
        return bool(np.isin(codes[~analysed], codes[analysed]).sum() > _FEW * analysed.sum())

    def arrivals_of(self, trial: AnalysisSet) -> Arrivals | None:
        """None if some of the trial's patients have no stratum, and so are not here."""
        place = np.full(max(self.rows.max(), trial.rows.max()) + 1, -1)
        place[self.rows] = np.arange(len(self.rows))
        places = place[trial.rows]
        return self.arrivals._replace(places=places) if places.min() >= 0 else None


def _repeats(arms: Integers, chosen: Flags) -> bool:
    """Whether the other rows have the chosen ones' arms again, as with several endpoints."""
    kept, others = arms[chosen], arms[~chosen]
    times, rest = divmod(len(others), max(len(kept), 1))
    if len(kept) < _CONVINCING or rest or not times:
        return False
    return any(np.array_equal(others, copy(kept, times)) for copy in (np.tile, np.repeat))


def _other_patients(table: Source, cohort: Cohort, arms: Integers, eligible: Flags) -> Integers:
    """One row for each patient who is not analysed, from the `eligible` rows."""
    roles, analysed = cohort.columns, np.zeros(len(arms), np.bool_)
    analysed[cohort.rows] = True
    patients, met = patient_numbers(table, roles), np.zeros(len(arms), int)
    for condition in (parse_condition(each, table) for each in roles.where):
        try:
            chosen = rows_meeting(table, condition, roles.date_order)
        except InputError:  # It can be read only in the rows that earlier conditions left.
            continue
        met += chosen
        is_endpoint = folded(condition.column) == folded(ENDPOINT)
        if patients is None and (is_endpoint or _repeats(arms[eligible], chosen[eligible])):
            eligible = eligible & chosen
    rows = np.flatnonzero(eligible & ~analysed)
    if patients is None:
        return rows
    # A row with no identifier is a patient of its own.
    patients = np.where(patients < 0, -1 - np.arange(len(arms)), patients)
    rows = rows[~np.isin(patients[rows], patients[analysed])]
    # The row most like the analysed ones stands among them in the file, and so keeps the order.
    rows = rows[np.argsort(-met[rows], kind="stable")]
    return rows[np.unique(patients[rows], return_index=True)[1]]


def _arranged(
    cohort: Cohort,
    rows: Integers,
    treated: Flags,
    factors: list[Factor],
    arrival: Floats,
    unread: int = 0,
) -> Randomized:
    has_stratum = np.ones(len(rows), np.bool_)
    for factor in factors:
        has_stratum &= ~np.isnan(factor.values)
    if cohort.columns.rows_in_order:
        order = np.lexsort([rows, arrival])
    else:  # As in the cohort, so that the rows' own order has no say.
        in_cohort = np.full(len(cohort.table.frame), len(rows))
        in_cohort[cohort.rows] = np.arange(len(cohort.rows))
        order = np.lexsort([treated, *(each.values for each in factors), in_cohort[rows], arrival])
    order = order[has_stratum[order]]
    strata, names = strata_of(at_rows(factors, order), order)
    unplaced = int(np.count_nonzero(~has_stratum | np.isnan(arrival))) + unread
    known = np.arange(len(order)) if cohort.columns.rows_in_order else arrival[order]
    ranks = np.unique(known, return_inverse=True)[1]
    return Randomized(
        rows[order], treated[order], strata, names, unplaced, len(rows) + unread, ranks
    )


def only_analysed(cohort: Cohort, unread: int = 0) -> Randomized:
    return _arranged(cohort, cohort.rows, cohort.treated, [*cohort.factors], cohort.arrival, unread)


def _with_others(cohort: Cohort) -> Randomized:
    # How the other rows are read changes nothing in the analysed ones, so it is not noted.
    table, roles = cohort.table.with_own_notes(), cohort.columns
    arms = read_labels(table, roles.treatment).codes
    others = _other_patients(table, cohort, arms, np.isin(arms, arms[cohort.rows]))
    if not len(others):
        return only_analysed(cohort)
    rows = np.union1d(cohort.rows, others)
    source, treated = table.keeping(rows), np.isin(arms[rows], arms[cohort.rows[cohort.treated]])
    arrival: Floats | None = None
    if roles.order is not None:
        arrival = read_arrival(source, roles.order, roles.date_order)
    elif cohort.ordered_by is not None:
        arrival = read_follow_up(source, roles).start
    factors = [read_named_factor(source, name) for name in roles.strata]
    cohort.source.note(
        f"The design is rerun on all {len(rows):,} patients of these arms, with the "
        f"{len(others):,} outside the analysis. If those are not further patients of this "
        f"randomization, remove their rows or name the patients with {argument('id')}."
    )
    arrival = np.zeros(len(rows)) if arrival is None else arrival
    return _arranged(cohort, rows, treated, factors, arrival)


def find_randomized(cohort: Cohort) -> Randomized:
    """Tell the user, through the cohort's notes and warnings, whom the reruns cover."""
    left_out = len(cohort.table.frame) - len(cohort.rows)
    try:
        found = _with_others(cohort) if left_out else only_analysed(cohort)
    except InputError as error:
        cohort.source.warn(f"The rows outside the analysis could not be read. {error}")
        found = only_analysed(cohort, unread=left_out)
    if found.is_incomplete:
        cohort.source.warn(
            f"Reruns lack {counted(found.unplaced, 'randomized patient')} with no known stratum or "
            "order, and so overstate the balance. No test that relies on it is valid."
        )
    return found
