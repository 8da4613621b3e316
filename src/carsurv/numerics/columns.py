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

from carsurv.numerics.compiler import helper
from carsurv.numerics.lanes import IntegerLanes, Mask, emit_broadcast

COLUMNS = 16
_LANES = IntegerLanes(COLUMNS)
_LANE = ir.IntType(32)
# Up to this many rows, visiting all with a mask is faster than visiting each lane's own.
_FEW_ROWS = 24


def padded(table: NDArray[Any]) -> NDArray[Any]:
    """A contiguous table with columns of zeros added, up to a multiple of `COLUMNS`."""
    if table.shape[-1] % COLUMNS == 0:
        return np.ascontiguousarray(table)
    wider = np.zeros((*table.shape[:-1], table.shape[-1] + -table.shape[-1] % COLUMNS), table.dtype)
    wider[..., : table.shape[-1]] = table
    return wider


@helper
def new_table(rows: int, columns: int) -> NDArray[np.int32]:
    """Zeros that start on a cache line, so that no vector lies across two."""
    memory = np.zeros(rows * columns + COLUMNS, np.int32)
    start = -(np.int64(memory.ctypes.data) // 4) % COLUMNS
    return memory[start : start + rows * columns].reshape((rows, columns))


class _Table:
    """Emits the instructions that reach a table's entries."""

    def __init__(self, context: Any, builder: Any, kind: Any, table: Any, first: Any) -> None:
        self.builder, self.flat, self.first = builder, kind.ndim == 1, first
        array = context.make_array(kind)(context, builder, table)
        self.data, self.shape = array.data, cgutils.unpack_tuple(builder, array.shape)
        self.vector = ir.VectorType(context.get_data_type(kind.dtype), COLUMNS)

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
                narrow = b.trunc(rows, ir.VectorType(_LANE, COLUMNS))
                with cgutils.for_range(b, count) as loop:
                    this = emit_broadcast(b, b.trunc(loop.index, _LANE), COLUMNS)
                    by_row(loop.index, b.icmp_unsigned("==", narrow, this))
            with many:
                for lane in range(COLUMNS):
                    by_lane(self.entry(b.extract_element(rows, _LANE(lane)), lane), _LANE(lane))


def _fits(table: Any) -> bool:
    return isinstance(table, types.Array) and table.layout == "C"


@intrinsic
def take(typing: Any, table: Any, row: Any, first: Any) -> Any:
    """`table[row, first : first + COLUMNS]`; a plain number if all lanes must be the same."""
    row_per_lane = isinstance(row, IntegerLanes)
    plain = table.ndim == 1 and not row_per_lane

    def emit(context: Any, b: Any, signature: Any, values: Any) -> Any:
        source = _Table(context, b, table, values[0], values[2])
        if plain:
            return context.cast(b, b.load(source.entry(values[1])), table.dtype, types.int64)
        if row_per_lane:
            found = cgutils.alloca_once_value(b, ir.Constant(source.vector, None))
            source.visit(
                values[1],
                lambda row, mask: b.store(b.select(mask, source.load(row), b.load(found)), found),
                lambda entry, k: b.store(b.insert_element(b.load(found), b.load(entry), k), found),
            )
        widen = b.sext if table.dtype.signed else b.zext
        narrow = b.load(found) if row_per_lane else source.load(values[1])
        return widen(narrow, context.get_value_type(_LANES))

    index = row if row_per_lane else types.intp
    return (
        ((types.int64 if plain else _LANES)(table, index, types.intp), emit)
        if _fits(table)
        else None
    )


@intrinsic
def put(typing: Any, table: Any, row: Any, first: Any, value: Any) -> Any:
    """`table[row, first : first + COLUMNS] = value`, for integer lanes or a mask."""
    row_per_lane = isinstance(row, IntegerLanes)

    def emit(context: Any, b: Any, signature: Any, values: Any) -> Any:
        target = _Table(context, b, table, values[0], values[2])
        new = (b.zext if isinstance(value, Mask) else b.trunc)(values[3], target.vector)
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
