"""Group sequential bounds, and the chance that correlated standard normals first cross them.

A chain, in which each Z depends on the earlier ones only through the last, takes the recursion of
Armitage, McPherson and Rowe (1969): the density of the trials that continue is carried from look
to look on a grid. Any other correlation is compared with the chain that has the same correlations
between neighbours, on fixed points whose errors mostly cancel. For a bound, that gives the ratio of
their chances of crossing, which is near 1. For a chance it gives their difference, by the method of
Genz (1992). No random numbers are used.
"""

import math
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.compiler import helper, kernel
from carsurv.numerics.elementary import density, larger, magnitude, tail
from carsurv.numerics.lanes import (
    WIDE,
    LaneArray,
    any_lane,
    filled,
    floats,
    new_lanes,
    square_root,
    sum_lanes,
    where,
)
from carsurv.numerics.streams import sobol_points

MOST_LOOKS = 10
_POINTS = 1024
# Gauss–Legendre nodes on (0, 1), for panels of this many standard deviations of a step.
_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(len(WIDE))) + np.c_[[1, 0]]) / 2
_PANEL = 4.0
# With one side, a trial this far below 0 has no chance worth counting of crossing later.
_HOPELESS = -5.0
# Two looks at the same data would need an endless grid. A lower correlation errs on the safe side.
MOST_CORRELATION = 0.9999
# It stands for a loading of 0, by which the limits could not be divided.
_NO_LOADING = 1e-100
# A standard normal has no chance worth counting beyond this.
_FAR = 8.0
# Far from a chain the chance is within 0.00002 on the fine points, and 0.001 on the coarse.
FINE_POINTS, COARSE_POINTS = 2**14, 2**8
_POINTS_AT_ONCE = 2**16


@cache
def _points() -> Floats:
    """(dimensions, points): a unit exponential, and then standard normals."""
    cube = sobol_points(MOST_LOOKS - 1, _POINTS)
    return np.ascontiguousarray([-np.log(cube[0]), *ndtri(cube[1:])])


@helper
def _spread_of(rho: float) -> float:
    return math.sqrt(1 - rho * rho)


@helper
def _solve(
    grid: LaneArray, mass: LaneArray, rho: float, sides: int, chance: float, low: float, high: float
) -> float:
    """The bound between `low` and `high` that the continuing trials cross next with `chance`.

    With two sides the grid is symmetric, so each side has half of the chance.
    """
    bound, spread = (low + high) / 2, _spread_of(rho)
    while high - low > 1e-8:
        beyond = at_bound = filled(mass, 0.0)
        for panel in range(len(grid)):
            x = (bound - rho * grid[panel]) * (1 / spread)
            beyond, at_bound = beyond + mass[panel] * tail(x), at_bound + mass[panel] * density(x)
        crossing, slope = sides * sum_lanes(beyond), sides * sum_lanes(at_bound) / spread
        low, high = (bound, high) if crossing > chance else (low, bound)
        step = math.log(crossing / chance) * crossing / slope  # Newton's, on the log scale.
        if abs(step) < 1e-5:
            return bound + step
        bound = bound + step if low < bound + step < high else (low + high) / 2
    return bound


@helper
def _carry(
    grid: LaneArray, mass: LaneArray, rho: float, low: float, high: float, finest: float
) -> tuple[LaneArray, LaneArray]:
    """The trials that are within the limits after a further step: a new grid, and their mass on it.

    An element of a grid is a panel, with a node in each lane. An empty grid has all trials at 0.
    """
    panels, spread = max(1, math.ceil((high - low) / (_PANEL * finest))), _spread_of(rho)
    width, new = (high - low) / panels, new_lanes(2, panels, WIDE)
    each_z, each_mass, each_new = floats(grid), floats(mass), floats(new)
    for panel in range(panels):
        for k in range(len(WIDE)):
            each_new[0, panel, k] = low + width * (panel + _NODES[k])
            each_new[1, panel, k] = width * _WEIGHTS[k] / spread
        z = new[0, panel]
        arriving = filled(mass, 0.0) if len(grid) else density(z)
        for i in range(len(grid)):
            for k in range(len(WIDE)):
                # The mass falls as a normal's does, so a z is reached mostly from near ρz.
                if rho == 0 or any_lane(magnitude(each_z[i, k] - rho * z) < 7 * spread):
                    arriving += each_mass[i, k] * density((z - rho * each_z[i, k]) * (1 / spread))
        new[1, panel] *= arriving
    return new[0], new[1]


@helper
def _factor(correlation: Floats, back: Integers) -> Floats:
    """L in Z = L y, for the looks in the order `back`, which starts with the latest.

    The first y is that look's Z. The second is the sum of what is left of the others, so that it
    moves them all. The rest follow as in Cholesky's factor.
    """
    size = len(back)
    rest, factor = np.empty((size, size)), np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            rest[i, j] = correlation[back[min(i, j)], back[max(i, j)]]
    for column in range(size):
        first = max(column - 1, 0)
        summed, variance = range(1, size) if column == 1 else range(first, first + 1), 0.0
        for j in summed:
            for i in range(size):
                factor[i, column] += rest[i, j]
            for i in summed:
                variance += rest[i, j]
        # An estimated correlation need not be positive definite.
        for i in range(size):
            loading = factor[i, column] / math.sqrt(max(variance, 1 - MOST_CORRELATION**2))
            factor[i, column] = min(max(loading, -1.0), 1.0)
        for i in range(size):
            for j in range(size):
                rest[i, j] -= factor[i, column] * factor[j, column]
    return factor


