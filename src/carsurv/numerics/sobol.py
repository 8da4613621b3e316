"""Sobol's evenly spread points, with the direction numbers of Joe and Kuo (2008).

They are those of scipy.stats.qmc, which takes longer to load than most integrals take.
"""

import numpy as np

from carsurv.numerics.arrays import Floats

# For each dimension after the first: its polynomial's coefficients as bits, and its first numbers.
_STARTS = {
    3: [1],
    7: [1, 3],
    11: [1, 3, 1],
    13: [1, 1, 1],
    19: [1, 1, 3, 3],
    25: [1, 3, 5, 13],
    37: [1, 1, 5, 5, 17],
    41: [1, 1, 5, 5, 5],
    47: [1, 1, 7, 11, 19],
    55: [1, 1, 5, 1, 1],
}


def _direction_numbers(polynomial: int, bits: int) -> list[int]:
    numbers, degree = [*_STARTS[polynomial]], len(_STARTS[polynomial])
    while len(numbers) < bits:
        new = numbers[-degree]
        for back in range(1, degree + 1):
            new ^= (polynomial >> (degree - back) & 1) * numbers[-back] << back
        numbers.append(new)
    return numbers[:bits]


def sobol_points(dimensions: int, count: int) -> Floats:
    """(dimensions, count), each in the middle of its cell. The count is a power of two."""
    bits = count.bit_length() - 1
    numbers = np.array([[1] * bits, *(_direction_numbers(each, bits) for each in _STARTS)])
    cells = np.zeros((dimensions, 1), np.int64)
    for bit in range(bits):
        step = numbers[:dimensions, [bit]] << (bits - 1 - bit)
        cells = np.hstack([cells, cells[:, ::-1] ^ step])
    return (cells + 0.5) / count
