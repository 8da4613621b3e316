"""Reading a column as categories, finding the one that a user names, and how they are shown."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carsurv.common.errors import argument, listing, shorten, unknown
from carsurv.common.notes import note
from carsurv.data.cells import (
    ALWAYS_MISSING,
    NOT_KNOWN,
    USUALLY_MISSING,
    cased_key,
    folded,
    label_key,
    label_text,
    split_known,
    tidy,
)
from carsurv.data.columns.numbers import parse_numbers
from carsurv.data.source import Source
from carsurv.numerics.arrays import Flags, Floats, Integers

# One letter, or letters in pairs, as in Aa, A/a and AaBb. Some letters are the initials of words.
_ALLELES, _INITIALS = re.compile(r"[a-z]|(?:([a-z])/?\1[ /;,-]?)+"), frozenset("mfwynt")
# As in 01 and S01, but not in 1.05 or 1,050.
_LEADING_ZEROS = re.compile(r"(?<![0-9.,])0+(?=[0-9])")
_BAND = re.compile(
    r"(?:(?P<below><|≤|under|below|less than)|(?P<above>>|≥|over|above|more than))?"
    r"[=(\[ ]*(?P<number>-?[0-9]{1,18}(?:\.[0-9]+)?)"
)


def _key(value: Any, cased: frozenset[str]) -> str:
    """The value's `label_key`, which keeps its capitals if it is one of those that are `cased`."""
    return cased_key(value) if (key := label_key(value)) in cased else key


@dataclass(frozen=True)
class Labels:
    """A column's categories. A category's position is its index in `texts`."""

    codes: Integers
    """Each row's position; −1 for a missing value."""
    texts: list[str]
    """As the cells have them."""
    value_labels: list[str]
    """The file's name for each; empty if it has none."""
    cased: frozenset[str] = frozenset()
    """The `label_key`s that stand for several categories, which differ in their capitals."""

    def key_of(self, value: Any) -> str:
        return _key(value, self.cased)

    @cached_property
    def keys(self) -> list[str]:
        return list(map(self.key_of, self.texts))

    @cached_property
    def names(self) -> list[str]:
        """What to print: a code's label, with the code too if the label alone would mislead."""
        uses = Counter([*self.keys, *map(label_key, self.value_labels)])

        def name(text: str, label: str) -> str:
            if label_key(label) in ("", label_key(text)):
                return text
            return label if uses[label_key(label)] == 1 else f"{label} ({text})"

        return list(map(name, self.texts, self.value_labels))

    @cached_property
    def sizes(self) -> Integers:
        """The rows in each category."""
        return np.bincount(self.codes[self.codes >= 0])

    @property
    def levels(self) -> Floats:
        """The codes, with NaN for missing."""
        return np.where(self.codes < 0, np.nan, self.codes)

    def quoted(self, positions: Iterable[int] | None = None) -> str:
        """Some categories, or all, for a message."""
        return listing(
            f"{self.texts[k]} ({shorten(self.value_labels[k], 40)!r})"
            if self.value_labels[k]
            else repr(shorten(self.texts[k], 40))
            for k in (range(len(self.texts)) if positions is None else positions)
        )

    def among(self, keys: Collection[str]) -> list[int]:
        return [k for k, key in enumerate(self.keys) if key in keys]

    def rows_of(self, positions: Sequence[int]) -> Flags:
        return np.isin(self.codes, positions)

    def without(self, positions: Sequence[int]) -> "Labels":
        """The same column, with these categories made missing."""
        kept = np.setdiff1d(np.arange(len(self.texts)), positions)
        recode = np.full(len(self.texts) + 1, -1)
        recode[kept] = np.arange(len(kept))
        texts, value_labels = (
            [texts[k] for k in kept] for texts in (self.texts, self.value_labels)
        )
        return Labels(recode[self.codes], texts, value_labels, self.cased)


def _natural(text: str) -> list[Any]:
    """A sort key under which site 2 comes before site 10."""
    parts = re.split(r"([0-9]{1,18})", text)
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]


def _misread(text: str) -> set[str]:
    """As it comes out if UTF-8 is taken for an 8-bit encoding, or that for UTF-8."""
    forms = {
        text.encode(errors="replace").decode(encoding, "ignore")
        for encoding in ("cp1252", "latin-1")
    }
    return {*forms, text.encode("cp1252", "replace").decode(errors="replace")}


def _refuse_two_encodings(source: Source, name: str, codes: Integers, values: list[Any]) -> None:
    """Rows that were joined from files in two encodings would split a category in two."""
    accented = {
        label_key(value): code
        for code, value in enumerate(values)
        if isinstance(value, str) and not value.isascii()
    }
    for key, code in accented.items():
        for twin in (accented.keys() & map(label_key, _misread(values[code]))) - {key}:
            cause = (
                f"{shorten(values[accented[twin]])!r} is {shorten(values[code])!r} in another "
                "encoding, so the rows mix UTF-8 with Windows-1252 or the like; save all as UTF-8"
            )
            raise source.error(name, cause, codes == accented[twin])


def _keys_with_capitals(source: Source, name: str, values: list[Any]) -> frozenset[str]:
    """The `label_key`s whose spellings are several categories, as the genotypes AA, Aa and aa are.

    The user's `labels` settle it. Otherwise Male and male are one, but B and b could be two.
    """
    forms: dict[str, set[str]] = defaultdict(set)
    for value in (value for value in values if isinstance(value, str)):
        forms[label_key(value)].add(cased_key(value))
    listed, apart = Counter(map(label_key, source.given_label(name).levels)), set()
    for key, spellings in forms.items():
        if listed[key] > 1:
            apart.add(key)
        elif len(spellings) > 1 and _could_be_alleles(key) and not listed[key]:
            if key == "ii" or not any(map(_is_heterozygous, spellings)):
                raise source.error(
                    name,
                    f"{listing(map(repr, sorted(spellings)))} differ only in their capitals. If "
                    "they are one category, spell them alike; if not, rename them, or in an "
                    f"analysis list them all in {argument('labels')}",
                )
            apart.add(key)
    return frozenset(apart)


