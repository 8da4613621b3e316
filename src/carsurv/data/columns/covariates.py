"""Baseline columns as strata and as the working model's matrix, unless they give the arm away."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from carsurv.common.errors import InputError, argument, listing
from carsurv.common.notes import note
from carsurv.data.cells import label_key
from carsurv.data.columns.labels import Labels, ShownLevels, read_factor, shown
from carsurv.data.columns.numbers import as_numbers, parse_numbers, require_numbers
from carsurv.data.source import Source, factorize
from carsurv.inference.trials import Term
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.randomization.design import Strata

MOST_COLUMNS = 200
MISSING = "(missing)"
# A column with less than this share of its length left, given those before it, is collinear.
_COLLINEAR = 1e-6
# Up to this many numbers beside words with digits are grades, as in 0, 1, 2+ or 3, 4a, 4b.
_MOST_GRADES = 10
_FACTOR = re.compile(r"factor\((.+)\)")
_RARE = math.log(1e-4)
_ADVICE = "so no effect of treatment can be told from it; leave it out"


class Factor(NamedTuple):
    name: str
    values: Floats
    """Positions in `levels`, with NaN for missing."""
    levels: Sequence[str]
    shown: ShownLevels

    @classmethod
    def of(cls, source: Source, name: str, labels: Labels) -> "Factor":
        return cls(name, labels.levels, labels.names, shown(source, name, labels))

    def as_term(self) -> Term:
        return Term(self.name, self.values, True)

    def with_missing_level(self) -> "Factor":
        if not (gaps := np.isnan(self.values)).any():
            return self
        names, ranks = [*self.shown.names, MISSING], [*self.shown.ranks, len(self.levels)]
        values = np.where(gaps, len(self.levels), self.values)
        return Factor(self.name, values, [*self.levels, MISSING], ShownLevels(names, ranks))

    @property
    def in_order(self) -> list[int]:
        """The levels' positions, as they are shown."""
        return sorted(range(len(self.levels)), key=self.shown.ranks.__getitem__)


def read_named_factor(source: Source, name: str) -> Factor:
    return source.once(("factor", name), lambda: Factor.of(source, name, read_factor(source, name)))


def strata_of(factors: Sequence[Factor], rows: Integers) -> tuple[Strata, dict[int, str]]:
    """The crossed factors of these rows, and the name of each stratum that has one, in order."""
    strata = Strata.from_factors([factor.values[None, rows] for factor in factors], (1, len(rows)))
    values = strata.values.copy()
    for factor, margins in zip(factors, strata.levels.T, strict=True):
        # A user's design gets a column of numbers as it is, and one of words as its positions.
        if np.isfinite(numbers := parse_numbers(factor.levels, ".")).all():
            values[margins] = numbers[strata.values[margins].astype(int)]
    strata = replace(strata, values=values)
    codes, examples = np.unique(strata.codes[0], return_index=True)
    places = {
        int(code): [(factor.shown, int(factor.values[row])) for factor in factors]
        for code, row in zip(codes, rows[examples], strict=True)
    }
    in_order = sorted(places, key=lambda code: [levels.ranks[k] for levels, k in places[code]])
    return strata, {
        code: " / ".join(levels.names[k] for levels, k in places[code]) or "all"
        for code in in_order
    }


def column_of(term: str) -> str:
    """The column behind `age` or `factor(site)`."""
    return match[1] if (match := _FACTOR.fullmatch(str(term))) else term


def _is_declared_a_factor(source: Source, name: str) -> bool:
    column, labelled = source.column(name), list(source.labels_of(name))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return bool(labelled) and column.dropna().isin(labelled).all()


def _is_numeric(column: pd.Series, values: Floats) -> bool:
    """A few words among numbers, even if they fill most rows, must not make a factor of age."""
    numbers, is_word = values[np.isfinite(values)], np.isinf(values)
    if len(numbers) >= is_word.sum():
        return True
    words, distinct = set(map(label_key, factorize(column[is_word])[1])), len(np.unique(numbers))
    grades = distinct <= _MOST_GRADES and all(re.search(r"\d", word) for word in words)
    return distinct > len(words) and not grades


