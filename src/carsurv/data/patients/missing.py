"""Missing values: the user's own marks for them, and what dropping them would do."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from carsurv.common.errors import InputError, argument, counted, listing, shorten
from carsurv.common.notes import note, warn
from carsurv.data.cells import USUALLY_MISSING, folded, label_key, label_text, split_known
from carsurv.data.columns.numbers import parse_numbers
from carsurv.data.patients.settings import ColumnRoles
from carsurv.data.source import Source, factorize
from carsurv.numerics.arrays import Flags, Floats

# If under this share of the patients are censored, they may all lack a value by chance. So too
# those with an event.
_FEW = 0.1
# Statuses that could mean "no event". The wider set is suspected only where it has most of the
# patients with no recorded event.
_NOTHING = {"none", "-", "--", "–"}
_NOTHING_AT_ALL = _NOTHING | {"", ".", "na", "n/a", "nan", "null"}


def _marked(source: Source, name: str, marks: Sequence[Any]) -> tuple[Flags, list[Any]]:
    """The rows of a column that hold one of the marks, and the marks that were found."""
    codes, values = factorize(source.column(name))
    keys = np.array([label_key(value) for value in values], object)
    numbers = parse_numbers(keys.tolist(), source.decimal_of(name))
    labels = source.labels_of(name)
    chosen, found = np.zeros(len(values) + 1, bool), []
    for mark in marks:
        key = label_key(mark)
        labelled = [label_key(code) for code, label in labels.items() if label_key(label) == key]
        same = np.isin(keys, [key, *labelled])
        if np.isfinite(number := parse_numbers([key], ".")[0]):
            same |= numbers == number
        chosen[:-1] |= same
        if same.any():
            found.append(mark)
    return chosen[codes], found


def empty_marked_cells(source: Source, roles: ColumnRoles) -> Source:
    """Apply `missing_value`. Each is a mark for every column, or COL=MARK for one."""
    if not roles.missing_value:
        return source
    columns = {source.position(name): name for name in (*roles.filters, *roles.analysed)}

    def is_a_cell(text: str) -> bool:
        cells = (factorize(source.column(name))[1] for name in columns.values())
        return any(folded(text) in map(folded, values) for values in cells)

    marks: dict[int, list[Any]] = {position: [] for position in columns}
    for given in roles.missing_value:
        name, _, mark = str(given).rpartition("=")
        if name and source.has(name) and source.position(name) in columns:
            marks[source.position(name)] += split_known([type(given)(mark)], is_a_cell)
        else:
            items = split_known([given], is_a_cell)
            for at_mark in marks.values():
                at_mark += items
    frame = source.frame.copy()
    unused = {str(mark) for at_mark in marks.values() for mark in at_mark}
    for position, name in columns.items():
        if not marks[position]:
            continue
        rows, found = _marked(source, name, marks[position])
        if found:
            frame.isetitem(position, frame.iloc[:, position].mask(rows))
            shown = listing(repr(str(mark)) for mark in found)
            places = source.places_of(rows, name)
            note("missing mark", f"In {name}, took {shown} for missing: {places}.")
            unused -= set(map(str, found))
    if unused:
        shown = listing(map(repr, sorted(unused)))
        warn(
            "unused mark", f"No cell in use holds {shown}, which {argument('missing_value')} names."
        )
    return replace(source, frame=frame, original=source.frame)


def looks_missing(column: pd.Series, marks: frozenset[str] = USUALLY_MISSING) -> Flags:
    """A quick look that refuses nothing, for use before the column's meaning is known."""
    if column.dtype.kind in "biufmM":
        return column.isna().to_numpy()
    codes, values = factorize(column)
    absent = [isinstance(value, str) and value.strip().casefold() in marks for value in values]
    return np.array([*absent, True])[codes]


def without_empty_rows(source: Source, positions: Sequence[int]) -> Source:
    """Skip rows, such as a remark below a table, that have nothing in any of these columns."""
    rows = np.arange(len(source.frame) if positions else 0)
    for position in positions:
        if len(rows):
            rows = rows[looks_missing(source.frame.iloc[rows, position], frozenset({""}))]
    if not len(rows):
        return source
    places = source.places(source.frame.index[rows])
    note("skipped rows", f"Skipped {places}, with nothing in the columns that are used.")
    return source.keeping(np.delete(np.arange(len(source.frame)), rows))


def _marks_in(source: Source, name: str, rows: Flags) -> list[str]:
    texts = map(label_text, factorize(source.as_written(name)[rows])[1])
    return [text for text in dict.fromkeys(texts) if text]


