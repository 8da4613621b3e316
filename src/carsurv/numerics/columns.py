"""Reading and writing `COLUMNS` neighbouring columns of an integer table at once, as lanes.

A column is one sequence of patients. The row may be the same for all lanes, or each lane's own.
A flat table stands for one whose columns are all the same.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from carsurv.numerics.arrays import Integers, Words
from carsurv.numerics.compiler import helper
from carsurv.numerics.lanes import IntegerLanes, emit_broadcast, emit_resized

COLUMNS = 16
AS_COLUMNS = (0,) * COLUMNS
"""The `Width` of floats that go with them."""
_LANE = ir.IntType(32)
# Up to this many rows, visiting all with a mask is faster than visiting each lane's own.
_FEW_ROWS = 12


def padded(table: NDArray[Any]) -> NDArray[Any]:
    """A contiguous table with columns of zeros added, up to a multiple of `COLUMNS`."""
    if table.shape[-1] % COLUMNS == 0:
        return np.ascontiguousarray(table)
    wider = np.zeros((*table.shape[:-1], table.shape[-1] + -table.shape[-1] % COLUMNS), table.dtype)
    wider[..., : table.shape[-1]] = table
    return wider


def count_table(rows: int, words: Words) -> Integers:
    """Zeros for each sequence of `words`, in a type that can just count the patients and rows."""
    is_small = max(rows, len(words)) < 2**15
    return np.zeros((rows, words.shape[1]), np.int16 if is_small else np.int32)


@helper
def new_table(rows: int, columns: int) -> NDArray[np.int32]:
    """Zeros, for a kernel that makes its own table."""
    return np.zeros((rows, columns), np.int32)


class _Table:
    """Emits the instructions that reach a table's entries."""

    def __init__(self, context: Any, builder: Any, kind: Any, table: Any, first: Any) -> None:
        self.builder, self.flat, self.first = builder, kind.ndim == 1, first
        array = context.make_array(kind)(context, builder, table)
        self.data, self.shape = array.data, cgutils.unpack_tuple(builder, array.shape)
        self.element = context.get_data_type(kind.dtype)
        self.vector = ir.VectorType(self.element, COLUMNS)

    def entry(self, row: Any, lane: int = 0) -> Any:
        b = self.builder
        if not self.flat:
            row = b.add(b.mul(row, self.shape[1]), b.add(self.first, self.first.type(lane)))
        return b.gep(self.data, [row])

    def load(self, row: Any) -> Any:
        b = self.builder
        if self.flat:
            return emit_broadcast(b, b.load(self.entry(row)), COLUMNS)
        return b.load(b.bitcast(self.entry(row), self.vector.as_pointer()), align=1)

    def store(self, row: Any, value: Any) -> None:
        b = self.builder
        b.store(value, b.bitcast(self.entry(row), self.vector.as_pointer()), align=1)

    def visit(self, rows: Any, by_row: Any, by_lane: Any) -> None:
        """Call `by_row(row, mask)` for every row if they are few, else `by_lane(entry, lane)`."""
        b, count = self.builder, self.shape[0]
        with b.if_else(b.icmp_unsigned("<=", count, count.type(_FEW_ROWS))) as (few, many):
            with few:
                # Counting each lane down to its row spares a broadcast of every row's number.
                zero, one = (ir.Constant(self.vector, [k] * COLUMNS) for k in (0, 1))
                left = cgutils.alloca_once_value(b, emit_resized(b, rows, False, self.element))
                with cgutils.for_range(b, count) as loop:
                    by_row(loop.index, b.icmp_unsigned("==", b.load(left), zero))
                    b.store(b.sub(b.load(left), one), left)
            with many:
                whole = emit_resized(b, rows, False, count.type)
                for lane in range(COLUMNS):
                    by_lane(self.entry(b.extract_element(whole, _LANE(lane)), lane), _LANE(lane))


def _fits(table: Any) -> bool:
    return isinstance(table, types.Array) and table.layout == "C"


def _reading(table: Any, row: Any, scalar: Any) -> Any:
    """The signature and the code that read a table as numbers of the type `scalar`."""
    row_per_lane = isinstance(row, IntegerLanes)
    plain = table.ndim == 1 and not row_per_lane
    result = scalar if plain else IntegerLanes(COLUMNS, scalar)

    def emit(context: Any, b: Any, signature: Any, values: Any) -> Any:
        source = _Table(context, b, table, values[0], values[2])
        if plain:
            return context.cast(b, b.load(source.entry(values[1])), table.dtype, scalar)
        if row_per_lane:
            found = cgutils.alloca_once_value(b, ir.Constant(source.vector, None))
            source.visit(
                values[1],
                lambda row, mask: b.store(b.select(mask, source.load(row), b.load(found)), found),
                lambda entry, k: b.store(b.insert_element(b.load(found), b.load(entry), k), found),
            )
        entries = b.load(found) if row_per_lane else source.load(values[1])
        return emit_resized(b, entries, table.dtype.signed, result.element)

    return result(table, row if row_per_lane else types.intp, types.intp), emit


@intrinsic
def load(typing: Any, table: Any, row: Any, first: Any) -> Any:
    """`table[row, first : first + COLUMNS]`; a plain number if all lanes must be the same."""
    return _reading(table, row, table.dtype) if _fits(table) else None


@intrinsic
def take(typing: Any, table: Any, row: Any, first: Any) -> Any:
    """As `load`, widened to 64 bits. That is slower, but no sum of words can overflow."""
    return _reading(table, row, types.int64) if _fits(table) else None


@intrinsic
def put(typing: Any, table: Any, row: Any, first: Any, value: Any) -> Any:
    """`table[row, first : first + COLUMNS] = value`, for integer lanes or a mask."""
    row_per_lane = isinstance(row, IntegerLanes)

    def emit(context: Any, b: Any, signature: Any, values: Any) -> Any:
        target = _Table(context, b, table, values[0], values[2])
        is_signed = isinstance(value, IntegerLanes) and value.scalar.signed
        new = emit_resized(b, values[3], is_signed, target.element)
        if row_per_lane:
            target.visit(
                values[1],
                lambda row, mask: target.store(row, b.select(mask, new, target.load(row))),
                lambda entry, k: b.store(b.extract_element(new, k), entry),
            )
        else:
            target.store(values[1], new)
        return context.get_dummy_value()

    index = row if row_per_lane else types.intp
    return (types.none(table, index, types.intp, value), emit) if _fits(table) else None
