"""The regression of a flexible adjustment: plain columns X, and shrunk columns Z.

X has the intercept, the terms and the factors. Z has curves, interactions and drift. With u and d
the left singular vectors and values of Z's residuals on X, and y⊥ those of y,

    h(g) = g d² / (1 + g d²),        L(g) = (n − k) log(|y⊥|² − Σ h (u′y)²) + Σ log(1 + g d²)
    h    = the mean of h(g) over some g, weighted by exp(−L / 2)
    e    = y⊥ − Σ h (u′y) u

That is a linear mixed model, averaged over its variance ratio g by restricted likelihood. The
columns depend on no outcome and no arm. Each trial has its own, so no result depends on the batch.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from carsurv.common.errors import InputError
from carsurv.inference.moments import dot, total
from carsurv.inference.trials import Term, Trials
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.randomization.design import Strata

MOST_LEVELS = 10
"""A factor with more has no interactions, and its own indicators are shrunk."""
CURVES = 6
MOST_COLUMNS, MOST_VALUES = 3000, 50_000_000
_RATIOS = np.append(0, 4.0 ** np.arange(-5, 3))
# Variances below these are rounding error: a block's, and a direction's beside a block's 1.
_CONSTANT, _COLLINEAR = 1e-20, 1e-10


class TooManyColumns(InputError):
    pass


def _ranks(values: Floats) -> Floats:
    """Mid-ranks less ½, over n."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ((counts.cumsum() - counts / 2) / len(values))[places]


def _codes(values: Floats | Integers) -> Integers:
    return np.unique(values, return_inverse=True)[1]


def _indicators(codes: Integers) -> Floats:
    return (codes == np.arange(codes.max() + 1)[:, None]) * 1.0


def _curves(values: Floats) -> Floats:
    j = np.arange(1, CURVES + 1)[:, None]
    return np.cos(np.pi * j * _ranks(values)) / j


def _units(blocks: Sequence[Floats]) -> Floats:
    """The blocks' columns, centred. Each block that varies gets a total variance of 1."""
    columns, sizes = np.concatenate(blocks), [len(block) for block in blocks]
    columns -= columns.mean(axis=1, keepdims=True)
    owners = np.repeat(np.arange(len(blocks)), sizes)
    variances = np.bincount(owners, dot(columns, columns)) / columns.shape[1]
    columns /= np.sqrt(np.where(variances > _CONSTANT, variances, np.inf))[owners, None]
    return columns


def _products(first: Floats, second: Floats) -> Floats:
    return (first[:, None] * second).reshape(-1, first.shape[1])


class Variables(NamedTuple):
    """What varies among one trial's analysed patients. Each array is (patients,)."""

    patients: int
    factors: list[Integers]
    """Their levels, numbered from 0."""
    terms: list[Floats]
    gaps: list[Floats]
    """The indicators of the terms' missing values."""
    arrival: list[Floats]
    """It is empty if the order is not known."""

    @classmethod
    def of(
        cls, strata: Strata, terms: Sequence[Term], order: Floats, trial: int, members: Integers
    ) -> "Variables":
        own = [Term("", levels[trial, members] * 1.0, True) for levels in strata.margins]
        own += [term.at(trial, members) for term in terms]
        filled = [term.without_gaps() for term in own]
        gaps = [gap.values for _, *flags in filled for gap in flags if np.ptp(gap.values)]
        arrival = Term("", order[members], False).without_gaps()[0].values
        found = cls(len(members), [], [], gaps, [arrival] if np.ptp(arrival) else [])
        factors = [_codes(term.values) for term, *_ in filled if term.is_factor]
        # The finest come first, so that the order in which they were named has no say.
        for codes in sorted(factors, key=np.max, reverse=True):
            found.factors.extend([codes] if found._is_new(codes) else [])
        numbers = (term.values for term, *_ in filled if not term.is_factor)
        return found._replace(terms=list(filter(found._is_new, numbers)))

    def _is_new(self, values: Floats | Integers) -> bool:
        """It is not constant, and no plain factor determines it."""
        by_level, rounding = np.empty(MOST_LEVELS), 1e-14 * np.abs(values).max()
        for codes in (np.zeros(self.patients, int), *self.small):
            by_level[codes] = values
            if np.abs(values - by_level[codes]).max() <= rounding:
                return False
        return True

    @property
    def small(self) -> list[Integers]:
        return [codes for codes in self.factors if codes.max() < MOST_LEVELS]

    def plain(self) -> Floats:
        """X, (columns, patients), each of length √n."""
        columns = [*self.terms, *self.gaps, *(row for c in self.small for row in _indicators(c))]
        scaled = [_units([column[None] / np.ptp(column) for column in columns])] if columns else []
        return np.concatenate([np.ones((1, self.patients)), *scaled])

    @property
    def _large(self) -> list[Integers]:
        return [codes for codes in self.factors if codes.max() >= MOST_LEVELS]

    @property
    def _curved(self) -> list[Floats]:
        """The terms with over two values."""
        return [x for x in self.terms if ((x > x.min()) & (x < x.max())).any()]

    def _crossed(self) -> list[Integers]:
        """The factors' combinations, if there are three factors or more."""
        if len(self.factors) < 3:
            return []
        crossed = self.factors[0]
        for codes in self.factors[1:]:
            crossed = _codes(crossed * (codes.max() + 1) + codes)
        return [crossed]

    def check_size(self) -> None:
        widths = np.array([*(codes.max() + 1 for codes in self.small), *[1] * len(self.terms)])
        columns = int(widths.sum() ** 2 - widths @ widths) // 2
        columns += CURVES * (len(self._curved) + len(self.arrival))
        columns += sum(int(codes.max()) + 1 for codes in (*self._large, *self._crossed()))
        if columns > MOST_COLUMNS or columns * self.patients > MOST_VALUES:
            raise TooManyColumns(
                f"`flexible` would have {columns:,} columns for {self.patients:,} patients, and "
                f"the limits are {MOST_COLUMNS:,} columns and {MOST_VALUES:,} values in all; give "
                "it fewer terms, or use `adjusted` alone"
            )

    def _groups(self) -> Iterator[list[Floats]]:
        factors = [_units([_indicators(codes)]) for codes in self.small]
        terms = [_units([_ranks(term)[None]]) for term in self.terms]
        yield list(map(_curves, self._curved))
        yield list(map(_curves, self.arrival))
        yield [_products(*pair) for pair in combinations(factors, 2)]
        yield [_products(*pair) for pair in product(factors, terms)]
        yield [_products(*pair) for pair in combinations(terms, 2)]
        yield list(map(_indicators, self._crossed()))
        yield list(map(_indicators, self._large))

    def shrunk(self) -> Floats:
        """Z, (columns, patients), before X is taken out of it."""
        self.check_size()
        groups = [_units([_units(blocks)]) for blocks in self._groups() if blocks]
        return np.concatenate([np.empty((0, self.patients)), *groups])


