"""Reading who had an event, without guessing at an ambiguous coding."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from carsurv.common.errors import listing
from carsurv.numerics.arrays import Floats
from carsurv.trials.labels import Labels, read_labels, rows_with
from carsurv.trials.numbers import MISSING
from carsurv.trials.source import Source, folded

_YES = {"1", "yes", "y", "true", "t", "ja", "wahr", "oui", "vrai", "si", "sí", "verdadero"}
_NO = {"0", "no", "n", "false", "f", "nein", "falsch", "non", "faux", "falso"}
_EVENT = {"event", "dead", "died", "death", "deceased", "failed", "failure"}
_CENSORED = {"censored", "censor", "alive", "living", "no event"}
_CENSORING_NAME = re.compile(r"(.*[_. ])?(cnsr|censor|censored|censoring|alive|survived)")
_MOST_CENSORING_CODES = 20
_WAY_OUT = "name the values that mean an event with --event-value"


def _meanings(keys: list[str], censor: bool) -> list[bool] | None:
    """Whether each value means an event; None if the coding is not a known one."""
    if censor and all(key.isdecimal() for key in keys) and len(keys) <= _MOST_CENSORING_CODES:
        return [int(key) == 0 for key in keys]  # CDISC numbers the reasons for censoring.
    if not censor and set(keys) == {"1", "2"}:
        return [key == "2" for key in keys]  # As in R's Surv().
    events = _EVENT | (_NO if censor else _YES)
    known = set(keys) <= _YES | _NO | _EVENT | _CENSORED
    return [key in events for key in keys] if known else None


def _stored_labels(source: Source, name: str, keys: list[str]) -> list[str]:
    """Stata's or SPSS's labels outrank the codes, where they are words that we know."""
    named = source.labels_of(name)
    words = {f"{code:g}": folded(text) for code, text in named.items() if not isinstance(code, str)}
    known = all(words.get(key) in _YES | _NO | _EVENT | _CENSORED for key in keys)
    return [words[key] for key in keys] if known else keys


def read_status(source: Source, name: str, censor: bool, event_values: Sequence[Any]) -> Floats:
    """1 for an event, 0 for censored and NaN for missing. `censor` says what the column flags."""
    labels = read_labels(source, name)
    present = Labels(labels.codes, [n for n in labels.names if n.casefold() not in MISSING])
    missing = (labels.codes < 0) | labels.rows_of([key in MISSING for key in labels.keys])
    if event_values:
        event = np.any([rows_with(source, name, labels, value) for value in event_values], axis=0)
    elif not censor and _CENSORING_NAME.fullmatch(folded(name)):
        cause = f"by its name it flags censoring, not events; give it as --censor, or {_WAY_OUT}"
        raise source.error(name, cause)
    elif (meanings := _meanings(_stored_labels(source, name, present.keys), censor)) is None:
        usual = "0 for an event and 1, 2, ... for censored" if censor else "0/1, 1/2 or no/yes"
        raise source.error(name, f"expected {usual}, but found {present.shown}; else {_WAY_OUT}")
    else:
        by_name = dict(zip(present.names, meanings, strict=True))
        event = labels.rows_of([by_name.get(text, False) for text in labels.names])
    sides = [
        listing(labels.names[code] for code in np.unique(labels.codes[rows & ~missing]))
        or "nothing"
        for rows in (event, ~event)
    ]
    source.notes.append(f"Status from {name}: {sides[0]} = event, {sides[1]} = censored.")
    return np.where(missing, np.nan, event)
