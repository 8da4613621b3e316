"""The patients whom a condition leaves out of an analysis, and that condition in words.

A design balances all its patients, not a subgroup of them, so it is rerun on them all.
"""

from typing import NamedTuple

import numpy as np

from carsurv.common.errors import InputError
from carsurv.data.cells import folded
from carsurv.data.columns.conditions import Condition, rows_meeting
from carsurv.data.columns.labels import read_labels, shown
from carsurv.data.patients.rows import ENDPOINT, ENDPOINT_LABEL, patient_numbers
from carsurv.data.patients.settings import ColumnRoles
from carsurv.data.source import Source
from carsurv.numerics.arrays import Flags, Integers

# Two sequences of this many assignments are not the same by chance.
_CONVINCING = 30
_SIGNS = {"!=": "≠", "<=": "≤", ">=": "≥"}


def _repeats(arms: Integers, chosen: Flags) -> bool:
    """Whether the other rows have the chosen ones' arms again, as with several endpoints."""
    kept, others = arms[chosen], arms[~chosen]
    times, rest = divmod(len(others), max(len(kept), 1))
    if len(kept) < _CONVINCING or rest or not times:
        return False
    return any(np.array_equal(others, copy(kept, times)) for copy in (np.tile, np.repeat))


def other_patients(table: Source, roles: ColumnRoles, arms: Integers, analysed: Flags) -> Integers:
    """One row for each patient of the analysed arms who is not analysed.

    The rows that a condition leaves out may be other patients, or other rows of the same ones.
    """
    patients, met = patient_numbers(table, roles), np.zeros(len(arms), int)
    eligible = np.isin(arms, arms[analysed])
    for condition in roles.where:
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


class Selection(NamedTuple):
    text: str
    is_of_rows: bool
    """It chooses among each patient's rows, as an endpoint does, and leaves nobody out."""


def _values(source: Source, condition: Condition, rows: Flags) -> str:
    if condition.sign not in ("=", "!="):
        return condition.values[0].strip()
    labels = read_labels(source, condition.column)
    names, ranks = shown(source, condition.column, labels)
    named = set(labels.codes[rows == (condition.sign == "=")])
    texts = [names[k] for k in sorted(named - {-1}, key=ranks.__getitem__)]
    return ", ".join([*texts, "(empty)"] if -1 in named else texts)


def selections(source: Source, roles: ColumnRoles) -> list[Selection]:
    found = []
    patients = patient_numbers(source, roles) if roles.where else None
    for condition in roles.where:
        rows, (column, sign, _) = rows_meeting(source, condition, roles.date_order), condition
        is_of_rows = folded(column) in map(folded, (ENDPOINT, ENDPOINT_LABEL))
        if patients is not None and not rows.all():
            numbers = patients[source.positions]
            is_of_rows |= bool(numbers.min() >= 0 and np.isin(numbers, numbers[rows]).all())
        text = f"{source.label_of(column) or column} {_SIGNS.get(sign, sign)}"
        found.append(Selection(f"{text} {_values(source, condition, rows)}", is_of_rows))
        source = source.keeping(rows)
    return found
