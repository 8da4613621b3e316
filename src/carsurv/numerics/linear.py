"""Small symmetric linear systems that may be singular, on floats or on lanes."""

from carsurv.numerics.compiler import helper
from carsurv.numerics.elementary import larger
from carsurv.numerics.lane_arrays import LaneArray
from carsurv.numerics.lanes import Lanes, where

# A column that keeps less than this share of its variance, given those before it, is collinear.
COLLINEAR = 1e-11
_NOTHING_TO_GAIN = 1e-8


@helper
def solve(matrix: LaneArray, right: LaneArray, floor: Lanes, solution: LaneArray) -> None:
    """Solve `matrix @ solution = right` by LDLᵀ, reading the lower triangle.

    A pivot under `floor`, or that of a collinear column, counts as zero, and its unknown is set
    to 0. If that would leave its equation unmet, the pivot is raised to the threshold instead.
    The pivots are left on the diagonal: the last is 1 / inverse(matrix)[-1, -1].
    """
    size = len(right)
    for j in range(size):
        pivot, remainder = matrix[j, j], right[j]
        threshold = larger(pivot * COLLINEAR, floor)
        for k in range(j):
            pivot -= matrix[j, k] * matrix[k, j]
            remainder -= matrix[j, k] * solution[k]
        usable = (pivot > threshold) | (remainder * remainder > threshold * _NOTHING_TO_GAIN)
        matrix[j, j] = where(usable, larger(pivot, threshold), 0.0)
        solution[j] = remainder
        inverse = where(usable, 1.0 / matrix[j, j], 0.0)
        for i in range(j + 1, size):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[k, j]
            matrix[j, i] = entry  # The upper triangle holds D Lᵀ, the lower L.
            matrix[i, j] = entry * inverse
    for j in range(size - 1, -1, -1):
        value = where(matrix[j, j] > 0.0, solution[j] / matrix[j, j], 0.0)
        for i in range(j + 1, size):
            value -= matrix[i, j] * solution[i]
        solution[j] = value
