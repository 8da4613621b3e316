"""A trial's table, joined to any second one that has a row for each patient, as ADSL has."""

import re
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from carsurv.common.errors import InputError, about, argument, counted, listing, shorten, wrong_kind
from carsurv.common.notes import note
from carsurv.data.cells import USUALLY_MISSING, label_key, label_text, possible_items, split_known
from carsurv.data.columns.numbers import parse_numbers
from carsurv.data.columns.times import parse_date
from carsurv.data.files.opening import read_table
from carsurv.data.patients.missing import looks_missing, without_empty_rows
from carsurv.data.patients.rows import shared_identifier
from carsurv.data.patients.settings import ColumnRoles
from carsurv.data.source import Source, factorize, matches
from carsurv.numerics.arrays import Flags, Integers

# The headings that R, pandas and Excel give a column of row numbers.
_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.\d+|__index_level_\d+__")


def _identifier(table: Source, patients: Source, roles: ColumnRoles) -> list[str]:
    if named := [name for name in split_known(roles.id or (), table.has) if name]:
        with about("id"):
            for name in named:
                table.position(name), patients.position(name)
        return named
    if roles.id is None and (shared := shared_identifier(table, patients)):
        return [shared]
    raise InputError(
        f"to join {patients.name} to {table.name}, name the column that identifies a patient in "
        f"both with {argument('id')}"
    )


def _patient_names(source: Source, identifier: Sequence[str]) -> pd.Index:
    parts = []
    for name in identifier:
        if (gaps := looks_missing(source.column(name))).any():
            raise source.error(name, "the identifier is missing, and the join needs it", gaps)
        codes, values = source.distinct(name)
        parts.append(np.array([*map(label_text, values)], object)[codes])
    return pd.Index([" / ".join(texts) for texts in zip(*parts, strict=True)])


def _matching_rows(table: Source, patients: Source, identifier: Sequence[str]) -> Integers:
    """For each of the table's rows, the position of its patient."""
    own, theirs = (_patient_names(source, identifier) for source in (table, patients))
    if (again := theirs.duplicated()).any():
        rows = theirs == (patient := theirs[again.argmax()])
        cause = f"{patient!r} comes {rows.sum()} times, but a patient must have one row here"
        raise patients.error(identifier[0], cause, rows)
    if (lacking := (positions := theirs.get_indexer(own)) < 0).any():
        names = listing(map(repr, own[lacking].unique()))
        raise table.error(identifier[0], f"{patients.name} has no row for {names}", lacking)
    return positions


def _readings(source: Source, name: str, values: Sequence[Any]) -> list[set[Any]]:
    """All that each value may stand for, since two formats write one value in different ways."""
    keys, labels = [*map(label_key, values)], source.labels_of(name)
    numbers = parse_numbers(keys, source.decimal or ".")
    missing, found = USUALLY_MISSING - {"none"}, []
    for value, key, number in zip(values, keys, numbers, strict=True):
        readings: set[Any] = {"" if key in missing else key}
        readings |= {label_key(labels[value])} if value in labels else set()
        if np.isfinite(number):
            readings.add(float(f"{number:.12g}"))
        elif key[:1].isdigit() or key[-1:].isdigit():
            dates = (parse_date(value, order) for order in ("dmy", "mdy"))
            readings |= {date for date in dates if np.isfinite(date[0])}
        found.append(readings)
    return [*found, {""}]  # The last is that of a null.


def _require_agreement(table: Source, patients: Source, name: str, identifier: str) -> None:
    """The `patients` have a row for each of the table's."""
    (own, own_values), (theirs, their_values) = (
        factorize(source.column(name)) for source in (table, patients)
    )
    pairs, pair_of_row = np.unique([own, theirs], axis=1, return_inverse=True)
    first, second = _readings(table, name, own_values), _readings(patients, name, their_values)
    differ = np.array([first[a].isdisjoint(second[b]) for a, b in pairs.T])[pair_of_row.ravel()]
    if differ.any():
        row = differ.argmax()
        cells = (source.column(name).iloc[row] for source in (table, patients))
        here, there = (shorten("" if pd.isna(cell) is True else label_text(cell)) for cell in cells)
        patient = label_text(table.column(identifier).iloc[row])
        place = f"{patients.name}, {patients.places(patients.frame.index[[row]])}"
        cause = f"{patient!r} has {here!r}, but {there!r} in {place}"
        raise table.error(name, f"{cause}; the two tables must agree", differ)


