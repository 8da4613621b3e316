"""The names and the order in which a column's categories are shown."""

import re
from collections import Counter
from typing import NamedTuple

import pandas as pd

from carsurv.common.errors import about, listing
from carsurv.reading.columns.labels import Labels
from carsurv.reading.columns.subgroups import columns_of_subgroup
from carsurv.reading.table.cells import NOT_KNOWN, label_key
from carsurv.reading.table.source import Source, factorize, matches

_BAND = re.compile(
    r"(?:(?P<below><|≤|under|below|less than)|(?P<above>>|≥|over|above|more than))?"
    r"[=(\[ ]*(?P<number>-?[0-9]{1,18}(?:\.[0-9]+)?)"
)


class Shown(NamedTuple):
    """Each is by a category's position."""

    names: list[str]
    ranks: list[int]


def _by_number(keys: list[str]) -> list[str]:
    """Numbers, and bands such as <60 and 60-74, rise. Other names keep their natural order."""
    bands = {key: _BAND.match(key) for key in keys if key not in NOT_KNOWN}
    places = {
        key: (float(band["number"]), bool(band["above"]) - bool(band["below"]))
        for key, band in bands.items()
        if band
    }
    return sorted(places, key=places.__getitem__) if len(places) == len(bands) else []


def _stored(source: Source, name: str, labels: Labels) -> list[str]:
    """An alphabetical order is pandas' own, unless it is declared."""
    kind = source.column(name).dtype if source.has(name) else None
    if not isinstance(kind, pd.CategoricalDtype):
        return []
    is_chosen = kind.ordered or not kind.categories.is_monotonic_increasing
    return list(map(labels.key_of, kind.categories)) if is_chosen else []


def shown(source: Source, name: str, labels: Labels) -> Shown:
    """The user may name a level by its value, or by the file's label for it."""
    given = {labels.key_of(value): text for value, text in source.given_label(name).levels.items()}
    no_values = given.keys() - labels.keys
    by_label = {key: k for k, text in enumerate(labels.value_labels) if (key := label_key(text))}
    values = {key: labels.keys[by_label[key]] for key in no_values & by_label.keys()}
    given = {values.get(key, key): text for key, text in given.items()}
    names = [given.get(key) or name for key, name in zip(labels.keys, labels.names, strict=True)]
    uses = Counter(names)
    names = [
        f"{n} ({text})" if uses[n] > 1 else n for n, text in zip(names, labels.texts, strict=True)
    ]
    order = [*given, *_stored(source, name, labels), *_by_number(labels.keys)]
    ranks = {key: rank for rank, key in enumerate(dict.fromkeys([*order, *labels.keys]))}
    return Shown(names, [ranks[key] for key in labels.keys])


def check_labels(source: Source) -> None:
    """Refuse a label for no column. A level may be absent for now, so that draws a warning."""
    for name, given in source.given_labels.items():
        if not any(matches(each, source.headings) for each in columns_of_subgroup(name)):
            with about("labels", name):
                source.position(columns_of_subgroup(name)[-1])
        if given.levels and source.has(name):
            values = *factorize(source.column(name))[1], *source.labels_of(name).values()
            keys = set(map(label_key, values))
            if absent := [repr(each) for each in given.levels if label_key(each) not in keys]:
                source.warn(f"In {name}, no row has {listing(absent)}, which the labels name.")


def arm_name(name: str) -> str:
    """In a sentence, a bare number would not read as an arm."""
    return f"arm {name}" if re.fullmatch(r"-?[0-9.]+", name) else name
