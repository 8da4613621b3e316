"""Counting, gathering and sorting within each row of a batch, quicker than numpy's general ways."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from carsurv.numerics.arrays import Codes, Flags, Floats, Integers
from carsurv.numerics.compiler import kernel

# In longer rows, a 32-bit key would keep too little of a value.
_LONGEST_FOR_NARROW_KEYS = 2000


def count_in_rows(flags: Flags) -> Integers:
    """`np.count_nonzero(flags, axis=1)`."""
    return np.bitwise_count(np.packbits(flags, axis=1)).sum(axis=1, dtype=np.int64)


def take_in_rows(values: NDArray[Any], order: Integers) -> NDArray[Any]:
    """`np.take_along_axis(values, order, axis=1)`."""
    return values.take(order + values.shape[1] * np.arange(len(values))[:, None])


@kernel
def _finish_sort(values: Floats, sign: float, order: Codes, ordered: Floats, done: Flags) -> None:
    """Gather each row, and mend its order by insertion unless that takes many moves."""
    for r in range(len(values)):
        moves_left = 8 * values.shape[1]
        for i in range(values.shape[1]):
            place, value, j = order[r, i], values[r, order[r, i]], i
            while j > 0 and sign * ordered[r, j - 1] > sign * value and moves_left > 0:
                order[r, j], ordered[r, j] = order[r, j - 1], ordered[r, j - 1]
                j, moves_left = j - 1, moves_left - 1
            order[r, j], ordered[r, j] = place, value
        done[r] = moves_left > 0


def sort_rows(values: NDArray[Any], descending: bool = False) -> tuple[Codes, Floats]:
    """The order of each row, with ties in their own order, and the sorted values.

    Positive floats rise with their bits. So each one's last bits give way to its place, and the
    keys are sorted as plain integers, which numpy does with vector instructions. That leaves out of
    order only negative values, and any that differ in just those bits.
    """
    values, n = np.ascontiguousarray(values, float), values.shape[1]
    if n > _LONGEST_FOR_NARROW_KEYS:
        keys: Integers = values.copy().view(np.int64)
    else:
        with np.errstate(over="ignore", under="ignore"):
            keys = values.astype(np.float32).view(np.int32)
    places, last_bits = np.arange(n, dtype=keys.dtype), (1 << n.bit_length()) - 1
    keys |= last_bits
    keys ^= ~places if descending else last_bits - places
    keys.sort(axis=1)
    keys &= last_bits
    order, ordered = keys.astype(np.int32, copy=False).view(np.uint32), np.empty(values.shape)
    sign, done = -1.0 if descending else 1.0, np.empty(len(values), np.bool_)
    _finish_sort(values, sign, order, ordered, done)
    for row in np.flatnonzero(~done):
        order[row] = np.argsort(sign * values[row], kind="stable")
        ordered[row] = values[row, order[row]]
    return order, ordered
