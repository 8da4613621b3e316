"""The conditions that chose the patients, in a reader's words."""

from typing import NamedTuple

import numpy as np

from carsurv.numerics.arrays import Flags
from carsurv.reading.cells import folded
from carsurv.reading.columns.conditions import Condition, parse_condition, rows_meeting
from carsurv.reading.columns.labels import read_labels, shown
from carsurv.reading.patients.cohort import Cohort
from carsurv.reading.patients.rows import ENDPOINT, ENDPOINT_LABEL, patient_numbers
from carsurv.reading.source import Source

_SIGNS = {"!=": "≠", "<=": "≤", ">=": "≥"}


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


def selections(cohort: Cohort) -> list[Selection]:
    source, roles, found = cohort.table.with_own_notes(), cohort.columns, []
    patients = patient_numbers(source, roles) if roles.where else None
    for condition in (parse_condition(each, source) for each in roles.where):
        rows, (column, sign, _) = rows_meeting(source, condition, roles.date_order), condition
        is_of_rows = folded(column) in map(folded, (ENDPOINT, ENDPOINT_LABEL))
        if patients is not None and not rows.all():
            numbers = patients[source.positions]
            is_of_rows |= bool(numbers.min() >= 0 and np.isin(numbers, numbers[rows]).all())
        text = f"{source.label_of(column) or column} {_SIGNS.get(sign, sign)}"
        found.append(Selection(f"{text} {_values(source, condition, rows)}", is_of_rows))
        source = source.keeping(rows)
    return found
