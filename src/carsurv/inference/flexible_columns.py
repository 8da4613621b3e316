"""The columns of a flexible adjustment: plain ones X, and shrunk ones Z.

X has the intercept, the terms and the factors. Z has curves, interactions and drift, in blocks
that form groups. The columns depend on no outcome and no arm. Each trial has its own, so no result
depends on the batch.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from carsurv.common.errors import InputError
from carsurv.inference.trials import Term
from carsurv.numerics.arrays import Codes, Flags, Floats, Integers
from carsurv.numerics.compiler import helper, kernel
from carsurv.numerics.elementary import sine
from carsurv.numerics.matrices import inner, orthonormalize, project_out, rescale
from carsurv.numerics.rows import sort_rows
from carsurv.randomization.design import Strata, numbered_levels

MOST_LEVELS = 10
"""A factor with more has no interactions, and its own indicators are shrunk."""
CURVES = 6
MOST_COLUMNS, MOST_VALUES = 3000, 50_000_000
# Less is rounding error: of a term's largest value, and of a column's or a block's sum of squares.
_ROUNDING, _COLLINEAR = 1e-14, 1e-10


class TooManyColumns(InputError):
    pass


@kernel
def _fill_ranks(
    order: Codes, ordered: Floats, included: Flags, ranks: Floats, count: Integers, largest: Floats
) -> None:
    """One row of `order` may serve every trial. `count` gets the distinct values."""
    for r in range(len(included)):
        places, values = order[r % len(order)], ordered[r % len(order)]
        first = below = tied = distinct = 0
        for i in range(len(places)):
            tied += included[r, places[i]]
            if i + 1 == len(places) or values[np.uint64(i + 1)] != values[i]:
                for same in range(first, i + 1):
                    ranks[r, places[np.uint64(same)]] = below + tied / 2
                largest[r] = max(largest[r], abs(values[i]) * (tied > 0))
                first, below, tied, distinct = i + 1, below + tied, 0, distinct + (tied > 0)
        count[r] = distinct
        rescale(ranks[r], 1 / max(below, 1))


@kernel
def _drop_if_determined(
    values: NDArray[Any],
    rounding: Floats,
    by: Codes,
    among: Flags,
    included: Flags,
    count: Integers,
) -> None:
    """Set `count` to 0 in those trials `among` which the factor `by` determines the values."""
    seen = np.empty(MOST_LEVELS)
    for r in range(len(count)):
        seen[:] = np.nan
        for i in range(values.shape[1] if among[r] else 0):
            if included[r, i] and np.isnan(seen[by[r, i]]):
                seen[by[r, i]] = values[r, i]
            elif included[r, i] and abs(values[r, i] - seen[by[r, i]]) > rounding[r]:
                break
        else:
            count[r] *= not among[r]


class Variables(NamedTuple):
    """What varies among the analysed patients. A count is 0 in a trial that leaves it out."""

    included: Flags
    codes: Codes
    """(factors + 1, trials, patients): their levels from 0, and last their combinations."""
    levels: Integers
    """(factors + 1, trials)."""
    numbers: Floats
    """(terms + gaps, trials, patients): the terms, and the indicators of their missing values."""
    ranks: Floats
    """(terms + 1, trials, patients): mid-ranks less ½, over n. The last is the order of arrival."""
    distinct: Integers
    """(terms + 1, trials): the values that each takes."""

    @classmethod
    def of(
        cls, included: Flags, strata: Strata, terms: Sequence[Term], order: Floats | None
    ) -> "Variables":
        """For the first trials, as many as `included` has. `order` is as `Trials.arrival`."""
        own = slice(len(included))
        filled = [term.at(own).without_gaps(included) for term in terms]
        factors: list[NDArray[Any]] = [levels[own] for levels in strata.margins]
        factors += [term.values for term, *_ in filled if term.is_factor]
        codes, levels = _factors(factors, included)

        values = [term.values for term, *_ in filled if not term.is_factor]
        gaps = [gap.values for _, *flags in filled for gap in flags]
        order = np.zeros(included.shape[1]) if order is None else order
        arrival = Term("", order[None], False).without_gaps(included)[0].values
        numbers = np.reshape(values + gaps, (-1, *included.shape))
        ranks = np.empty((len(values) + 1, *included.shape))
        distinct, largest = np.empty(ranks.shape[:2], int), np.zeros(ranks.shape[:2])
        for k, term in enumerate([*values, arrival]):
            _fill_ranks(*sort_rows(term), included, ranks[k], distinct[k], largest[k])
        distinct[distinct == 1] = 0
        small = [(codes[k], _is_small(levels[k])) for k in range(len(factors))]
        for term, count, scale in zip(numbers, distinct, largest[:-1], strict=False):
            for by, among in [(np.zeros_like(codes[0]), count > 0), *small]:
                _drop_if_determined(term, _ROUNDING * scale, by, among, included, count)
            term /= np.where(count, scale, np.inf)[:, None]
        return cls(included, codes, levels, numbers, ranks, distinct)

    @property
    def most_plain(self) -> int:
        return 1 + len(self.numbers) + int((self.levels * _is_small(self.levels)).sum(axis=0).max())

    def most_shrunk(self) -> int:
        """Counting every level's indicator. It raises `TooManyColumns` past a limit."""
        is_small = _is_small(self.levels[:-1])
        widths = np.concatenate([self.levels[:-1] * is_small, self.distinct[:-1] > 0])
        columns = (widths.sum(axis=0) ** 2 - np.square(widths).sum(axis=0)) // 2
        columns += CURVES * ((self.distinct[:-1] > 2).sum(axis=0) + (self.distinct[-1] > 0))
        columns += (self.levels[:-1] * ~is_small).sum(axis=0) + self.levels[-1]
        patients = self.included.sum(axis=1)
        for r in np.flatnonzero((columns > MOST_COLUMNS) | (columns * patients > MOST_VALUES)):
            raise TooManyColumns(
                f"`flexible` would have {columns[r]:,} columns for {patients[r]:,} patients, and "
                f"the limits are {MOST_COLUMNS:,} columns and {MOST_VALUES:,} values in all; give "
                "it fewer terms, or use `adjusted` alone"
            )
        return int(columns.max())


