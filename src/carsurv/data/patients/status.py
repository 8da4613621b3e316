"""Deciding who had an event, from the user's flags and the column's name, labels and values.

Values that the user names come first, then words in the file, and last the conventions for codes.
Where the evidence disagrees, or the words are unknown, the column is refused.
"""

import re
from collections.abc import Mapping, Sequence
from enum import Enum
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from carsurv.common.errors import InputError, about, argument, listing
from carsurv.common.notes import note
from carsurv.data.cells import NOT_KNOWN, folded, label_key, tidy
from carsurv.data.columns.labels import Labels, holds, listed_values, positions_of, read_labels
from carsurv.data.patients.settings import ColumnRoles
from carsurv.data.source import Source
from carsurv.numerics.arrays import Flags, Floats, Integers


class StatusMeaning(Enum):
    EVENT = "event"
    CENSORED = "censored"
    YES = "yes"
    """Yes to whatever the column flags, be that events or censoring."""
    NO = "no"


_YES = "yes|y|true|t|checked|ja|wahr|oui|vrai|si|sí|sì|sim|verdadero"
_NO = "no|n|false|f|unchecked|nein|nee|falsch|non|não|faux|falso"
# Those that are other names for one another; a relapse beside a death is a second kind of event.
_ANY_EVENT = "event|dead|died|death|deceased|failed|failure"
_EVENT_WORD = (
    rf"(?:{_ANY_EVENT}|expired|relapsed?|recurred|recurrence|progressed|progression"
    r"|ereignis|tot|verstorben|rezidiv|décès|décédée?|muerto|fallecido|óbito)"
)
_EVENT = (
    rf"(?:yes |had |disease |treatment |[a-z]?fs |os )?{_EVENT_WORD}"
    rf"(?: (?:or |and )?{_EVENT_WORD})*(?: occurred| observed)?"
)
_NO_EVENT = r"(?:still )?alive|living|survived|(?:right )?censor(?:ed|ing)?"
_CENSORED = (
    rf"{_NO_EVENT}|none|ongoing|(?:in )?remission|lost to follow ?up|ltfu"
    rf"|(?:no|not|non|without|did not) {_EVENT}|(?:disease|{_EVENT}) ?free"
    r"|zensiert|lebt|lebend|censurée?|vivante?|vivo|censurado"
)
_PATTERNS = {
    StatusMeaning.YES: re.compile(_YES),
    StatusMeaning.NO: re.compile(_NO),
    StatusMeaning.EVENT: re.compile(rf"{_EVENT}|(?:un|not |non ?)censored"),
    StatusMeaning.CENSORED: re.compile(_CENSORED),
}
_CODED = re.compile(r"([0-9]{1,9}) ?[-:=.,)] ?([^\W\d].*)")
_LEGEND = re.compile(r"(?<![\w.])([0-9]) ?[=:] ?([^\W\d][^\d,;)\]]*)")

_UNCENSORED_NAME = re.compile(r"\b(?:un|not|non) ?(?:cens|cnsr)")
_CENSORING_NAME = re.compile(r"[cz]ens(?!e\b|ed|us|i[nv])|cnsr")
_ALIVE_NAME = re.compile(r"alive|\b(?:living|survived|survivor|no event)\b")
_EVENT_NAME = re.compile(rf"\b{_EVENT_WORD}s?\b")