@helper
def _is_first(
    correlation: Floats, looks: Integers, bounds: Floats, sides: int, points: LaneArray
) -> float:
    """In proportion to P(no earlier look crosses | the last of `looks` crosses upwards).

    Of the y of `_factor`, the first is beyond its bound, the second is integrated exactly, and the
    others are taken at the points, whose last two rows have the first y and its inverse.
    """
    size, back = len(looks), looks[::-1]
    factor, limits = _factor(correlation, back), np.empty((size, 2))
    # Each look's limits and its mean, in units of the second y.
    for i in range(1, size):
        loading, bound = factor[i, 1], bounds[back[i]]
        loading = math.copysign(max(abs(loading), _NO_LOADING), loading)
        one, other = bound / loading, (-bound if sides == 2 else -np.inf) / loading
        limits[i, 0], limits[i, 1] = min(one, other), max(one, other)
        for m in range(size):
            factor[i, m] /= loading
    total = filled(points, 0.0)
    for point in range(points.shape[1]):
        last = points[-2, point]
        low, high = filled(points, -np.inf), filled(points, np.inf)
        for i in range(1, size):
            mean = factor[i, 0] * last
            for m in range(2, min(i + 2, size)):
                mean += factor[i, m] * points[m - 1, point]
            low, high = larger(low, limits[i, 0] - mean), -larger(-high, mean - limits[i, 1])
        within = tail(-high) - tail(-low) if any_lane(low > -8.0) else tail(-high)
        total += where(low < high, within * points[-1, point], 0.0)
    return sum_lanes(total)


@helper
def _fill_trial(
    correlation: Floats,
    chances: Floats,
    brackets: Floats,
    sides: int,
    points: LaneArray,
    bounds: Floats,
) -> None:
    looks, chain = np.flatnonzero(chances > 0), np.ones(correlation.shape)
    grid = mass = new_lanes(1, 0, WIDE)[0]
    rho, is_chain = 0.0, True
    for position in range(len(looks)):
        k, so_far = looks[position], looks[: position + 1]
        low, high = brackets[0, k], brackets[1, k]
        if position == 0:
            bounds[k] = high
            continue
        last, before = looks[position - 1], rho
        rho = min(max(correlation[k, last], -MOST_CORRELATION), MOST_CORRELATION)
        for j in looks[:position]:
            chain[k, j] = chain[last, j] * rho
            is_chain &= abs(correlation[k, j] - correlation[last, j] * correlation[k, last]) < 1e-9
        finest = min(_spread_of(before), _spread_of(rho))
        lowest = -bounds[last] if sides == 2 else _HOPELESS
        grid, mass = _carry(grid, mass, before, lowest, bounds[last], finest)
        bounds[k] = _solve(grid, mass, rho, sides, chances[k], low, high)
        for _ in range(0 if is_chain else 10):  # The ratio changes a little with the bound.
            for point in range(points.shape[1]):
                points[-2, point] = square_root(bounds[k] * bounds[k] + 2.0 * points[0, point])
                points[-1, point] = 1.0 / points[-2, point]
            by_chain = _is_first(chain, so_far, bounds, sides, points)
            ratio = _is_first(correlation, so_far, bounds, sides, points) / by_chain
            if ratio == np.inf:  # The correlations contradict each other, so take the safe limit.
                bounds[k] = high
                break
            guess, chance = bounds[k], chances[k] / ratio if ratio > 0 else chances[k]
            bounds[k] = _solve(grid, mass, rho, sides, chance, low - 1, high + 1)
            bounds[k] = min(max(bounds[k], low), high)
            if abs(bounds[k] - guess) < 0.003:
                break


