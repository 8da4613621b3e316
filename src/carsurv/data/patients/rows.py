"""Which rows are the patients: one each, by conditions, identifiers and CDISC ADaM's names.

A design balances all its patients, so it is rerun on those whom a condition leaves out too.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carsurv.common.errors import InputError, about, argument, listing, on_command_line, shorten
from carsurv.common.notes import note, warn
from carsurv.data.cells import USUALLY_MISSING, folded, item_text, label_key, label_text, tidy
from carsurv.data.columns.conditions import (
    Condition,
    columns_of_subgroup,
    parse_condition,
    rows_meeting,
    select,
)
from carsurv.data.columns.labels import read_labels, shown
from carsurv.data.columns.times import DateOrder
from carsurv.data.patients.missing import empty_marked_cells, looks_missing, without_empty_rows
from carsurv.data.patients.settings import ColumnRoles
from carsurv.data.source import Source, factorize, matches
from carsurv.numerics.arrays import Flags, Integers

SUBJECT, ENDPOINT, ENDPOINT_LABEL, END = "USUBJID", "PARAMCD", "PARAM", "ADT"
_FLAG = re.compile(r"(?:m?itt|fas|saf|pprot|pps?|rand|enrl|compl|eff|eval)[rp0-9]{0,2}fl|anl\d\dfl")
_ACTUAL = re.compile(r"trt(\d\d)?a(n?)|actarm(cd)?")
# Two sequences of this many assignments are not the same by chance.
_CONVINCING = 30
_SIGNS = {"!=": "≠", "<=": "≤", ">=": "≥"}


def is_adam_column(heading: object) -> bool:
    """Whether this module looks at a column, even if the user did not name it."""
    name = folded(heading)
    return name in map(folded, (ENDPOINT, ENDPOINT_LABEL, END)) or bool(_FLAG.fullmatch(name))


def _endpoints(source: Source, name: str = ENDPOINT) -> list[str]:
    for heading, column in source.frame.items():
        if folded(heading) == folded(name):
            found = {folded(value): tidy(value) for value in factorize(column)[1]}
            return sorted(filter(None, found.values()))
    return []


def endpoint_label(source: Source) -> str:
    """Empty unless all the rows have the same."""
    labels = _endpoints(source, ENDPOINT_LABEL)
    return shorten(labels[0], 200) if len(labels) == 1 else ""


def endpoint_advice(source: Source) -> str:
    """How to choose an endpoint; empty unless there are several."""
    if len(endpoints := _endpoints(source)) < 2:
        return ""
    example = argument("where", f"{ENDPOINT}={endpoints[0]}")
    return f"choose one of the endpoints {listing(endpoints)}, as with {example}"


def require_one_endpoint(source: Source) -> None:
    if advice := endpoint_advice(source):
        raise source.error(ENDPOINT, f"there are several endpoints; {advice}")


def note_flags(source: Source) -> None:
    """Tell of the patients in the analysis whom a population or analysis flag does not include."""
    for heading, column in source.frame.items():
        if _FLAG.fullmatch(folded(heading)):
            codes, values = factorize(column)
            outside = np.array([*(folded(value) != "y" for value in values), True])[codes]
            if outside.any():
                way = "" if outside.all() else argument("where", f"{heading}=Y")
                note(
                    "analysis flag",
                    f"{heading} is not Y in {outside.sum():,} of the {len(outside):,} rows that "
                    f"are analysed{f'; {way} would leave them out' if way else ''}.",
                )


def note_actual_treatment(source: Source, name: str) -> None:
    if not (match := _ACTUAL.fullmatch(folded(name))):
        return
    planned = f"TRT{match[1] or ''}P{match[2]}" if match[2] is not None else f"ARM{match[3] or ''}"
    note(
        "actual treatment",
        f"{name} is the treatment actually received. The design assigned the planned one, "
        f"{planned.upper()}, and only that comparison is randomized.",
    )


_NUMBER = "(?:id|identifier|no|nr|num|number|code)"
# The surest first: beside a patient's identifier, "id" may count the rows.
_IDENTIFIERS = [
    re.compile(pattern)
    for pattern in (
        SUBJECT.casefold(),
        rf"(?:patient|subject|participant|person|pat|subj|pt){_NUMBER}|bcrpatientbarcode",
        r"case(?:submitter)?id|submitterid|patient|subject|participant|pid|mrn",
        r"recordid",
        r"id",
    )
]
_CENTRE = re.compile(rf"(?:site|cent(?:re|er)|hospital|clinic|inst(?:itution)?){_NUMBER}?")
# Numbering that starts again in each group repeats many numbers; a stray copy repeats few.
_MANY = 0.25


def _squeezed(heading: object) -> str:
    return re.sub(r"[\W_]", "", folded(heading))


def may_identify(heading: object) -> bool:
    """Whether a column's name suggests that it tells patients apart, alone or with another."""
    return any(pattern.fullmatch(_squeezed(heading)) for pattern in (*_IDENTIFIERS, _CENTRE))


