"""Ridge regression at several penalties at once, in each trial of a batch.

With S = Z′Z and a variance ratio g, the coefficients for an outcome y are g (I + g S)⁻¹ Z′y.
Reflections make S tridiagonal once, in a tenth of the time that its eigenvectors would take. Then
I + g S = L D L′ has one multiplier in each row of L, so that a further g costs almost nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsytrd

from carsurv.numerics.arrays import Floats
from carsurv.numerics.compiler import kernel
from carsurv.numerics.rows import project_out


class Ridge(NamedTuple):
    """A batch of one serves any number of outcomes."""

    reflectors: Floats
    """(trials, columns, columns): each row v stands for I − v v′."""
    multipliers: Floats
    """(trials, columns + 1, ratios): L's entry beside the diagonal, with 0 at either end."""
    gains: Floats
    """(trials, columns, ratios): g / D."""
    log_determinants: Floats
    """(trials, ratios): of I + g S."""
    traces: Floats
    """(trials, ratios): of g S (I + g S)⁻¹, which are the fits' degrees of freedom."""

    @classmethod
    def of(cls, squares: Floats, ratios: Floats) -> "Ridge":
        """`squares` is S, (trials, columns, columns)."""
        trials, p, _ = squares.shape
        reflectors, (diagonal, beside, scales) = np.empty(squares.shape), np.zeros((3, trials, p))
        for r in range(trials if p else 0):
            packed, diagonal[r], beside[r, 1:], scales[r, :-1], _ = dsytrd(squares[r], 1, 32 * p)
            reflectors[r] = packed.T
        reflectors = (np.triu(reflectors, 2) + np.eye(p, k=1)) * np.sqrt(scales)[:, :, None]
        multipliers, gains = (np.zeros((trials, rows, len(ratios))) for rows in (p + 1, p))
        ridge = cls(reflectors, multipliers, gains, *np.zeros((2, trials, len(ratios))))
        _factorize(diagonal, beside, ratios, np.empty(p), ridge)
        return ridge

    def solve(self, products: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """From Z′y: each ratio's explained sum of squares, and the weighted mean coefficients."""
        explained, coefficients = np.zeros(weights.shape), products.copy()
        _solve(self, weights, np.zeros(self.multipliers.shape[1:]), explained, coefficients)
        return explained, coefficients


@kernel
def _factorize(
    diagonal: Floats, beside: Floats, ratios: Floats, pivots: Floats, ridge: Ridge
) -> None:
    _, multipliers, gains, log_determinants, traces = ridge
    for r in range(len(diagonal)):
        for k in range(len(ratios)):
            g, pivot, determinant, of_inverse = ratios[k], 1.0, 1.0, 0.0
            for j in range(len(pivots)):
                multipliers[r, j, k] = multiplier = g * beside[r, j] / pivot
                pivots[j] = pivot = 1 + g * (diagonal[r, j] - multiplier * beside[r, j])
                gains[r, j, k], determinant = g / pivot, determinant * pivot
                if determinant > 1e200 or j == len(pivots) - 1:  # Logarithms are slow.
                    log_determinants[r, k] += np.log(determinant)
                    determinant = 1.0
            for j in range(len(pivots) - 1, -1, -1):
                of_inverse = 1 / pivots[j] + multipliers[r, j + 1, k] ** 2 * of_inverse
                traces[r, k] += 1 - of_inverse


@kernel
def _solve(ridge: Ridge, weights: Floats, work: Floats, explained: Floats, vectors: Floats) -> None:
    """`vectors` comes with Z′y, and is left with the coefficients."""
    p, ratios = vectors.shape[1], weights.shape[1]
    for r in range(len(vectors)):
        own, vector = r % len(ridge.gains), vectors[r]
        multipliers, gains = ridge.multipliers[own], ridge.gains[own]
        for j in range(p):
            project_out(ridge.reflectors[own, j], vector)
        for j in range(p):
            for k in range(ratios):
                work[j, k] = vector[j] - multipliers[j, k] * work[j - 1, k]
                explained[r, k] += gains[j, k] * work[j, k] * work[j, k]
        for j in range(p - 1, -1, -1):
            mean = 0.0
            for k in range(ratios):
                work[j, k] = gains[j, k] * work[j, k] - multipliers[j + 1, k] * work[j + 1, k]
                mean += weights[r, k] * work[j, k]
            vector[j] = mean
        for j in range(p - 1, -1, -1):
            project_out(ridge.reflectors[own, j], vector)
        work[:] = 0.0
