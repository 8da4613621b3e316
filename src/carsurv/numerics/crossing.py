"""The chance that correlated standard normals first leave their limits at the top.

A chain takes the recursion that the bounds take. Any other correlation adds its difference from
the chain with the same neighbours, which is found on fixed points by the method of Genz (1992).
"""

from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from carsurv.numerics.arrays import Flags, Floats
from carsurv.numerics.boundaries import MOST_CORRELATION, MOST_LOOKS, carry, spread_of
from carsurv.numerics.compiler import kernel
from carsurv.numerics.lane_arrays import WIDE, filled, new_lanes
from carsurv.numerics.lanes import sum_lanes
from carsurv.numerics.normal_tail import tail
from carsurv.numerics.streams import sobol_points

# A standard normal has no chance worth counting beyond this.
_FAR = 8.0
# Far from a chain the chance is within 0.00002 on the fine points, and 0.001 on the coarse.
FINE_POINTS, COARSE_POINTS = 2**14, 2**8
_POINTS_AT_ONCE = 2**16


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
                finest = min(spread_of(before), spread_of(rho))
                grid, mass = carry(grid, mass, before, bottom, top, finest)
                beyond, before = filled(mass, 0.0), rho
                for panel in range(len(grid)):
                    distance = (high[r, k] - rho * grid[panel]) * (1 / spread_of(rho))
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
def _points(count: int) -> Floats:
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
            ndtr((each[:, k, None] - mean) / factor[:, k, k, None]) for each in (low, high)
        )
        exits += (going * (1 - within)).mean(axis=1)
        if k < looks - 1:
            drawn[:, k] = ndtri(below + _points(points)[k] * (within - below)).clip(-_FAR, _FAR)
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
            _on_points(each[rows], low[rows], high[rows], points) for each in (own, chain)
        )
        exits[rows] += exact - chained
    return exits.clip(0, 1)