def is_centre(heading: object) -> bool:
    return bool(_CENTRE.fullmatch(_squeezed(heading)))


def _recognize(source: Source, roles: ColumnRoles) -> list[int]:
    used = {source.position(name) for name in (*roles.outcomes, *roles.strata)}
    for pattern in _IDENTIFIERS:
        for position, (heading, column) in enumerate(source.frame.items()):
            if position in used or not pattern.fullmatch(_squeezed(heading)):
                continue
            if len(factorize(column)[1]) >= min(3, len(column) / 2):  # Not a yes or no.
                return [position]
    return []


def shared_identifier(table: Source, other: Source) -> str | None:
    """The surest of the columns that both have."""
    shared = [str(heading) for heading in table.frame if other.has(str(heading))]
    return next((h for form in _IDENTIFIERS for h in shared if form.fullmatch(_squeezed(h))), None)


def identifier_columns(source: Source, roles: ColumnRoles) -> list[int]:
    """The positions of the columns that together name a patient."""
    if roles.id is None:
        return _recognize(source, roles)
    return [source.position(name) for name in roles.id]


def _groups(source: Source, positions: Sequence[int]) -> Integers:
    """Equal numbers for the rows that agree in these columns; −1 where the first is missing."""
    groups = np.zeros(len(source.frame), np.int64)
    for position in positions:
        codes, values = factorize(source.frame.iloc[:, position])
        texts = pd.Series([str(value).strip() for value in values], dtype=object)
        merged = np.append(factorize(texts)[0], len(values))[codes]
        groups = pd.factorize(groups * (len(values) + 1) + merged)[0]
    return np.where(looks_missing(source.frame.iloc[:, positions[0]]), -1, groups)


def _repeated(groups: Integers, among: Flags) -> Flags:
    counts = np.bincount(groups[among] + 1, minlength=len(groups) + 1)
    return among & (groups >= 0) & (counts[groups + 1] > 1)


def _is_guessed(source: Source, roles: ColumnRoles, position: int) -> bool:
    return roles.id is None and folded(source.frame.columns[position]) != folded(SUBJECT)


def _restarts_within(source: Source, roles: ColumnRoles, position: int, among: Flags) -> list[int]:
    """The columns of the centres, strata or arms in which a recognized identifier starts again."""
    if not _is_guessed(source, roles, position) or endpoint_advice(source):
        return []
    if _repeated(_groups(source, [position]), among).mean() < _MANY:
        return []
    headings = list(source.frame.columns)
    centres = [k for k, heading in enumerate(headings) if is_centre(heading)]
    strata = [source.position(name) for name in roles.strata]
    arms = [source.position(roles.treatment)] if roles.treatment else []
    # A number in both arms is usually one person, as in a crossover, unless each arm counts from 1.
    numbers = pd.to_numeric(source.frame.iloc[:, position].astype(str), errors="coerce")
    if arms and not numbers.groupby(_groups(source, arms)).rank().eq(numbers).all():
        arms = []
    for others in (centres, strata, arms):
        if others and not _repeated(_groups(source, [position, *others]), among).any():
            return others
    return []


def patient_numbers(source: Source, roles: ColumnRoles) -> Integers | None:
    """Equal numbers for one patient's rows, and −1 for a row with no identifier; None with none."""
    if not (positions := identifier_columns(source, roles)):
        return None
    has_arm = ~looks_missing(source.column(str(roles.treatment)))
    return _groups(source, positions + _restarts_within(source, roles, positions[0], has_arm))