def _directions(columns: Floats) -> tuple[Floats, Floats]:
    """The singular vectors, (directions, patients), and the squares of their values.

    They come from the smaller of two Gram matrices. LAPACK's SVD can fail on collinear columns.
    """
    is_wide = len(columns) > columns.shape[1]
    squares, vectors = np.linalg.eigh(columns.T @ columns if is_wide else columns @ columns.T)
    is_real = squares > _COLLINEAR * columns.shape[1]
    squares, vectors = squares[is_real], vectors[:, is_real].T
    return vectors if is_wide else vectors / np.sqrt(squares)[:, None] @ columns, squares


class Directions(NamedTuple):
    """Each trial's orthonormal directions: those of X, and then those of Z."""

    included: Flags
    by_trial: Sequence[tuple[slice, Floats]]
    """The trials that each (directions, patients) array serves."""
    is_plain: Flags
    """This and `squares` are (trials, directions), filled up with zeros."""
    squares: Floats
    """d², for those of Z."""

    @classmethod
    def of(cls, trials: Trials, terms: Sequence[Term]) -> "Directions":
        by_trial, values, width = [], [], trials.included.shape[1]
        order = np.zeros(width) if trials.arrival is None else trials.arrival
        for trial, alike in trials.distinct():
            members = trials.members(trial)
            variables = Variables.of(trials.strata, terms, order, trial, members)
            shrunk, (plain, _) = variables.shrunk(), _directions(variables.plain())
            others, squares = _directions(shrunk - shrunk @ plain.T @ plain)
            vectors = np.zeros((len(plain) + len(others), width))
            vectors[:, members] = np.concatenate([plain, others])
            by_trial.append((alike, vectors))
            values.append(np.append(np.full(len(plain), -1), squares))
        table = np.zeros((len(trials.included), max(map(len, values), default=1)))
        for (alike, _), row in zip(by_trial, values, strict=True):
            table[alike, : len(row)] = row
        return cls(trials.included, by_trial, table < 0, np.maximum(table, 0))

    @property
    def rank(self) -> Integers:
        """(trials,): k."""
        return self.is_plain.sum(axis=1)

    def coordinates(self, values: Floats) -> Floats:
        """u′y, (trials, directions)."""
        found = np.zeros(self.squares.shape)
        for alike, vectors in self.by_trial:
            found[alike, : len(vectors)] = values[alike] @ vectors.T
        return found

    def shrunk_for(self, y: Floats) -> "Shrunk":
        """With h as far as these outcomes, (trials, patients), bear it out."""
        explained, ratios = np.square(self.coordinates(y)), _RATIOS[:, None, None] * self.squares
        shares = ratios / (1 + ratios) + self.is_plain
        left = np.maximum(dot(y, y) - total(shares * explained), np.finfo(float).tiny)
        spare = self.included.sum(axis=1) - self.rank
        deviances = spare * np.log(left) + total(np.log1p(ratios))
        weights = np.exp((deviances.min(axis=0) - deviances) / 2)
        weights /= total(weights.T)
        return Shrunk(self, np.where(self.is_plain, 1, sum(weights[:, :, None] * shares)))


class Shrunk(NamedTuple):
    """It serves as `LeastSquares` does."""

    directions: Directions
    shares: Floats
    """h, (trials, directions); 1 for those of X."""

    @property
    def rank(self) -> Floats:
        """(trials,): k + Σh."""
        return total(self.shares)

    def residuals(self, values: Floats) -> Floats:
        """(trials, patients), from values that are 0 outside the analysis."""
        fitted, rest = self.shares * self.directions.coordinates(values), values.copy()
        for alike, vectors in self.directions.by_trial:
            rest[alike] -= fitted[alike, : len(vectors)] @ vectors
        return rest