@kernel
def _fill(
    correlation: Floats,
    chances: Floats,
    brackets: Floats,
    sides: int,
    points: Floats,
    bounds: Floats,
) -> None:
    in_lanes = new_lanes(len(points) + 2, _POINTS // len(WIDE), WIDE)
    lane_values = floats(in_lanes)
    for dimension in range(len(points)):
        for i in range(_POINTS):
            lane_values[dimension, i // len(WIDE), i % len(WIDE)] = points[dimension, i]
    for r in range(len(bounds)):
        _fill_trial(correlation[r], chances[r], brackets[r], sides, in_lanes, bounds[r])


def crossing_bounds(correlation: Floats, chances: Floats, sides: int) -> Floats:
    """The b with P(Z_k ≥ b_k, and no earlier crossing) = chances_k; of |Z| if there are two sides.

    `chances` and the bounds are (trials, looks), and `correlation` is (trials, looks, looks). A
    look with no chance has an infinite bound, and its correlations are not read. No bound depends
    on a later look.
    """
    # A bound lies between that of all the chances so far and that of its own alone.
    brackets = -ndtri(np.stack([chances.cumsum(axis=1), chances], axis=1) / sides)
    bounds, chances = np.full(chances.shape, np.inf), np.where(chances > 1e-250, chances, 0.0)
    _fill(np.ascontiguousarray(correlation), chances, brackets, sides, _points(), bounds)
    return bounds


@kernel
def _fill_later_exits(steps: Floats, low: Floats, high: Floats, exits: Floats) -> None:
    """From each trial's second look on. `steps` has a look's correlation with the one before."""
    for r in range(len(exits)):
        grid = mass = new_lanes(1, 0, WIDE)[0]
        last, before = -1, 0.0
        for k in range(high.shape[1]):
            if high[r, k] == np.inf:
                continue
            if last >= 0:
                rho, top = steps[r, k], min(high[r, last], _FAR)
                bottom = min(max(low[r, last], min(top, 0.0) - _FAR), top)
                finest = min(_spread_of(before), _spread_of(rho))
                grid, mass = _carry(grid, mass, before, bottom, top, finest)
                beyond, before = filled(mass, 0.0), rho
                for panel in range(len(grid)):
                    distance = (high[r, k] - rho * grid[panel]) * (1 / _spread_of(rho))
                    beyond = beyond + mass[panel] * tail(distance)
                exits[r] += sum_lanes(beyond)
            last = k


def _as_chain(correlation: Floats, is_used: Flags) -> tuple[Floats, Floats]:
    """Each used look's correlation with the one before, and the matrix that those imply."""
    trials, looks = is_used.shape
    rows, last = np.arange(trials), np.zeros(trials, int)
    steps, chain = np.zeros(is_used.shape), np.tile(np.eye(looks), (trials, 1, 1))
    for k in range(1, looks):
        has_step = is_used[:, k] & is_used[rows, last]
        steps[has_step, k] = correlation[rows, k, last][has_step]
        steps[:, k] = steps[:, k].clip(-MOST_CORRELATION, MOST_CORRELATION)
        chain[:, k, :k] = steps[:, k, None] * chain[rows, last, :k]
        last[is_used[:, k]] = k
    return steps, chain


@cache
def _cube(count: int) -> Floats:
    return sobol_points(MOST_LOOKS + 1, count)


def _on_points(correlation: Floats, low: Floats, high: Floats, points: int) -> Floats:
    """Each look is drawn within its limits, given those before it."""
    trials, looks = high.shape
    factor, drawn = np.zeros(correlation.shape), np.zeros((trials, looks, points))
    going, exits = np.ones((trials, points)), np.zeros(trials)
    for k in range(looks):
        for j in range(k):
            shared = (factor[:, k, :j] * factor[:, j, :j]).sum(axis=1)
            factor[:, k, j] = (correlation[:, k, j] - shared) / factor[:, j, j]
        # An estimated correlation need not be positive definite.
        left = 1 - np.square(factor[:, k, :k]).sum(axis=1)
        factor[:, k, k] = np.sqrt(np.maximum(left, 1 - MOST_CORRELATION**2))
        mean = np.einsum("rj,rjp->rp", factor[:, k, :k], drawn[:, :k]) if k else 0
        below, within = (
            ndtr((limit[:, k, None] - mean) / factor[:, k, k, None]) for limit in (low, high)
        )
        exits += (going * (1 - within)).mean(axis=1)
        if k < looks - 1:
            drawn[:, k] = ndtri(below + _cube(points)[k] * (within - below)).clip(-_FAR, _FAR)
            going = going * (within - below)
    return exits


def chance_of_crossing(
    correlation: Floats, low: Floats, high: Floats, points: int = FINE_POINTS
) -> Floats:
    """(trials,), from limits of shape (trials, looks). An infinite `high` passes a look over.

    `correlation` is (trials, looks, looks), and is read below its diagonal.
    """
    is_used = high < np.inf
    low = np.where(is_used, low, -np.inf)
    steps, chain = _as_chain(correlation, is_used)
    exits = ndtr(-high[np.arange(len(high)), is_used.argmax(axis=1)])
    if (is_used.sum(axis=1) > 1).any():
        _fill_later_exits(steps, low, np.ascontiguousarray(high), exits)
    both = np.tril(is_used[:, :, None] & is_used[:, None, :], -1)
    own = np.where(both, correlation.clip(-MOST_CORRELATION, MOST_CORRELATION), chain)
    others = np.flatnonzero(np.abs(own - chain).max(axis=(1, 2)) > 1e-9)
    at_once = _POINTS_AT_ONCE // points
    for first in range(0, len(others), at_once):
        rows = others[first : first + at_once]
        exact, chained = (
            _on_points(matrix[rows], low[rows], high[rows], points) for matrix in (own, chain)
        )
        exits[rows] += exact - chained
    return exits.clip(0, 1)