def missing_error(source: Source, name: str, rows: Flags, advice: Sequence[str] = ()) -> InputError:
    marks = listing(repr(shorten(mark, 30)) for mark in _marks_in(source, name, rows))
    cause = f"the value is missing ({marks})" if marks else "the value is missing"
    return source.error(name, "; ".join([cause, *advice]), rows)


def _loss(event: Floats, complete: Flags, enrolled: Flags) -> tuple[str, bool]:
    """Whom dropping would take, if most with an event or most without; and whether to refuse.

    A file that records only the events' times, or leaves the status empty for no event, has such
    a pattern. It is no accident, and the remaining patients would give a wrong answer.
    """
    for group, who in ((~(event > 0), "with no recorded event"), (event > 0, "with an event")):
        lost, kept = (group & enrolled & ~complete).sum(), (group & complete).sum()
        if lost > kept:
            loss = f"{lost:,} of the {counted(lost + kept, 'patient')} {who}"
            others = ~group & enrolled
            is_selective = (others & ~complete).sum() * (lost + kept) < lost * others.sum() / 2
            return loss, (is_selective or not kept) and lost >= _FEW * enrolled.sum()
    return "", False


def rows_with_outcomes(
    source: Source,
    roles: ColumnRoles,
    time: Floats,
    event: Floats,
    arm: Floats,
    populations: Sequence[Flags],
) -> Flags:
    """The rows with a time, a status and an arm. Any other is refused, or dropped if so asked."""
    no_time = np.isnan(time)
    if roles.start is None:
        gaps = {roles.times[0]: no_time}
    else:
        no_start = no_time & looks_missing(source.column(roles.start))
        gaps = {roles.start: no_start, roles.times[-1]: no_time & ~no_start}
    gaps |= {roles.status: np.isnan(event), str(roles.treatment): np.isnan(arm)}
    complete = ~np.any(list(gaps.values()), axis=0)
    if complete.all():
        return complete
    enrolled = ~np.isnan(arm) & ~(no_time & np.isnan(event))
    # The loss of one comparison's patients could hide in the total.
    pairs = [enrolled, *(enrolled & np.isin(arm, (0, k)) for k in np.unique(arm[arm > 0]))]
    groups = [*pairs, *(pair & population for pair in pairs for population in populations)]
    losses = (_loss(event, complete & group, group) for group in groups)
    loss, ruled_out = max(losses, key=lambda found: (found[1], bool(found[0])))
    if ruled_out or not roles.drop_missing:
        name = max(gaps, key=lambda column: gaps[column].sum())
        advice = []
        mark = next(iter(_marks_in(source, name, gaps[name])), "")
        if name == roles.status and label_key(mark) in (_NOTHING_AT_ALL if loss else _NOTHING):
            advice.append(f"if that means no event, add {argument('censored_value', mark)}")
        if loss:
            advice.append(f"dropping would bias the result, by taking {loss}")
        else:
            otherwise = "otherwise " if advice else ""
            advice.append(f"{otherwise}{argument('drop_missing', True)} leaves those patients out")
        raise missing_error(source, name, gaps[name], advice)
    if loss:
        warn("biased dropping", f"The missing values took {loss}, which may well bias the result.")
    dropped = source.places_of(~complete)
    note(
        "dropped",
        f"Dropped {counted((~complete).sum(), 'patient')} with missing values: {dropped}.",
    )
    return complete


def _whom(source: Source, name: str, rows: Flags) -> str:
    marks = listing(map(repr, _marks_in(source, name, rows)))
    return f"{counted(rows.sum(), 'patient')} with no {name}{f' ({marks})' if marks else ''}"


def note_dropped(source: Source, name: str, rows: Flags) -> None:
    if rows.any():
        whom, places = _whom(source, name, rows), source.places_of(rows, name)
        note("dropped", f"Dropped {whom} from the analyses that need it: {places}.")


def allow_gaps(source: Source, roles: ColumnRoles, name: str, rows: Flags) -> None:
    """Refuse the missing values of a column that cannot be filled, unless they may be dropped."""
    if rows.any() and not roles.drop_missing:
        way = (
            f"{argument('drop_missing', True)} leaves those patients out of the analyses that need"
        )
        raise missing_error(source, name, rows, [f"{way} it"] if roles.may_drop else [])
    note_dropped(source, name, rows)


def note_kept(source: Source, name: str, rows: Flags, how: str) -> None:
    if rows.any():
        note("filled", f"Kept {_whom(source, name, rows)}, {how}: {source.places_of(rows, name)}.")
