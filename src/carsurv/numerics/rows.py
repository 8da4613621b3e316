"""Counting, gathering and sorting within each row of a batch, quicker than numpy's general ways."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from carsurv.numerics.arrays import Codes, Flags, Floats, Integers
from carsurv.numerics.compiler import kernel

# In longer rows, a 32-bit key would keep too little of a value.
_LONGEST_FOR_NARROW_KEYS = 2000


@kernel
def _count(flags: Flags, counts: Integers) -> None:
    for r in range(len(flags)):
        count = np.int32(0)
        for i in range(flags.shape[1]):
            count = np.int32(count + flags[r, i])
        counts[r] = count


def count_in_rows(flags: Flags) -> Integers:
    """`np.count_nonzero(flags, axis=1)`."""
    _count(np.ascontiguousarray(flags), counts := np.empty(len(flags), int))
    return counts


@kernel
def _take(values: NDArray[Any], order: Integers, taken: NDArray[Any]) -> None:
    for r in range(len(order)):
        row = values[r % len(values)]
        for i in range(order.shape[1]):
            taken[r, i] = row[order[r, i]]


def take_in_rows(values: NDArray[Any], order: Integers) -> NDArray[Any]:
    """`np.take_along_axis(values, order, axis=1)`, with no check that the places exist."""
    taken = np.empty(order.shape, values.dtype)
    _take(np.ascontiguousarray(values), np.ascontiguousarray(order, np.uint32), taken)
    return taken


@kernel
def _make_keys(keys: Integers, last_bits: int, descending: bool) -> None:
    """From the bits of floats, which fall as a negative float rises."""
    sign_bit, flip = 8 * keys.itemsize - 1, -1 if descending else 0
    for r in range(len(keys)):
        for i in range(keys.shape[1]):
            rising = keys[r, i] ^ ((keys[r, i] >> sign_bit) & ~(-1 << sign_bit))
            keys[r, i] = (rising ^ flip) & ~last_bits | i


@kernel
def _finish_sort(values: Floats, sign: float, order: Codes, ordered: Floats, done: Flags) -> None:
    """Gather each row, and mend its order by insertion unless that takes many moves."""
    for r in range(len(values)):
        moves_left, last = 8 * values.shape[1], -np.inf
        for i in range(values.shape[1]):
            place = order[r, i]
            ordered[r, i] = value = values[r, place]
            if sign * value < last:
                j = i
                while j > 0 and sign * ordered[r, j - 1] > sign * value and moves_left > 0:
                    order[r, j], ordered[r, j] = order[r, j - 1], ordered[r, j - 1]
                    j, moves_left = j - 1, moves_left - 1
                order[r, j], ordered[r, j] = place, value
            else:
                last = sign * value
        done[r] = moves_left > 0


def _sort_by_keys(values: Floats, sign: float) -> tuple[Codes, Floats]:
    """Each value's last bits give way to its place, and numpy sorts those keys as integers.

    That leaves out of order only values that differ in just those bits.
    """
    n = values.shape[1]
    with np.errstate(over="ignore", under="ignore"):  # Adding 0 turns −0.0 into 0.0.
        copy = np.add(values, 0, dtype=np.float32 if n <= _LONGEST_FOR_NARROW_KEYS else float)
    keys, last_bits = copy.view(f"i{copy.itemsize}"), (1 << n.bit_length()) - 1
    _make_keys(keys, last_bits, sign < 0)
    keys.sort(axis=1)
    order, ordered = keys.astype(np.int32, copy=False).view(np.uint32), np.empty(values.shape)
    order &= np.uint32(last_bits)
    _finish_sort(values, sign, order, ordered, done := np.empty(len(values), np.bool_))
    for row in np.flatnonzero(~done):
        order[row] = np.argsort(sign * values[row], kind="stable")
        ordered[row] = values[row, order[row]]
    return order, ordered


@kernel
def _set_apart(values: Floats, sign: float, in_order: Codes, others: Codes, counts: Codes) -> None:
    """List the places whose values no later one precedes, and the others. Each ends its row."""
    n = values.shape[1]
    for r in range(len(values)):
        least, count = np.inf, 0
        for i in range(n - 1, -1, -1):
            in_order[r, np.uint64(i + count)] = others[r, np.uint64(n - 1 - count)] = i
            count += not sign * values[r, i] <= least
            least = min(least, sign * values[r, i])
        counts[r] = count


@kernel
def _merge(
    values: Floats, sign: float, others: Codes, counts: Codes, order: Codes, ordered: Floats
) -> None:
    """`order` ends with the places that were in order, and `others` has the rest, sorted."""
    n = np.uint64(values.shape[1])
    for r in range(len(values)):
        row, waiting, one = np.uint64(0), np.uint64(counts[r]), np.uint64(1)
        for other in others[r, others.shape[1] - counts[r] :]:
            limit = sign * values[r, other]
            while waiting < n:
                place = order[r, waiting]
                value = values[r, place]
                if sign * value > limit or (sign * value == limit and place > other):
                    break
                order[r, row], ordered[r, row] = place, value
                row, waiting = row + one, waiting + one
            order[r, row], ordered[r, row] = other, values[r, other]
            row += one
        for rest in range(row, n):
            ordered[r, rest] = values[r, order[r, rest]]


def sort_rows(values: NDArray[Any], descending: bool = False) -> tuple[Codes, Floats]:
    """The order of each row, with ties in their own order, and the sorted values.

    In a large trial most patients are censored at the cut, and so are in order as they arrived.
    Only the others are then sorted.
    """
    values, sign = np.ascontiguousarray(values, float), -1.0 if descending else 1.0
    if (n := values.shape[1]) <= _LONGEST_FOR_NARROW_KEYS:
        return _sort_by_keys(values, sign)
    order, others = np.empty((2, *values.shape), np.uint32)
    _set_apart(values, sign, order, others, counts := np.empty(len(values), np.uint32))
    if (most := max(int(counts.max()), 1)) > n / 2:
        return _sort_by_keys(values, sign)
    is_spare = np.arange(most, 0, -1) > counts[:, None]
    others = np.where(is_spare, np.uint32(0), others[:, -most:])
    within, _ = _sort_by_keys(
        np.where(is_spare, -sign * np.inf, take_in_rows(values, others)), sign
    )
    _merge(
        values, sign, take_in_rows(others, within), counts, order, ordered := np.empty_like(values)
    )
    return order, ordered