def patient_name(source: Source, positions: Sequence[int], row: int) -> str:
    return " / ".join(label_text(source.frame.iloc[row, k]) for k in positions)


def require_one_row_each(source: Source, roles: ColumnRoles, positions: Sequence[int]) -> None:
    """Refuse a patient who would count twice, or whose values are spread over several rows.

    A further row that lacks the outcome, such as one of a repeating form, counts nobody twice.
    """
    marks = USUALLY_MISSING - {"none"}  # That may be an arm, or a status.
    present = {name: ~looks_missing(source.column(name), marks) for name in roles.outcomes}
    complete = np.all([np.ones(len(source.frame), np.bool_), *present.values()], axis=0)
    one_row = f"a patient's {listing(roles.outcomes)} must stand in one row"
    if not complete.any():
        gaps = [
            f"{n!r} in {source.places_of(~rows)}" for n, rows in present.items() if not all(rows)
        ]
        raise InputError(
            f"{source.name}: no row is complete, and {one_row}. Missing are {'; '.join(gaps)}"
        )
    if not positions:
        return
    name, groups = str(source.frame.columns[positions[0]]), _groups(source, positions)
    if (again := _repeated(groups, complete)).any():
        if others := _restarts_within(source, roles, positions[0], complete):
            names = [str(source.frame.columns[k]) for k in others]
            both = ",".join(map(item_text, [name, *names]))
            advice = argument("id", both) if on_command_line() else f"them all as {argument('id')}"
            raise source.error(
                name,
                f"its values repeat, but never with the same {listing(names)}; if each row is a "
                f"patient of its own, give {advice}",
                again,
            )
        rows = groups == groups[again.argmax()]
        advice = (
            endpoint_advice(source) or f"remove the others, or keep one with {argument('where')}"
        )
        if _is_guessed(source, roles, positions[0]):
            advice += (
                f". If this column is not the patient, name the right one with {argument('id')}"
            )
        patient = patient_name(source, positions, int(again.argmax()))
        cause = f"{patient!r} comes {rows.sum()} times, but a patient must have one row; {advice}"
        raise source.error(name, cause, rows)
    if complete.all():
        return
    somewhere = [np.isin(groups, groups[rows]) for rows in present.values()]
    split = np.all(somewhere, axis=0) & ~np.isin(groups, groups[complete]) & (groups >= 0)
    if split.any():
        patient = patient_name(source, positions, int(split.argmax()))
        cause = f"no row is complete for {patient!r}, and {one_row}"
        raise source.error(name, cause, groups == groups[split.argmax()])


def check_labels(source: Source) -> None:
    """Refuse a label for no column. A level may be absent for now, so that draws a warning."""
    for name, given in source.given_labels.items():
        if not any(matches(column, source.headings) for column in columns_of_subgroup(name)):
            with about("labels", name):
                source.position(columns_of_subgroup(name)[-1])
        if given.levels and source.has(name):
            values = *factorize(source.column(name))[1], *source.labels_of(name).values()
            keys = set(map(label_key, values))
            if absent := [repr(level) for level in given.levels if label_key(level) not in keys]:
                warn(
                    "unused label",
                    f"In {name}, no row has {listing(absent)}, which the labels name.",
                )


class SelectedRows(NamedTuple):
    every: Source
    """All the file's rows that hold anything. Positions count among these."""
    selected: Source
    """Those that meet the conditions."""
    identifier: list[int]
    """The positions of the columns that name a patient."""


def meeting(source: Source, conditions: Sequence[Any], order: DateOrder | None) -> Source:
    for position, condition in enumerate(conditions):
        with about("where", position):
            source = select(source, parse_condition(condition, source), order)
    return source


def choose_rows(source: Source, roles: ColumnRoles) -> SelectedRows:
    """The `roles` are as `ColumnRoles.found_in` gives them."""
    identifier = identifier_columns(source, roles)
    positions = [*map(source.position, reversed(roles.analysed)), *identifier]
    source = without_empty_rows(source, positions)
    if source.frame.empty:
        raise InputError(f"{source.name}: there are no patients")
    every = replace(empty_marked_cells(source, roles), kept=None)
    own = every if every.is_own is None else every.keeping(every.is_own)
    return SelectedRows(every, meeting(own, roles.where, roles.date_order), identifier)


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
