"""A stable argsort of each row, several times quicker than numpy's."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from carsurv.numerics.arrays import Floats, Integers


def take_in_rows(values: NDArray[Any], order: Integers) -> NDArray[Any]:
    """`np.take_along_axis(values, order, axis=1)`, without its slow general indexing."""
    return values.take(order + values.shape[1] * np.arange(len(values))[:, None])


def sort_rows(values: NDArray[Any], descending: bool = False) -> tuple[Integers, Floats]:
    """The order of each row, with ties in their own order, and the sorted values.

    Positive floats rise with their bits. So each one's last bits give way to its place, and the
    keys are sorted as plain integers, which numpy does with vector instructions.
    """
    values, n = np.ascontiguousarray(values, float), values.shape[1]
    last_bits = (1 << n.bit_length()) - 1
    keys = values.view(np.int64) | last_bits
    keys ^= ~np.arange(n) if descending else last_bits - np.arange(n)
    keys.sort(axis=1)
    order = np.bitwise_and(keys, last_bits, out=keys)
    ordered = take_in_rows(values, order)
    # That misplaces negative values, and any that differ only in their last bits.
    is_misplaced = np.less if descending else np.greater
    for row in np.flatnonzero(is_misplaced(ordered[:, :-1], ordered[:, 1:]).any(axis=1)):
        order[row] = np.argsort(-values[row] if descending else values[row], kind="stable")
        ordered[row] = values[row, order[row]]
    return order, ordered