def _could_be_alleles(key: str) -> bool:
    return bool(_ALLELES.fullmatch(key)) and key not in _INITIALS


def is_another_genotype(labels: Labels, value: Any) -> bool:
    """Whether the value is as aa to a column that has only AA, though york is York."""
    key = label_key(value)
    is_genotype = _could_be_alleles(key) and len(key) > 1 and key != "ii"
    return is_genotype and cased_key(value) not in map(cased_key, labels.texts)


def _refuse_padded_twins(source: Source, name: str, labels: Labels) -> None:
    """A spreadsheet turns 01 into 1, so rows that were added later would split a site in two."""
    listed, first = {*map(label_key, source.given_label(name).levels)}, dict[str, int]()
    for position, key in enumerate(labels.keys):
        twin = first.setdefault(_LEADING_ZEROS.sub("", key), position)
        if twin != position and not {key, labels.keys[twin]} <= listed:
            raise source.error(
                name,
                f"{labels.quoted([twin, position])} differ only in their zeros. If they are one "
                "category, spell them alike; if not, rename one, or in an analysis list both in "
                f"{argument('labels')}",
                labels.codes == min(twin, position, key=labels.sizes.__getitem__),
            )


def _is_heterozygous(text: str) -> bool:
    letters = set(filter(str.isalpha, text))
    return any(letter.swapcase() in letters for letter in letters)


def read_labels(source: Source, name: str) -> Labels:
    """Spellings with one `label_key` are mostly one category. Only an empty cell is missing."""
    codes, values = source.distinct(name)
    counts, cased = np.bincount(codes + 1)[1:], _keys_with_capitals(source, name, values)
    spellings: dict[str, list[int]] = {}
    for k in np.argsort(-counts, kind="stable"):
        spellings.setdefault(_key(values[k], cased), []).append(k)
    spellings.pop("", None)
    keys = sorted(spellings, key=_natural)
    _refuse_two_encodings(source, name, codes, values)
    recode, texts, merged = np.full(len(values) + 1, -1), [], []
    for position, key in enumerate(keys):
        recode[spellings[key]] = position
        texts.append(label_text(values[spellings[key][0]]))
        merged += [f"{values[k]!r} as {texts[-1]!r}" for k in spellings[key][1:]]
    if merged:
        note("spelling", f"In {name}, read {listing(merged, 6)}.")
    stored = {label_key(code): tidy(label) for code, label in source.labels_of(name).items()}
    labels = Labels(recode[codes], texts, [stored.get(key, "") for key in keys], cased)
    _refuse_padded_twins(source, name, labels)
    return labels


def read_factor(source: Source, name: str) -> Labels:
    """Among numbers, NA is a missing value. Among words it is a name, as for North America."""
    labels = read_labels(source, name)
    has_words = np.isinf(parse_numbers(labels.texts, source.decimal_of(name))).any()
    labels = labels.without(labels.among(ALWAYS_MISSING if has_words else USUALLY_MISSING))
    if doubtful := [k for k, text in enumerate(labels.names) if label_key(text) in NOT_KNOWN]:
        note(
            "category",
            f"In {name}, took {labels.quoted(doubtful)} for a category. If it means missing, "
            f"say so with {argument('missing_value')}.",
        )
    return labels


def _find(labels: Labels, value: Any) -> tuple[list[int], list[int]]:
    """The positions whose code is the value, and those whose label is."""
    key, by_code = label_key(value), labels.among({labels.key_of(value)})
    if not any(labels.value_labels):
        return by_code, []
    spellings = enumerate(zip(labels.value_labels, labels.names, strict=True))
    named = [k for k, pair in spellings if pair[0] and key in map(label_key, pair)]
    return by_code, named


def holds(labels: Labels, value: Any) -> bool:
    return any(_find(labels, value))


def positions_of(source: Source, name: str, labels: Labels, value: Any) -> list[int]:
    """The categories that a value names, as a code or as a code's label."""
    by_code, by_label = _find(labels, value)
    if by_code and by_label and by_code != by_label:
        choices = " or ".join(repr(labels.names[k]) for k in sorted({*by_code, *by_label}))
        cause = f"{label_text(value)!r} is one category's code and another's label; write {choices}"
        raise source.error(name, cause)
    if not by_code and not by_label:
        raise source.error(name, unknown("value", label_text(value), labels.names))
    return by_code or by_label


def spellings_of(source: Source, name: str, labels: Labels) -> set[str]:
    """The column's values as they are written, so that a list such as 1,0 is not taken for 1."""
    return {folded(text) for text in (*source.distinct(name)[1], *labels.names)}


def listed_values(source: Source, name: str, labels: Labels, values: Sequence[Any]) -> list[Any]:
    """A user's values of this column, with any list between commas taken apart."""

    def known(text: str) -> bool:
        if re.fullmatch(r"[-0-9]+,[0-9]+", text):
            return text in spellings_of(source, name, labels)
        return holds(labels, text)

    return split_known(values, known)


class ShownLevels(NamedTuple):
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


def shown(source: Source, name: str, labels: Labels) -> ShownLevels:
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
    return ShownLevels(names, [ranks[key] for key in labels.keys])


def arm_name(name: str) -> str:
    """In a sentence, a bare number would not read as an arm."""
    return f"arm {name}" if re.fullmatch(r"-?[0-9.]+", name) else name
