"""The regression of a flexible adjustment: plain columns X, and shrunk columns Z.

X has the intercept, the terms and the factors, and its rank is k. Z has curves, interactions and
drift. With Z and y replaced by their residuals on X,

    H(g) = g Z (I + g Z′Z)⁻¹ Z′,        L(g) = (n − k) log(y′y − y′H y) + log det(I + g Z′Z)
    H    = the mean of H(g) over some g, weighted by exp(−L / 2)
    e    = y − H y

That is a linear mixed model, averaged over its variance ratio g by restricted likelihood. The
columns depend on no outcome and no arm. Trials are worked on together only if they have the same
layout of columns, so no result depends on the batch.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple, TypeAlias

import numpy as np

from carsurv.common.errors import InputError
from carsurv.inference.least_squares import LeastSquares
from carsurv.inference.moments import Groups, dot, total
from carsurv.inference.trials import Term, Trials
from carsurv.numerics.arrays import Codes, Flags, Floats, Integers
from carsurv.numerics.compiler import kernel
from carsurv.numerics.elementary import sine
from carsurv.numerics.ridge import Ridge
from carsurv.numerics.rows import count_in_rows, inner, sort_rows
from carsurv.randomization.design import numbered_levels

MOST_LEVELS = 10
"""A factor with more has no interactions, and its own indicators are shrunk."""
CURVES = 6
MOST_COLUMNS, MOST_VALUES = 3000, 50_000_000
_RATIOS = np.append(0, 4.0 ** np.arange(-5, 3))
# Less is rounding error: of a block's variance, and of the share of its length that a column keeps.
_CONSTANT, _COLLINEAR = 1e-20, 1e-5
_VALUES_AT_ONCE = 2_000_000
Rows: TypeAlias = slice | Integers
"""Some trials of a batch."""


class TooManyColumns(InputError):
    pass


class Variable(NamedTuple):
    """In each trial of a batch. The arrays are (trials, patients), but for the last."""

    values: Floats | Codes
    """A factor's are its levels, numbered from 0."""
    ranks: Floats | None
    """A term's mid-ranks less ½, over n."""
    levels: Integers
    """(trials,): its distinct values, of which a term counts up to 3; 0 where it is not used."""

    def of_trials(self, rows: Rows) -> "Variable":
        return Variable._make(None if array is None else array[rows] for array in self)


@kernel
def _fill_ranks(
    order: Codes, ordered: Floats, included: Flags, ranks: Floats, levels: Integers
) -> None:
    for r in range(len(included)):
        places, values = order[r % len(order)], ordered[r % len(order)]
        first = below = tied = distinct = 0
        for i in range(len(places)):
            tied += included[r, places[i]]
            if i + 1 == len(places) or values[np.uint64(i + 1)] != values[i]:
                for same in range(first, i + 1):
                    ranks[r, places[np.uint64(same)]] = below + tied / 2
                first, below, tied, distinct = i + 1, below + tied, 0, distinct + (tied > 0)
        levels[r] = min(distinct, 3) if distinct > 1 else 0
        for i in range(len(places)):
            ranks[r, i] *= 1 / max(below, 1)


def _ranked(values: Floats, included: Flags) -> Variable:
    ranks, levels = np.empty(included.shape), np.empty(len(included), int)
    _fill_ranks(*sort_rows(values), included, ranks, levels)
    return Variable(np.broadcast_to(values, included.shape), ranks, levels)


@kernel
def _find_determined(
    values: Floats, rounding: Floats, codes: Codes, included: Flags, seen: Floats, found: Flags
) -> None:
    for r in range(len(found)):
        seen[:] = np.nan
        for i in range(values.shape[1] if found[r] else 0):
            if included[r, i] and np.isnan(seen[codes[r, i]]):
                seen[codes[r, i]] = values[r, i]
            elif included[r, i] and abs(values[r, i] - seen[codes[r, i]]) > rounding[r]:
                found[r] = False
                break


def _largest(values: Floats, included: Flags) -> Floats:
    return np.abs(values * included).max(axis=1)


