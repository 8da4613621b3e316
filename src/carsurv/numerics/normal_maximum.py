"""The chance that the largest of some correlated standard normals exceeds a bound.

The event is split by which Z_k is the largest. Given Z_k = t, another is Z_j = ρ_j t + b_j'y, with
y standard normal in d dimensions, one fewer than the correlation's rank. Along a direction u of y,
no Z_j overtakes Z_k until |y| = t m(u), where m(u) = min_j (1 − ρ_j) / b_j'u over positive b_j'u.
The integrals over t and |y| have a closed form when d is even, which leaves a mean over fixed
directions. So no random numbers are used, a singular correlation is only quicker, and a tiny
probability has as many correct digits as a large one.
"""

import math
from functools import cache

import numpy as np

from carsurv.numerics.arrays import Floats
from carsurv.numerics.compiler import helper, kernel
from carsurv.numerics.streams import sobol_points

# Each direction also stands for its opposite.
_ON_CIRCLE, _ON_SPHERE = 256, 4096
# Two variables whose correlation is this near 1 are one, and a pivot this small is 0.
_SAME, _NOTHING_LEFT = 1e-8, 1e-11


@cache
def _directions(dimensions: int) -> Floats:
    """Evenly spread unit vectors, (directions, dimensions), for an even number of dimensions.

    On a sphere, each pair of coordinates has a uniform angle, and the pairs' squared lengths are
    uniform on the simplex.
    """
    if dimensions == 2:
        cube = (np.arange(_ON_CIRCLE)[:, None] + 0.5) / _ON_CIRCLE
    else:
        cube = sobol_points(dimensions - 1, _ON_SPHERE).T
    pairs, rest, columns = dimensions // 2, np.ones(len(cube)), []
    for pair in range(pairs):
        later = pairs - pair - 1
        left = rest * cube[:, 2 * pair + 1] ** (1 / later) if later else 0 * rest
        angle = cube[:, 2 * pair] * (2 * np.pi if pair else np.pi)
        columns += [np.sqrt(rest - left) * np.cos(angle), np.sqrt(rest - left) * np.sin(angle)]
        rest = left
    return np.column_stack(columns)


@kernel
def _factor(correlation: Floats, columns: int) -> Floats:
    """For each trial and k, the Cholesky factor that pivots first on k and then on the largest.

    The shape is (trials, k, variables, columns). Row j is ρ_j followed by b_j.
    """
    trials, size, _ = correlation.shape
    factors, rest = np.zeros((trials, size, size, columns)), np.empty((size, size))
    for r in range(trials):
        for k in range(size):
            for i in range(size):
                for j in range(size):
                    rest[i, j] = correlation[r, i, j]
            pivot, factor = k, factors[r, k]
            for column in range(size):
                if rest[pivot, pivot] < _NOTHING_LEFT:
                    break
                for i in range(size):
                    factor[i, column] = rest[i, pivot] / math.sqrt(rest[pivot, pivot])
                for i in range(size):
                    for j in range(size):
                        rest[i, j] -= factor[i, column] * factor[j, column]
                for i in range(size):
                    if rest[i, i] > rest[pivot, pivot]:
                        pivot = i
    return factors


@helper
def _outside(bound: float, inverse: float, dimensions: int) -> float:
    """P(T > bound, |y| > T / inverse), for a standard normal T and a bound of 0 or more."""
    if inverse < 1e-100:
        return 0.0
    scale = math.sqrt(1 + inverse**-2)
    x, ratio = bound * scale, 0.5 / (1 + inverse**2)
    moment = total = math.erfc(x / math.sqrt(2)) / 2  # ∫ t^2i φ(t) from x, for i = 0, 1, ...
    if dimensions > 2:
        edge, weight = x * math.exp(-x * x / 2) / math.sqrt(2 * math.pi), 1.0
        for i in range(1, dimensions // 2):
            moment, weight = edge + (2 * i - 1) * moment, weight * ratio / i
            total, edge = total + weight * moment, edge * x * x
    return total / scale


@helper
def _part(factor: Floats, k: int, bound: float, both_sides: bool, directions: Floats) -> float:
    """P(Z_k is the largest, and further from 0 than the bound, on the bound's side)."""
    count, dimensions = directions.shape
    for j in range(k):
        if (abs(factor[j, 0]) if both_sides else factor[j, 0]) > 1 - _SAME:
            return 0.0
    total = 0.0
    for u in range(count):
        # The least and the greatest of b_j'u / (1 − ρ_j): 1 / m(u), and −1 / m(−u).
        least, greatest = np.inf, -np.inf
        for j in range(len(factor)):
            rho, along = factor[j, 0], 0.0
            if (abs(rho) if both_sides else rho) > 1 - _SAME:
                continue
            for axis in range(dimensions):
                along += factor[j, 1 + axis] * directions[u, axis]
            rate = along / (1 - rho)
            least, greatest = min(least, rate), max(greatest, rate)
            if both_sides:
                rate = -along / (1 + rho)
                least, greatest = min(least, rate), max(greatest, rate)
        if bound >= 0:
            total += _outside(bound, greatest, dimensions) + _outside(bound, -least, dimensions)
        else:  # Below 0 the others start above Z_k, and all must have fallen under it.
            total += _outside(-bound, least, dimensions) + _outside(-bound, -greatest, dimensions)
    if bound >= 0:
        return math.erfc(bound / math.sqrt(2)) / 2 - total / (2 * count)
    return total / (2 * count)


@kernel
def _exceed(factors: Floats, bounds: Floats, both_sides: bool, directions: Floats) -> Floats:
    chances = np.empty(len(bounds))
    for r, bound in enumerate(bounds):
        total = 0.0
        for k in range(factors.shape[1]):
            total += _part(factors[r, k], k, bound, both_sides, directions)
        chances[r] = 2 * total if both_sides else (total if bound >= 0 else 1 - total)
    return chances


def maximum_exceeds(correlation: Floats, bounds: Floats, both_sides: bool) -> Floats:
    """P(max Z > bound), or with `both_sides` P(max |Z| > bound), for each trial.

    `correlation` is (trials, variables, variables) and positive semi-definite.
    """
    factors = _factor(np.ascontiguousarray(correlation), correlation.shape[1] + 2)
    ranks = np.count_nonzero(factors.any(axis=(1, 2)), axis=1)
    dimensions, chances = np.maximum(2, ranks - ranks % 2), np.empty(len(bounds))
    for count in np.unique(dimensions).tolist():
        alike = dimensions == count
        chances[alike] = _exceed(factors[alike], bounds[alike], both_sides, _directions(count))
    return np.clip(chances, 0, 1)
