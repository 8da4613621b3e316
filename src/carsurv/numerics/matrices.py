"""Linear algebra for kernels, on matrices whose vectors are their rows.

A trial's matrices are small. A call to BLAS or LAPACK for each would cost more than the work, and
a call for a whole batch would read them from memory again at every step.
"""

import math

from carsurv.numerics.arrays import Floats
from carsurv.numerics.compiler import helper, in_any_order, inline

# So much of each vector stays in the cache while it meets all the others.
_AT_ONCE = 1024


@in_any_order
def inner(x: Floats, y: Floats) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@inline
def rescale(x: Floats, factor: float) -> None:
    for i in range(len(x)):
        x[i] *= factor


@inline
def project_out(direction: Floats, rest: Floats) -> None:
    """With a direction of length √2, this is a reflection."""
    share = inner(direction, rest)
    for i in range(len(rest)):
        rest[i] -= share * direction[i]


@helper
def orthonormalize(basis: Floats, j: int, least: float) -> bool:
    """Row j against those before it. It becomes 0 unless its sum of squares stays above `least`."""
    for earlier in range(j):
        project_out(basis[earlier], basis[j])
    left = inner(basis[j], basis[j])
    rescale(basis[j], 1 / math.sqrt(left) if left > least else 0.0)
    return left > least


@inline
def _three(rows: Floats, first: int, start: int) -> tuple[Floats, Floats, Floats]:
    last, stop = len(rows) - 1, start + _AT_ONCE
    second, third = min(first + 1, last), min(first + 2, last)
    return rows[first, start:stop], rows[second, start:stop], rows[third, start:stop]


@in_any_order
def fill_products(a: Floats, b: Floats, is_symmetric: bool, sums: Floats) -> None:
    """a b′, or its lower triangle. `sums` needs two spare rows and columns."""
    sums[:] = 0.0
    for start in range(0, a.shape[1], _AT_ONCE):
        for j in range(0, len(a), 3):
            x0, x1, x2 = _three(a, j, start)
            if j == len(a) - 1:
                for k in range(len(b)):
                    sums[j, k] += inner(x0, b[k, start : start + _AT_ONCE])
                break
            for k in range(0, j + 1 if is_symmetric else len(b), 3):
                y0, y1, y2 = _three(b, k, start)
                s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
                for i in range(len(x0)):
                    s00, s01, s02 = s00 + x0[i] * y0[i], s01 + x0[i] * y1[i], s02 + x0[i] * y2[i]
                    s10, s11, s12 = s10 + x1[i] * y0[i], s11 + x1[i] * y1[i], s12 + x1[i] * y2[i]
                    s20, s21, s22 = s20 + x2[i] * y0[i], s21 + x2[i] * y1[i], s22 + x2[i] * y2[i]
                for place, value in enumerate((s00, s01, s02, s10, s11, s12, s20, s21, s22)):
                    sums[j + place // 3, k + place % 3] += value


@helper
def subtract_products(shares: Floats, rows: Floats, rest: Floats) -> None:
    """rest −= shares @ rows. `shares` ends in two spare columns of zeros."""
    for start in range(0, rows.shape[1], _AT_ONCE):
        for j in range(len(rest)):
            y = rest[j, start : start + _AT_ONCE]
            for k in range(0, len(rows), 3):
                x0, x1, x2 = _three(rows, k, start)
                a0, a1, a2 = shares[j, k], shares[j, k + 1], shares[j, k + 2]
                for i in range(len(y)):
                    y[i] -= a0 * x0[i] + a1 * x1[i] + a2 * x2[i]


@helper
def triangulate(rows: Floats, triangle: Floats) -> None:
    """A square R with R′R = A′A, by Givens's rotations of the `rows` of A, which are lost."""
    triangle[:] = 0.0
    for j in range(len(rows)):
        for k in range(len(triangle)):
            x, y = triangle[k, k:], rows[j, k:]
            length = math.hypot(x[0], y[0])
            if length > 0:
                cosine, sine = x[0] / length, y[0] / length
                for i in range(len(x)):
                    x[i], y[i] = cosine * x[i] + sine * y[i], cosine * y[i] - sine * x[i]


@helper
def tridiagonalize(matrix: Floats, size: int, beside: Floats, work: Floats) -> None:
    """Householder's reduction of a symmetric matrix's first `size` rows and columns.

    The diagonal stays in place, and `beside[j]` joins rows j − 1 and j. After its diagonal, row j
    is left with the direction of the jth reflection.
    """
    beside[0] = 0.0
    for j in range(size - 1):
        v, w = matrix[j, j + 1 : size], work[: size - j - 1]
        beside[j + 1] = length = -math.copysign(math.sqrt(inner(v, v)), v[0])
        v[0] -= length
        rescale(v, 1 / math.sqrt(-length * v[0]) if abs(length) > 1e-100 else 0.0)
        for k in range(len(v)):
            w[k] = inner(matrix[j + 1 + k, j + 1 : size], v)
        half = inner(v, w) / 2
        for k in range(len(v)):
            w[k] -= half * v[k]
        for k in range(len(v)):
            row, vk, wk = matrix[j + 1 + k, j + 1 : size], v[k], w[k]
            for i in range(len(v)):
                row[i] -= vk * w[i] + wk * v[i]