def _is_small(levels: Integers) -> Flags:
    return (levels > 0) & (levels <= MOST_LEVELS)


def _factors(factors: list[NDArray[Any]], included: Flags) -> tuple[Codes, Integers]:
    """As in `Variables`. A factor that a finer one determines is left out."""
    codes, counts = numbered_levels([*factors, np.zeros(included.shape, np.uint32)], included)
    exactly = np.zeros(len(included))
    levels = counts * (counts > 1)
    for k, j in np.ndindex(len(factors), len(factors)):
        is_finer = _is_small(counts[j]) & (counts[j] + (j < k) > counts[k])
        _drop_if_determined(codes[k], exactly, codes[j], is_finer, included, levels[k])
    are_three = np.count_nonzero(levels, axis=0) >= 3
    for k in range(len(factors) if are_three.any() else 0):
        [codes[-1]], [count] = numbered_levels([codes[-1] * counts[k].max() + codes[k]], included)
        levels[-1] = count * are_three
    return codes, levels


class Space(NamedTuple):
    """Where one trial's columns are made."""

    members: Floats
    """(patients,): 1 in the analysis, and else 0."""
    margins: Floats
    """The centred columns of each small factor and then of each term, whose products are in Z."""
    starts: Integers
    """Where each one's columns start among those."""
    shrunk: Floats
    blocks: Integers
    """For each column of Z, the first of its block."""
    variances: Floats
    """Those of the blocks, at their first columns."""

    @classmethod
    def for_columns(cls, plain: int, shrunk: int, n: int) -> "Space":
        margins = np.empty((plain, n)), np.zeros(plain + 1, int)
        return cls(
            np.empty(n),
            *margins,
            np.empty((shrunk, n)),
            *(np.empty(shrunk, kind) for kind in (int, float)),
        )


@helper
def _fill_margins(variables: Variables, r: int, space: Space) -> tuple[int, int]:
    """Give the number of small factors, and of those and the terms together."""
    members, margins, starts = space.members, space.margins, space.starts
    n, count, j = inner(members, members), 0, 0
    for k in range(len(variables.codes) - 1):
        levels = variables.levels[k, r]
        if levels > 0 and levels <= MOST_LEVELS:
            # Helmert's contrasts are the centred indicators, rotated so that one can be left out.
            for level in range(1, levels):
                codes, column = variables.codes[k, r], margins[j]
                step = 1 / math.sqrt(level * (level + 1))
                for i in range(len(codes)):
                    column[i] = step * ((codes[i] < level) - level * (codes[i] == level))
                mean = inner(column, members) / n
                for i in range(len(codes)):
                    column[i] = (column[i] - mean) * members[i]
                j += 1
            starts[count + 1], count = j, count + 1
    factors = count
    for k in range(len(variables.ranks) - 1):
        if variables.distinct[k, r]:
            for i in range(len(members)):
                margins[j, i] = (variables.ranks[k, r, i] - 0.5) * members[i]
            starts[count + 1], count, j = j + 1, count + 1, j + 1
    return factors, count


