"""Reading a column as categories."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carsurv.common.errors import listing, shorten, unknown
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.trials.numbers import MISSING, parse_numbers
from carsurv.trials.source import Source, tidy


def _text(value: Any) -> str:
    """1, 1.0 and "1,00" are one label."""
    text = tidy(value.decode(errors="replace") if isinstance(value, bytes) else value)
    return re.sub(r"^(-?[0-9]+)[.,]0{1,2}$|^([-0-9])[.,]0+$", r"\1\2", text)


def label_key(value: Any) -> str:
    return re.sub(r"(?<=[^\W\d])\.$", "", _text(value).casefold())


class Labels(NamedTuple):
    codes: Integers
    """Each row's position in `names`; −1 for an empty cell."""
    names: list[str]

    @property
    def keys(self) -> list[str]:
        return [label_key(name) for name in self.names]

    def rows_of(self, chosen: list[bool]) -> Flags:
        return np.array([*chosen, False])[self.codes]

    @property
    def shown(self) -> str:
        return listing(repr(shorten(name, 30)) for name in self.names)


def _natural(text: str) -> list[Any]:
    parts = re.split(r"([0-9]{1,18})", text)
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]


def read_labels(source: Source, name: str) -> Labels:
    """Spellings that differ only in capitals, spaces or a last full stop are one label."""
    codes, distinct = pd.factorize(source.column(name))
    values, counts = distinct.tolist(), np.bincount(codes + 1)[1:]
    spellings: dict[str, list[int]] = {}
    for k in np.argsort(-counts, kind="stable"):
        spellings.setdefault(label_key(values[k]), []).append(k)
    spellings.pop("", None)
    recode, names, merged = np.full(len(values) + 1, -1), [], []
    for position, key in enumerate(sorted(spellings, key=_natural)):
        recode[spellings[key]] = position
        names.append(_text(values[spellings[key][0]]))
        merged += [f"{values[k]!r} as {names[-1]!r}" for k in spellings[key][1:]]
    if merged and (note := f"In {name}, read {listing(merged, 6)}.") not in source.notes:
        source.notes.append(note)
    return Labels(recode[codes], names)


def read_factor(source: Source, name: str) -> Labels:
    """Among numbers, NA is a missing value. Among words it is a name, as for North America."""
    labels = read_labels(source, name)
    doubtful = [key in MISSING for key in labels.keys]
    if not any(doubtful):
        return labels
    if not np.isinf(parse_numbers(labels.names, source.decimal or ".")).any():
        return labels._replace(codes=np.where(labels.rows_of(doubtful), -1, labels.codes))
    found = listing(repr(text) for text, doubt in zip(labels.names, doubtful, strict=True) if doubt)
    note = f"In {name}, took {found} for a category. If it means missing, empty those cells."
    source.notes.extend([note] * (note not in source.notes))
    return labels


def level_values(labels: Labels) -> Floats:
    """The codes, with NaN for missing."""
    return np.where(labels.codes < 0, np.nan, labels.codes)


def rows_with(source: Source, name: str, labels: Labels, value: Any) -> Flags:
    """The rows that have a value, given as itself or as the file's label for its code."""
    named = source.labels_of(name)
    key = label_key(value)
    if key not in labels.keys:
        key = next((label_key(code) for code, text in named.items() if label_key(text) == key), key)
    if key not in labels.keys:
        raise source.error(name, unknown("value", _text(value), labels.names))
    return labels.codes == labels.keys.index(key)