def read_covariate(source: Source, term: str) -> Term:
    name = column_of(term)
    as_factor = f"for categories write factor({name})"
    if name == term and not _is_declared_a_factor(source, name):
        values = as_numbers(source, name)
        if _is_numeric(source.column(name), values):
            hint = f"; if it means missing, name it with {argument('missing_value')}; {as_factor}"
            return Term(name, require_numbers(source, name, values, hint), False)
    labels = read_factor(source, name)
    alone = np.flatnonzero(labels.sizes == 1)
    if len(alone) > max(10, len(labels.texts) / 2) and name == term:
        cause = f"expected numbers or a few categories, but found {labels.quoted()}; {as_factor}"
        raise source.error(name, cause)
    if len(alone):
        note("category", f"In {name}, a category has only one patient: {labels.quoted(alone)}.")
    return Term(name, labels.levels, True)


def model_matrix(source: Source, terms: Sequence[Term], rows: Integers) -> tuple[Floats, list[str]]:
    """(columns, patients) and each column's covariate, less what is constant or collinear."""
    columns: list[Floats] = []
    basis: list[Floats] = []
    names = []

    def is_added(name: str, column: Floats) -> bool:
        rest = (column - column.mean()) / np.ptp(column)
        length = np.linalg.norm(rest)
        for direction in basis:
            rest -= (rest @ direction) * direction
        if np.linalg.norm(rest) <= _COLLINEAR * length:
            return False
        basis.append(rest / np.linalg.norm(rest))
        columns.append(column)
        names.append(name)
        return True

    for term in terms:
        (name, values, is_factor), *gaps = term.at(rows).without_gaps()
        levels = np.unique(values)[1:] if is_factor else [None]
        if len(columns) + len(levels) > MOST_COLUMNS:
            raise InputError(
                f"{source.name}: column {name!r} takes the model past the limit of {MOST_COLUMNS} "
                "terms; a column of text has a term for each of its values"
            )
        varies = np.ptp(values) > 1e-14 * np.abs(values).max()
        own = (values if level is None else (values == level) * 1.0 for level in levels)
        kept = sum(is_added(name, column) for column in own) if varies else 0
        has_flag = any(np.ptp(gap.values) and is_added(name, gap.values) for gap in gaps)
        if not (varies or has_flag):
            note("covariate", f"Left out the covariate {name}, which does not vary.")
        elif varies and kept < len(levels):
            what = f"part of the covariate {name}" if kept or has_flag else f"the covariate {name}"
            note("covariate", f"Left out {what}, which is collinear with those before it.")
        if is_factor and kept:
            note("covariate", f"Took the covariate {name} as {len(levels) + 1} categories.")
    return np.reshape(columns, (len(columns), len(rows))), names


def _separates(values: Floats, is_factor: bool, treated: Flags) -> bool:
    """No level has both arms, or their numbers do not overlap, and chance is no explanation."""
    n, share = len(treated), treated.mean()
    first, second = values[treated], values[~treated]
    if is_factor:
        sizes = np.unique(values, return_counts=True)[1]
        log_chance = np.logaddexp(sizes * np.log(share), sizes * np.log1p(-share)).sum()
        return log_chance < _RARE and not np.intersect1d(first, second).size
    log_orders = math.lgamma(n + 1) - math.lgamma(len(first) + 1) - math.lgamma(len(second) + 1)
    apart = first.max() < second.min() or second.max() < first.min()
    return apart and math.log(2) - log_orders < _RARE


def refuse_copy_of_arm(
    source: Source, name: str, values: Floats, is_factor: bool, treated: Flags
) -> None:
    if _separates(values, is_factor, treated):
        raise source.error(name, f"it tells each patient's arm, {_ADVICE}")


def check_model(source: Source, matrix: Floats, names: list[str], treated: Flags) -> None:
    """Refuse covariates that together give the arm, or nearly do."""
    terms, n = matrix.shape
    if not 0 < terms < n - 1:  # With a term for each patient, anything is predicted.
        return
    correlations = np.corrcoef(matrix, treated)
    slopes = np.linalg.lstsq(correlations[:-1, :-1], correlations[:-1, -1])[0]
    explained = slopes @ correlations[:-1, -1]
    if explained > 1 - 1e-9:
        first, *others = dict.fromkeys(names[k] for k in np.flatnonzero(np.abs(slopes) > 1e-6))
        together = f"with {listing(others)} " if others else ""
        raise source.error(first, f"{together}it tells each patient's arm, {_ADVICE}")
    # Under randomization n R² is about χ² on `terms` degrees, and passes this once in 10⁶ trials.
    if n * explained > 2 * terms + 25:
        name = names[np.abs(correlations[:-1, -1]).argmax()]
        raise source.error(
            name,
            "alone or with the other covariates, it predicts the arm far better than randomization "
            "allows, as if it were measured afterwards; leave it out",
        )