@helper
def _fill_plain(variables: Variables, r: int, space: Space, contrasts: int, basis: Floats) -> int:
    """An orthonormal basis of X. Give its rank."""
    members, k = space.members, 0
    rounding = _ROUNDING**2 * inner(members, members)
    for j in range(-1, contrasts + len(variables.numbers)):
        values = (
            members
            if j < 0
            else space.margins[j]
            if j < contrasts
            else variables.numbers[j - contrasts, r]
        )
        for i in range(len(members)):
            basis[k, i] = values[i] * members[i]
        if k:
            project_out(basis[0], basis[k])
        k += orthonormalize(basis, k, max(_COLLINEAR * inner(basis[k], basis[k]), rounding))
    return k


@helper
def _add_curves(ranks: Floats, space: Space, first: int) -> int:
    """cos(π j r) / j, from cos (j + 1)x = 2 cos x cos jx − cos (j − 1)x. Give the next column."""
    curves, members, cosine = space.shrunk[first:], space.members, space.shrunk[first]
    for i in range(len(ranks)):
        cosine[i] = sine(np.pi * (0.5 - ranks[i])) * members[i]
    for j in range(1, CURVES):
        curve, last, before = curves[j], curves[j - 1], members if j == 1 else curves[j - 2]
        of_last, of_before = 2 * j / (j + 1), max(j - 1, 1) / (j + 1)
        for i in range(len(ranks)):
            curve[i] = of_last * cosine[i] * last[i] - of_before * before[i]
    space.blocks[first : first + CURVES] = first
    return first + CURVES


@helper
def _add_products(one: int, other: int, space: Space, first: int) -> int:
    margins, starts, j = space.margins, space.starts, first
    for a in range(starts[one], starts[one + 1]):
        for b in range(starts[other], starts[other + 1]):
            x, y, column = margins[a], margins[b], space.shrunk[j]
            for i in range(len(x)):
                column[i] = x[i] * y[i]
            space.blocks[j], j = first, j + 1
    return j


@helper
def _add_indicators(codes: Codes, levels: int, space: Space, first: int) -> int:
    for level in range(levels):
        space.blocks[first + level], column = first, space.shrunk[first + level]
        for i in range(len(codes)):
            column[i] = space.members[i] if codes[i] == level else 0.0
    return first + levels


@helper
def _end_group(space: Space, first: int, stop: int) -> int:
    """Give each block that varies the same total variance, and the group a total of 1."""
    members, _, _, shrunk, blocks, variances = space
    n, varying = inner(members, members), 0
    variances[first:stop] = 0.0
    for j in range(first, stop):
        squares = inner(shrunk[j], shrunk[j]) / n
        variance = squares - (inner(shrunk[j], members) / n) ** 2
        if variance > _COLLINEAR * squares and variance > _ROUNDING**2:
            varying += variances[blocks[j]] == 0
            variances[blocks[j]] += variance
    for j in range(first, stop):
        variance = variances[blocks[j]]
        rescale(shrunk[j], 1 / math.sqrt(varying * variance) if variance else 0.0)
    return stop


@helper
def fill_columns(variables: Variables, r: int, space: Space, basis: Floats) -> tuple[int, int]:
    """Put trial r's X in `basis`, and its Z in `space.shrunk`. Give the columns of each."""
    included, codes, levels, _, ranks, distinct = variables
    for i in range(len(space.members)):
        space.members[i] = included[r, i]
    factors, margins = _fill_margins(variables, r, space)
    rank = _fill_plain(variables, r, space, space.starts[factors], basis)
    first = j = space.starts[0]  # For a literal 0, numba would compile each helper twice.
    for k in range(len(ranks) - 1):
        j = _add_curves(ranks[k, r], space, j) if distinct[k, r] > 2 else j
    first = _end_group(space, first, j)
    j = _add_curves(ranks[-1, r], space, j) if distinct[-1, r] else j
    first = _end_group(space, first, j)
    for terms_in_pair in range(3):
        for one in range(margins):
            for other in range(one + 1, margins):
                if (one >= factors) + (other >= factors) == terms_in_pair:
                    j = _add_products(one, other, space, j)
        first = _end_group(space, first, j)
    first = j = _end_group(space, first, _add_indicators(codes[-1, r], levels[-1, r], space, j))
    for k in range(len(codes) - 1):
        j = (
            _add_indicators(codes[k, r], levels[k, r], space, j)
            if levels[k, r] > MOST_LEVELS
            else j
        )
    return rank, _end_group(space, first, j)
