"""Reading numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from carsurv.common.errors import argument, shorten
from carsurv.common.notes import note
from carsurv.data.cells import NOT_KNOWN, label_key, tidy
from carsurv.data.source import Decimal, Source
from carsurv.numerics.arrays import Floats

# pandas reads the zeros of a SAS transport file as 5.4e-79.
_NEARLY_ZERO = 1e-70
_OTHER: dict[Decimal, Decimal] = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?[0-9])(?:[1-9][0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})+|[0-9]*)"
        rf"(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in _OTHER.items()
}
_GROUPING = {mark: str.maketrans(mark, ".", f"{other} '’") for mark, other in _OTHER.items()}


def _clean(text: str) -> str:
    return tidy(text).replace("−", "-").removeprefix("'").removeprefix('="').removesuffix('"')


def decimal_mark(texts: Iterable[str]) -> Decimal | None:
    """The decimal mark that some of the texts prove and none contradicts."""
    proven = set()
    for text in map(_clean, texts):
        marks = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
        if len(marks) == 1:
            proven.add(marks[0])
    return proven.pop() if len(proven) == 1 else None


def parse_numbers(texts: Sequence[str], mark: Decimal) -> Floats:
    """Each text's value; NaN if it is missing, and infinity if it is not a number."""
    whole = "".join(texts)
    if _OTHER[mark] not in whole and "_" not in whole:
        with suppress(ValueError):  # The usual column needs no look at each cell.
            return np.array(
                [text.replace(",", ".") for text in texts] if mark == "," else texts, float
            )

    def value(text: str) -> float:
        if _FORMS[mark].fullmatch(text):
            return float(text.translate(_GROUPING[mark]))
        return np.nan if text.casefold() in NOT_KNOWN else np.inf

    return np.array([value(_clean(text)) for text in texts], float)


def _from_text(source: Source, name: str) -> Floats:
    codes, texts = source.distinct(name)
    is_text = np.array([isinstance(text, str) for text in texts], bool)
    values = np.full(len(texts) + 1, np.nan)  # The last stands for an empty cell.
    for k in np.flatnonzero(~is_text):
        try:
            values[k] = float(texts[k])
        except (TypeError, ValueError, OverflowError):
            values[k] = np.inf
    texts = [text for text in texts if isinstance(text, str)]
    usual, origin = source.decimal_of(name), source.origin_of(name)
    numbers = parse_numbers(texts, usual)
    whole = "".join(texts)
    if _OTHER[usual] in whole or (origin.decimal is None and usual in whole):
        others = parse_numbers(texts, _OTHER[usual])
        differ = np.isfinite(numbers) & (numbers != others)
        if np.isinf(others).sum() < np.isinf(numbers).sum():
            numbers = others
        elif differ.any() and np.isfinite(others[differ]).all() and not origin.decimal_is_known:
            cause = (
                f"{texts[differ.argmax()]!r} could have a decimal mark or a thousands mark; "
                f"give the decimal mark with {argument('decimal')}"
            )
            raise source.error(name, cause, codes == np.flatnonzero(is_text)[differ.argmax()])
    values[:-1][is_text] = numbers
    return values[codes]


def as_numbers(source: Source, name: str) -> Floats:
    """A column's values; NaN where missing, and infinity where a cell is not a number."""
    column = source.column(name)
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    if column.dtype.kind == "M":
        raise source.error(name, "expected numbers, but found dates")
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan)
    else:
        values = _from_text(source, name)
    values = np.where(np.abs(values) < _NEARLY_ZERO, 0.0, values)
    for code, label in source.labels_of(name).items():
        if label_key(label) in NOT_KNOWN - {"none"} and (rows := values == code).any():
            note(
                "missing mark", f"In {name}, took {code:g} for missing, as its label is {label!r}."
            )
            values[rows] = np.nan
    return values


def require_numbers(source: Source, name: str, values: Floats, hint: str = "") -> Floats:
    """The `values` that `as_numbers` gave, unless a cell is not a number."""
    if (wrong := np.isinf(values)).any():
        example = shorten(str(source.column(name).iloc[wrong.argmax()]))
        raise source.error(name, f"expected a number, but found {example!r}{hint}", wrong)
    return values


def read_numbers(source: Source, name: str) -> Floats:
    """A column's values, with NaN where one is missing."""
    return require_numbers(source, name, as_numbers(source, name))