def _unless_determined(variable: Variable, by: list[tuple[Codes, Flags]], included: Flags) -> None:
    """Leave it out where it is constant, or one of the factors determines it in the given trials."""
    values = np.ascontiguousarray(variable.values, float)
    rounding = 1e-14 * _largest(values, included)
    for codes, trials in [(np.zeros(included.shape, np.uint32), variable.levels > 0), *by]:
        found = trials.copy()
        _find_determined(values, rounding, codes, included, np.empty(MOST_LEVELS), found)
        variable.levels[found] = 0


@kernel
def _fill_curves(ranks: Floats, curves: Floats) -> None:
    """cos(π j r) / j, from cos (j + 1)x = 2 cos x cos jx − cos (j − 1)x."""
    for r in range(len(ranks)):
        for i in range(ranks.shape[1]):
            curves[r, 0, i] = sine(np.pi * (0.5 - ranks[r, i]))
        for i in range(ranks.shape[1]):
            curves[r, 1, i] = curves[r, 0, i] * curves[r, 0, i] - 0.5
        for j in range(2, CURVES):
            last, before = 2 * j / (j + 1), (j - 1) / (j + 1)
            first, one, other, curve = (
                curves[r, 0],
                curves[r, j - 1],
                curves[r, j - 2],
                curves[r, j],
            )
            for i in range(len(curve)):
                curve[i] = last * first[i] * one[i] - before * other[i]


def _curves(term: Variable) -> Floats:
    trials, patients = term.values.shape
    _fill_curves(term.ranks, curves := np.empty((trials, CURVES, patients)))
    return curves


def _indicators(factor: Variable) -> Flags:
    return factor.values[:, None] == np.arange(factor.levels[0], dtype=np.uint32)[:, None]


def _products(first: Floats, second: Floats) -> Floats:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1, first.shape[2])


@kernel
def _centre_columns(columns: Floats, members: Floats, variances: Floats) -> None:
    for r in range(len(columns)):
        share = 1 / max(inner(members[r], members[r]), 1.0)
        for j in range(columns.shape[1]):
            column, is_member = columns[r, j], members[r]
            mean = share * inner(column, is_member)
            for i in range(len(column)):
                column[i] = (column[i] - mean) * is_member[i]
            variances[r, j] = share * inner(column, column)


def _factors(
    numbered: list[tuple[Codes, Integers]], included: Flags
) -> tuple[list[Variable], list[Variable]]:
    """Those that no finer one determines, and their combinations if they are three or more."""
    factors = [Variable(codes, None, levels.copy()) for codes, levels in numbered]
    for k, factor in enumerate(factors):
        finer = [
            (codes, (levels <= MOST_LEVELS) & (levels + (j < k) > factor.levels))
            for j, (codes, levels) in enumerate(numbered)
        ]
        _unless_determined(factor, finer, included)
    if len(factors) < 3:
        return factors, []
    crossed, count = numbered[0]
    for codes, levels in numbered[1:]:
        crossed, count = numbered_levels(crossed * levels.max() + codes, included)
    are_three = np.count_nonzero([factor.levels for factor in factors], axis=0) >= 3
    return factors, [Variable(crossed, None, count * are_three)]


