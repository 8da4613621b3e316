"""From columns to the working model's matrix."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from carsurv.common.errors import InputError, listing, shorten
from carsurv.numerics.arrays import Floats
from carsurv.trials.labels import level_values, read_factor
from carsurv.trials.numbers import as_numbers, read_numbers
from carsurv.trials.source import Source

MOST_COLUMNS = 200
# A column with less than this share of its length left, given those before it, is collinear.
_COLLINEAR = 1e-6
_FACTOR = re.compile(r"factor\((.+)\)")


def column_of(term: str) -> str:
    """The column behind `age` or `factor(site)`."""
    return match[1] if (match := _FACTOR.fullmatch(str(term))) else term


def read_covariate(source: Source, term: str) -> tuple[Floats, bool]:
    """The values, with NaN for missing, and whether they are the codes of categories."""
    name = column_of(term)
    column = source.column(name)
    labelled = source.labels_of(name) and column.dropna().isin(list(source.labels_of(name))).all()
    if name == term and not labelled and not isinstance(column.dtype, pd.CategoricalDtype):
        values = as_numbers(source, name)
        # Mostly numbers means numbers, so that one typing slip cannot make a factor of age.
        if np.isfinite(values).sum() >= np.isinf(values).sum():
            hint = f"; for categories write factor({name})"
            return values if not np.isinf(values).any() else read_numbers(source, name, hint), False
    labels = read_factor(source, name)
    sizes = np.bincount(labels.codes + 1, minlength=len(labels.names) + 1)[1:]
    alone = [
        repr(shorten(text)) for text, size in zip(labels.names, sizes, strict=True) if size == 1
    ]
    if len(alone) > max(10, len(labels.names) / 2) and name == term:
        cause = f"expected numbers or a few categories, but found {labels.shown}"
        raise source.error(name, f"{cause}; for categories write factor({name})")
    if alone:
        source.notes.append(f"In {name}, a category has only one patient: {listing(alone, 5)}.")
    return level_values(labels), True


def model_matrix(
    source: Source, terms: Sequence[tuple[str, Floats, bool]]
) -> tuple[Floats, list[str]]:
    """(columns, patients) and each column's covariate, less what is constant or collinear."""
    columns: list[Floats] = []
    basis: list[Floats] = []
    names = []
    for name, values, is_factor in terms:
        levels = np.unique(values)[1:] if is_factor else [None]
        if len(columns) + len(levels) > MOST_COLUMNS:
            raise InputError(
                f"{source.name}: column {name!r} takes the model past the limit of {MOST_COLUMNS} "
                "terms; a column of text has a term for each of its values"
            )
        if np.ptp(values) <= 1e-14 * np.abs(values).max():
            source.notes.append(f"Left out the covariate {name}, which does not vary.")
            continue
        before = len(columns)
        for level in levels:
            column = values if level is None else (values == level) * 1.0
            rest = (column - column.mean()) / np.ptp(column)
            length = np.linalg.norm(rest)
            for direction in basis:
                rest -= (rest @ direction) * direction
            if np.linalg.norm(rest) > _COLLINEAR * length:
                basis.append(rest / np.linalg.norm(rest))
                columns.append(column)
                names.append(name)
        if (kept := len(columns) - before) < len(levels):
            what = f"{'part of ' * bool(kept)}the covariate {name}"
            source.notes.append(f"Left out {what}, which is collinear with those before it.")
        if is_factor and kept:
            source.notes.append(f"Took the covariate {name} as {len(levels) + 1} categories.")
    return np.reshape(columns, (len(columns), len(source.frame))), names