def _randomized_without_rows(
    table: Source, patients: Source, positions: Integers, treatment: str | None
) -> Flags:
    """The further patients of the table's arms. Any others were not randomized, or not to these."""
    is_further = ~np.isin(np.arange(len(patients.frame)), positions)
    if not treatment or not is_further.any():
        return is_further & False
    lacking = (
        f"{table.name} has no row for {counted(is_further.sum(), 'patient')} of {patients.name}"
    )
    if not patients.has(treatment):
        note("joined", f"{lacking}, which has no {treatment} to show if they were randomized.")
        return is_further & False
    codes, values = factorize(patients.column(treatment))
    arms = np.array([*map(label_key, values), ""])[codes]
    is_further &= np.isin(arms, arms[positions]) & (arms != "")
    note("joined", f"{lacking}. Of those, {is_further.sum():,} count as randomized, by their arm.")
    return is_further


def _for_further(own: pd.Series, theirs: pd.Series, positions: Integers, further: Integers) -> Any:
    """A shared column's cells for the `further` patients, written as the table does if it can."""
    codes, cells = factorize(theirs)[0], theirs.to_numpy(object)
    as_written = dict(zip(codes[positions], own.to_numpy(object), strict=True))
    return [as_written.get(codes[k], cells[k]) for k in further]


def _joined(table: Source, patients: Source, roles: ColumnRoles, names: Sequence[str]) -> Source:
    identifier = _identifier(table, patients, roles)
    used = *identifier, *names
    table, patients = (
        without_empty_rows(source, [source.position(name) for name in used if source.has(name)])
        for source in (table, patients)
    )
    positions = _matching_rows(table, patients, identifier)
    named = [str(name) for name in patients.frame if not _UNNAMED.fullmatch(str(name))]
    shared, matched = [name for name in named if table.has(name)], patients.keeping(positions)
    # A reader with no `treatment` is blinded, and a message must not show it an arm.
    for name in (name for name in shared if roles.treatment or matches(name, names)):
        _require_agreement(table, matched, name, identifier[0])
    note("joined", f"Joined {patients.name} to {table.name} by {listing(identifier)}.")

    further = np.flatnonzero(_randomized_without_rows(table, patients, positions, roles.treatment))
    count = len(table.frame)
    frame = table.frame.reset_index(drop=True).reindex(range(count + len(further)))
    for name in shared if len(further) else ():
        own = table.column(name)
        cells = _for_further(own, patients.column(name), positions, further)
        frame[own.name] = pd.Series([*own, *cells], dtype=object)
    added = patients.keeping(np.append(positions, further))
    is_added = [str(name) in named and str(name) not in shared for name in patients.frame]
    added = replace(added, frame=added.frame.loc[:, is_added], kept=None)
    places = [*table.frame.index, *(f"{k} of {patients.name}" for k in added.frame.index[count:])]
    frame = pd.concat([frame, added.frame.reset_index(drop=True)], axis=1).set_axis(places)
    headings = [*(table.headings or table.frame.columns)]
    return replace(
        table,
        frame=frame,
        kept=None,
        headings=headings + [h for h in patients.headings or named if not matches(h, headings)],
        value_labels={k: v for k, v in patients.value_labels.items() if k not in shared}
        | table.value_labels,
        descriptions=patients.descriptions | {k: v for k, v in table.descriptions.items() if v},
        joined=added,
        is_own=np.arange(len(frame)) < count,
    )


def read_trial(data: Any, roles: ColumnRoles, names: list[str], keeps_all: bool = False) -> Source:
    """`data` is a DataFrame or a path, and `names` are those of the columns to read."""
    if roles.patients is None:
        return read_table(data, names, roles.sheet, roles.decimal, roles.encoding, keeps_all)
    if not isinstance(roles.patients, str | PathLike | pd.DataFrame):
        raise wrong_kind("patients", "a pandas DataFrame or a file's path", roles.patients)
    keeps_all = roles.treatment is not None  # An analysis compares all the columns.
    table = read_table(data, names, roles.sheet, roles.decimal, roles.encoding, keeps_all)
    lacking = [name for name in names if not table.has(name)] + possible_items(roles.id or ())
    with about("patients"):
        wanted = lacking if keeps_all else names
        patients = read_table(
            roles.patients, wanted, None, roles.decimal, roles.encoding, keeps_all
        )
    if patients.sha256 is None:
        patients = replace(patients, name="the patients' table")
    return _joined(table, patients, roles, names)