def _words(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", label_key(text)[:200]))


def what_it_says(text: str) -> StatusMeaning | None:
    """None unless the whole phrase is known: "died without relapse" is not "without relapse"."""
    words = _words(text)
    return next((says for says, pattern in _PATTERNS.items() if pattern.fullmatch(words)), None)


def is_any_event(text: str) -> bool:
    return bool(re.fullmatch(_ANY_EVENT, _words(text)))


def is_plainly_no_event(text: str) -> bool:
    """The usual opposite of an event, unlike a special reason such as loss to follow-up."""
    return bool(re.fullmatch(f"{_NO_EVENT}|{_NO}|no event", _words(text)))


def code_and_words(text: str) -> tuple[int | None, str]:
    """The two parts of "1:DECEASED". A value may have only one."""
    if re.fullmatch(r"[0-9]{1,9}", text):
        return int(text), ""
    return (int(match[1]), match[2]) if (match := _CODED.fullmatch(text)) else (None, text)


def legend_in(heading: str) -> dict[int, str]:
    """The codes that a heading such as "Status (0=dead, 1=alive)" explains in known words."""
    return {
        int(code): words.strip() for code, words in _LEGEND.findall(heading) if what_it_says(words)
    }


def what_a_name_flags(name: str) -> StatusMeaning | None:
    """Whether a column's name says that 1, or yes, is an event or is censored."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[0-9]", " ", _LEGEND.sub("", tidy(name)))
    words = _words(spaced)
    if _UNCENSORED_NAME.search(words):
        return StatusMeaning.EVENT
    if _CENSORING_NAME.search(words):
        return StatusMeaning.CENSORED
    alive, event = _ALIVE_NAME.search(words), _EVENT_NAME.search(_ALIVE_NAME.sub("", words))
    # "Dead or alive" names both sides, and "relapse-free survival" an endpoint.
    if (alive and event) or re.search(r"\bfree\b", words):
        return None
    return StatusMeaning.CENSORED if alive else StatusMeaning.EVENT if event else None


_MOST_CENSORING_CODES = 20
_MOST_NAMED = 200
CENSORED, EVENT, COMPETING, _DROPOUT = range(4)
_MEANINGS = {
    EVENT: "event",
    COMPETING: "competing event",
    _DROPOUT: "dropout",
    CENSORED: "censored",
}
_KEYS = {EVENT: "event_value", COMPETING: "competing_value", CENSORED: "censored_value"}
_OUTRIGHT = (StatusMeaning.EVENT, StatusMeaning.CENSORED)


class Statuses(NamedTuple):
    """The values that a report must name."""

    competing: list[str]
    censored: list[str]
    """Empty unless they are several, or one of them sounds like an event."""


class _Value(NamedTuple):
    """One distinct status."""

    position: int
    code: int | None
    words: str
    """Its label, or else its own words; empty for a bare code."""
    says: StatusMeaning | None


def _describe(labels: Labels, legend: dict[int, str]) -> list[_Value]:
    values = []
    for position, (text, label) in enumerate(zip(labels.texts, labels.value_labels, strict=True)):
        code, words = code_and_words(text)
        if label:
            in_label, words = code_and_words(label)
            code = code if words else in_label  # Stata's encode gives codes to "0" and "1".
        if not words and code is not None:
            words = legend.get(code, "")
        values.append(_Value(position, code, words, what_it_says(words)))
    return values


def _is_missing(value: _Value, values: Sequence[_Value]) -> bool:
    key = label_key(value.words)
    if key != "none":
        return bool(key) and key in NOT_KNOWN
    # Beside "Death" and "Relapse" it means no event; beside 0 and 1 it is Python's null.
    others = [other for other in values if other is not value]
    return value.code is None and any(
        not other.words or is_plainly_no_event(other.words) for other in others
    )


class _StatusColumn:
    def __init__(self, source: Source, roles: ColumnRoles) -> None:
        self.source, self.name, self.flags_censoring = source, roles.status, roles.event is None
        self.labels = read_labels(source, self.name)
        self.heading = str(source.column(self.name).name)
        legend = legend_in(source.description_of(self.name)) | legend_in(self.heading)
        self.values = _describe(self.labels, legend)

    def quoted(self, values: Sequence[_Value]) -> str:
        return self.labels.quoted(value.position for value in values)

    def refusal(self, cause: str, first_way: str = "", rows: Flags | None = None) -> InputError:
        advice = f"name the values that mean an event with {argument('event_value')}"
        # That makes all the others censored, which would be wrong for a code such as 9.
        if len(self.values) > 2 and any(value.says is None for value in self.values):
            advice += f", and any that mean missing with {argument('missing_value')}"
        return self.source.error(self.name, f"{cause}; {first_way}{advice}", rows)

    def named_twice(self, one: str, other: str) -> InputError:
        flags = f"{argument(one)} and {argument(other)}"
        return self.source.error(self.name, f"{flags} name the same value")

    def named(self, given: Sequence[Any], contrary: StatusMeaning) -> tuple[list[_Value], bool]:
        """The values that the user named, and whether an empty cell is among them."""
        found, empty = [], False
        for listed_value in listed_values(self.source, self.name, self.labels, given):
            if listed_value is None or label_key(listed_value) in ("", "nan"):
                empty = True
                if label_key(listed_value) not in self.labels.keys:
                    continue
            for position in positions_of(self.source, self.name, self.labels, listed_value):
                value, label = self.values[position], self.labels.value_labels[position]
                if label and value.says is contrary and label_key(listed_value) == str(value.code):
                    cause = (
                        f"{value.code} is labelled {label!r}, the opposite of what it was given "
                        "as; if that is meant, name it by its label"
                    )
                    raise self.source.error(self.name, cause)
                found.append(value)
        return found, empty

    def _check_name(self, values: Sequence[_Value]) -> None:
        """Refuse a column whose name says the opposite of the flag that it was given under."""
        contrary = StatusMeaning.EVENT if self.flags_censoring else StatusMeaning.CENSORED
        other_flag = argument("event" if self.flags_censoring else "censor")
        what = "events, not censoring" if self.flags_censoring else "censoring, not events"
        code, word = (1, StatusMeaning.YES) if self.flags_censoring else (0, StatusMeaning.NO)
        swapped = [v for v in values if v.says is word or (v.says is None and v.code == code)]
        way = f"if {self.quoted(swapped)} means an event, give it as {other_flag}"
        if folded(self.heading) == "cens" and not self.flags_censoring:
            # GBSG2, gehan and other well-known data give this name to their events.
            doubt = "its name could mean either events or censoring"
        elif what_a_name_flags(self.heading) is contrary:
            doubt = f"by its name it flags {what}"
        elif what_a_name_flags(description := self.source.description_of(self.name)) is contrary:
            doubt = f"its description, {description!r}, suggests that it flags {what}"
        else:
            return
        cause = f"{doubt}, and it holds {self.quoted(values)}"
        raise self.refusal(cause, f"{way}, or else " if swapped else "")

    def _by_words(self, value: _Value) -> bool | None:
        yes = StatusMeaning.NO if self.flags_censoring else StatusMeaning.YES
        return None if value.says is None else value.says in (StatusMeaning.EVENT, yes)

    def _event_code(self, codes: set[int | None]) -> int | None:
        """The code of an event, if the codes follow a convention."""
        if self.flags_censoring:  # CDISC numbers the reasons for censoring.
            return 0 if len(codes) <= _MOST_CENSORING_CODES else None
        if codes == {1, 2}:  # As in R's Surv().
            return 2
        return 1 if codes <= {0, 1} else None

    def events_among(self, values: Sequence[_Value]) -> list[_Value]:
        """The values that mean an event, by the file's own evidence."""
        said = [value.says for value in values if value.says]
        if not said or not set(said) <= set(_OUTRIGHT):
            self._check_name(values)
        events = [value for value in values if self._by_words(value)]
        if unsaid := [value for value in values if value.says is None]:
            coded = [value for value in values if value.code is not None]
            event_code = self._event_code({value.code for value in coded})
            if event_code is None or any(value.code is None for value in unsaid):
                usual = "0 for an event and 1, 2, ... for censored"
                expected = usual if self.flags_censoring else "0/1, 1/2 or no/yes"
                cause = f"expected {expected}, but found {self.quoted(values)}"
                odd = self.labels.rows_of([v.position for v in unsaid if v.code not in (0, 1)])
                raise self.refusal(cause, rows=odd if odd.any() else None)
            agree = [self._by_words(v) == (v.code == event_code) for v in coded if v.says]
            if not all(agree) or (not agree and any(value.words for value in unsaid)):
                raise self.refusal(f"its labels leave doubt: {self.quoted(values)}")
            events += [value for value in unsaid if value.code == event_code]
        kinds = {label_key(v.words) for v in events if v.says is StatusMeaning.EVENT}
        if len(kinds) > 1 and not all(map(is_any_event, kinds)):
            way = f"name any that rules the event out with {argument('competing_value')}, or "
            raise self.refusal(f"there are several kinds of event in {self.quoted(values)}", way)
        return events

    def shown(self, values: Sequence[_Value]) -> list[str]:
        texts = [self.labels.texts[value.position] for value in values]
        labels = [self.labels.value_labels[value.position] for value in values]
        shown = [f"{b} ({a})" if b else a for a, b in zip(texts, labels, strict=True)]
        return [repr(text) if "," in text else text for text in shown]

    def legend(self, by_meaning: Mapping[int, Sequence[_Value]], empty: int | None) -> str:
        sides = []
        for meaning, words in _MEANINGS.items():
            shown = self.shown(by_meaning[meaning]) + ["an empty cell"] * (meaning == empty)
            if shown or meaning in (EVENT, CENSORED):
                sides.append(f"{listing(shown, _MOST_NAMED) or 'nothing'} = {words}")
        return f"Status from {self.name}: {', '.join(sides)}."


def _competing_here(column: _StatusColumn, table: Source, given: Sequence[Any]) -> list[Any]:
    """A subgroup or a pair of arms may lack a competing event that the rest of the table has."""
    values = listed_values(column.source, column.name, column.labels, given)
    if all(holds(column.labels, value) for value in values):
        return values
    of_all = read_labels(table, column.name)
    return [value for value in values if holds(column.labels, value) or not holds(of_all, value)]


def _named(column: _StatusColumn, roles: ColumnRoles) -> tuple[dict[int, list[_Value]], int | None]:
    """The values that the user gave each meaning, and the meaning of an empty cell, if any."""
    found = {
        meaning: column.named(
            getattr(roles, key), StatusMeaning.CENSORED if meaning else StatusMeaning.EVENT
        )
        for meaning, key in _KEYS.items()
    }
    for one, other in combinations(found, 2):
        if set(found[one][0]) & set(found[other][0]) or (found[one][1] and found[other][1]):
            raise column.named_twice(_KEYS[one], _KEYS[other])
    empty = next((meaning for meaning, (_, is_empty) in found.items() if is_empty), None)
    return {meaning: values for meaning, (values, _) in found.items()}, empty


def _dropouts(
    column: _StatusColumn, roles: ColumnRoles, named: Mapping[int, Sequence[_Value]]
) -> list[_Value]:
    """The statuses of those who left early, who are censored whatever their code."""
    if folded(roles.reasons) != folded(roles.status):
        return []
    with about("dropout_value"):
        dropouts, _ = column.named(roles.dropout_value, StatusMeaning.EVENT)
    for meaning in (EVENT, COMPETING):
        if {*dropouts} & {*named[meaning]}:
            raise column.named_twice(_KEYS[meaning], "dropout_value")
    return dropouts


def _meanings(
    column: _StatusColumn, roles: ColumnRoles
) -> tuple[dict[int, list[_Value]], int | None]:
    """The values that have each meaning, and that of an empty cell, if any."""
    by_meaning, empty = _named(column, roles)
    events, censored = by_meaning[EVENT], by_meaning[CENSORED]
    by_meaning[_DROPOUT] = dropouts = _dropouts(column, roles, by_meaning)
    named = {value for values in by_meaning.values() for value in values}
    rest = [v for v in column.values if v not in named and not _is_missing(v, column.values)]
    names_a_side = any(not _is_missing(value, column.values) for value in censored)
    if roles.event_value:
        if unnamed := [value for value in rest if value.says is StatusMeaning.EVENT]:
            raise column.source.error(
                roles.status,
                f"{column.quoted(unnamed)} sounds like an event, but {argument('event_value')} "
                f"does not name it; add it there, or give it as {argument('competing_value')} or "
                f"{argument('censored_value')}",
            )
    elif len(rest) == 1 and rest[0].says is not StatusMeaning.CENSORED and names_a_side:
        events = rest
    elif rest:
        events = column.events_among(rest)
    censored = sorted({*censored, *rest} - {*events, *dropouts})
    return by_meaning | {EVENT: events, CENSORED: censored}, empty


def _decoded(
    source: Source, roles: ColumnRoles, table: Source
) -> tuple[_StatusColumn, Integers, dict[int, list[_Value]], int | None]:
    """The column, the position of each row's value in it, and its `_meanings`.

    A code means what it does in the whole table: a subgroup that has only the 1s of 1/2 has no
    events. Only rows that speak for themselves are read alone, if the others cannot be read.
    """
    try:
        whole = _StatusColumn(table, roles)
        return whole, whole.labels.codes[source.positions], *_meanings(whole, roles)
    except InputError:
        column = _StatusColumn(source, roles)
        codes = {value.code for value in column.values if value.says is None}
        if codes <= {1, 2} and codes and not (roles.event_value or column.flags_censoring):
            raise
    roles = roles.changed(competing_value=_competing_here(column, table, roles.competing_value))
    return column, column.labels.codes, *_meanings(column, roles)


def read_status(source: Source, roles: ColumnRoles, table: Source) -> tuple[Floats, Statuses]:
    """Each row's is `CENSORED`, `EVENT` or `COMPETING`, or NaN for missing.

    The rows of `source` were chosen from the `table`.
    """
    column, positions, in_table, empty = _decoded(source, roles, table)
    here = set(np.unique(positions).tolist())
    by_meaning = {
        key: [v for v in values if v.position in here] for key, values in in_table.items()
    }
    censored = by_meaning[CENSORED]
    note("status", column.legend({key: sorted(set(v)) for key, v in by_meaning.items()}, empty))
    has_further = len(censored) > 1 or any(value.says is StatusMeaning.EVENT for value in censored)
    if has_further:
        note(
            "censoring",
            "Censoring assumes that the event could still follow, at the rate of those who stay. "
            f"Give any status that rules it out as {argument('competing_value')}.",
        )
    meanings = np.full(len(column.values) + 1, np.nan)  # The last stands for an empty cell.
    for meaning, values in by_meaning.items():
        meanings[[value.position for value in values]] = meaning
    meanings[meanings == _DROPOUT] = CENSORED
    meanings[-1] = np.nan if empty is None else empty
    competing = column.shown(sorted(set(by_meaning[COMPETING])))
    named_values = Statuses(competing, column.shown(censored) if has_further else [])
    return meanings[positions], named_values