class Variables(NamedTuple):
    """What varies among the analysed patients of some trials that have one layout of columns."""

    included: Flags
    factors: list[Variable]
    crossed: list[Variable]
    terms: list[Variable]
    gaps: list[Variable]
    """The indicators of the terms' missing values."""
    arrival: list[Variable]
    """It is empty if the order is not known."""

    @classmethod
    def by_layout(cls, trials: Trials, terms: Sequence[Term]) -> Iterator[tuple[Rows, "Variables"]]:
        """Each comes with the trials that it serves."""
        distinct = slice(1 if trials.are_copies else None)
        included = trials.included[distinct]
        filled = [term.at(distinct).without_gaps(included) for term in terms]
        coded = [levels[distinct] for levels in trials.strata.margins]
        coded += [term.values for term, *_ in filled if term.is_factor]
        numbered = [numbered_levels(values, included) for values in coded]
        numbers = [_ranked(term.values, included) for term, *_ in filled if not term.is_factor]
        for term in numbers:
            _unless_determined(
                term, [(x, levels <= MOST_LEVELS) for x, levels in numbered], included
            )
        gaps = [_ranked(gap.values, included) for _, *flags in filled for gap in flags]
        orders = [] if trials.arrival is None else [Term("", trials.arrival[None], False)]
        arrival = [_ranked(order.without_gaps(included)[0].values, included) for order in orders]

        kinds = *_factors(numbered, included), numbers, gaps, arrival
        levels = np.reshape([x.levels for kind in kinds for x in kind], (-1, len(included)))
        layouts: dict[bytes, list[int]] = {}
        for trial, layout in enumerate(levels.T):
            layouts.setdefault(layout.tobytes(), []).append(trial)
        for alike in layouts.values():
            used = [[x for x in kind if x.levels[alike[0]]] for kind in kinds]
            columns = cls(included, *used)._count_columns(alike)
            parts = -(-len(alike) * columns * included.shape[1] // _VALUES_AT_ONCE)
            for part in np.array_split(alike, np.clip(parts, 1, len(alike))):
                rows = distinct if len(part) == len(included) else part
                own = cls(included[rows], *([x.of_trials(rows) for x in kind] for kind in used))
                yield slice(None) if trials.are_copies else rows, own

    def _count_columns(self, trials: list[int]) -> int:
        """Those of Z. It raises if they pass a limit."""
        levels = [int(x.levels[trials[0]]) for x in self.factors]
        widths = np.array(
            [count for count in levels if count <= MOST_LEVELS] + [1] * len(self.terms)
        )
        columns = int(widths.sum() ** 2 - widths @ widths) // 2
        columns += CURVES * (sum(x.levels[trials[0]] > 2 for x in self.terms) + len(self.arrival))
        columns += sum(count for count in levels if count > MOST_LEVELS)
        columns += sum(x.levels[trials[0]] for x in self.crossed)
        patients = count_in_rows(self.included[trials]).max()
        if columns > MOST_COLUMNS or columns * patients > MOST_VALUES:
            raise TooManyColumns(
                f"`flexible` would have {columns:,} columns for {patients:,} patients, and "
                f"the limits are {MOST_COLUMNS:,} columns and {MOST_VALUES:,} values in all; give "
                "it fewer terms, or use `adjusted` alone"
            )
        return columns

    def _centred(self, blocks: Sequence[Floats | Flags]) -> tuple[Floats, Floats]:
        """The blocks' columns, (trials, columns, patients), and their variances."""
        none = np.empty((len(self.included), 0, self.included.shape[1]))
        columns = np.concatenate([none, *blocks], axis=1)
        _centre_columns(columns, self.included * 1.0, variances := np.empty(columns.shape[:2]))
        return columns, variances

    def _contrasts(self, factor: Variable) -> Floats:
        """Helmert's. They are its centred indicators, rotated so that one can be left out."""
        level = np.arange(1, factor.levels[0], dtype=np.uint32)[:, None]
        codes, length = factor.values[:, None], np.sqrt(level * (level + 1))
        return self._centred([np.where(codes == level, -1.0 * level, codes < level) / length])[0]

    def columns(self) -> tuple[LeastSquares, Floats]:
        """X, and Z before X is taken out of it."""
        small = [self._contrasts(x) for x in self.factors if x.levels[0] <= MOST_LEVELS]
        ranks = [x.ranks[:, None] - 0.5 for x in self.terms]
        groups: list[list[Floats] | list[Flags]] = [
            [_curves(x) for x in self.terms if x.levels[0] > 2],
            [_curves(x) for x in self.arrival],
            [_products(*pair) for pair in combinations(small, 2)],
            [_products(*pair) for pair in product(small, ranks)],
            [_products(*pair) for pair in combinations(ranks, 2)],
            [_indicators(x) for x in self.crossed],
            [_indicators(x) for x in self.factors if x.levels[0] > MOST_LEVELS],
        ]
        shrunk, variances = self._centred([block for blocks in groups for block in blocks])
        shrunk *= _unit_scales(variances, [[x.shape[1] for x in blocks] for blocks in groups])
        numbers = [
            (x.values / _largest(x.values, self.included)[:, None])[:, None]
            for x in (*self.terms, *self.gaps)
        ]
        everyone = Groups(np.zeros(self.included.shape, np.uint32), 1, self.included)
        return LeastSquares.of(everyone, self._centred([*numbers, *small])[0], _COLLINEAR), shrunk


def _unit_scales(variances: Floats, widths: list[list[int]]) -> Floats:
    """They give each block that varies a total variance of 1, and then each group.

    `widths` has the columns of each block of each group.
    """
    scales, first = np.empty(variances.shape), 0
    for own in filter(None, widths):
        columns, starts = slice(first, first + sum(own)), np.cumsum([0, *own[:-1]])
        of_blocks = np.add.reduceat(variances[:, columns], starts, axis=1)
        varies, first = of_blocks > _CONSTANT, columns.stop
        of_blocks = np.where(varies, of_blocks * varies.sum(axis=1, keepdims=True), np.inf)
        scales[:, columns] = np.repeat(of_blocks**-0.5, own, axis=1)
    return scales[:, :, None]


class _Model(NamedTuple):
    """That of some trials. One trial's serves any number of its copies."""

    rows: Rows
    plain: LeastSquares
    shrunk: Floats
    ridge: Ridge

    @classmethod
    def of(cls, rows: Rows, variables: Variables) -> "_Model":
        plain, shrunk = variables.columns()
        if shrunk.shape[1] > shrunk.shape[2]:  # Only Z Z′ matters, so n columns can stand for all.
            shrunk = np.linalg.qr(shrunk, mode="r")
        shared = shrunk @ plain.basis.mT
        return cls(rows, plain, shrunk, Ridge.of(shrunk @ shrunk.mT - shared @ shared.mT, _RATIOS))

    def solve(self, rest: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """As `Ridge.solve`, from residuals on X."""
        return self.ridge.solve(self._times(rest, self.shrunk.mT), weights)

    def weights(self, y: Floats) -> Floats:
        """(trials, ratios): how far these outcomes bear out each g."""
        rest = self.plain.residuals(y)
        explained, _ = self.solve(rest, np.zeros((len(y), len(_RATIOS))))
        left = np.maximum(dot(rest, rest)[:, None] - explained, np.finfo(float).tiny)
        spare = self.plain.sizes - self.plain.rank[:, None]
        deviances = spare * np.log(left) + self.ridge.log_determinants
        weights = np.exp((deviances.min(axis=1, keepdims=True) - deviances) / 2)
        return weights / total(weights)[:, None]

    def residuals(self, values: Floats, weights: Floats) -> Floats:
        _, coefficients = self.solve(self.plain.residuals(values), weights)
        return self.plain.residuals(values - self._times(coefficients, self.shrunk))

    @staticmethod
    def _times(vectors: Floats, matrices: Floats) -> Floats:
        by_matrix = vectors.reshape(len(matrices), len(vectors) // len(matrices), -1)
        return (by_matrix @ matrices).reshape(len(vectors), -1)


class MixedModel:
    """X and Z in each trial of a batch."""

    def __init__(self, trials: Trials, terms: Sequence[Term]) -> None:
        self.parts = [_Model.of(*layout) for layout in Variables.by_layout(trials, terms)]
        self.rank = np.empty(len(trials.included), int)
        """(trials,): k."""
        for part in self.parts:
            self.rank[part.rows] = part.plain.rank

    def shrunk_for(self, y: Floats) -> "Shrunk":
        """With H as far as these outcomes, (trials, patients), bear it out."""
        weights, rank = np.empty((len(y), len(_RATIOS))), self.rank * 1.0
        for part in self.parts:
            weights[part.rows] = part.weights(y[part.rows])
            rank[part.rows] += total(weights[part.rows] * part.ridge.traces)
        return Shrunk(self, weights, rank)


class Shrunk(NamedTuple):
    """It serves as `LeastSquares` does."""

    model: MixedModel
    weights: Floats
    rank: Floats
    """(trials,): k, and the trace of H."""

    def residuals(self, values: Floats) -> Floats:
        rest = np.empty(values.shape)
        for part in self.model.parts:
            rest[part.rows] = part.residuals(values[part.rows], self.weights[part.rows])
        return rest
