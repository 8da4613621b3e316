"""Arrays whose elements are lanes of floats."""

from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic

from carsurv.numerics.compiler import helper
from carsurv.numerics.lanes import FloatLanes

LaneArray: TypeAlias = Any
# A width must be part of a kernel's argument types, so it travels as a tuple of that length.
Width: TypeAlias = tuple[int, ...]

WIDE: Width = (0,) * 8
SINGLE: Width = (0,)
_IN_REGISTERS = 48


@intrinsic
def filled(typing: Any, like: Any, number: Any) -> Any:
    """One number in every lane of an element of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.cast(builder, values[1], number, like.dtype)

    return like.dtype(like, number), emit


@intrinsic
def registers(typing: Any, like: Any) -> Any:
    """An unset array on the stack, as long as the flat array `like`, of up to 48 elements.

    If its indices are constants, LLVM keeps it in registers.
    """
    result = types.Array(like.dtype, 1, "C", aligned=False)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        length = context.make_array(like)(context, builder, values[0]).nitems
        too_long = builder.icmp_signed(">", length, cgutils.intp_t(_IN_REGISTERS))
        with builder.if_then(too_long, likely=False):
            message = f"registers() holds up to {_IN_REGISTERS} elements"
            context.call_conv.return_user_exc(builder, ValueError, (message,))
        element = context.get_data_type(like.dtype)
        memory = cgutils.alloca_once(builder, ir.ArrayType(element, _IN_REGISTERS))
        size = cgutils.intp_t(context.get_abi_sizeof(element))
        view = context.make_array(result)(context, builder)
        data = builder.bitcast(memory, view.data.type)
        context.populate_array(
            view, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
        )
        return view._getvalue()

    return result(like), emit


def _reinterpret(
    context: Any, builder: Any, source: Any, kind: Any, shape: Any, strides: Any
) -> Any:
    view = context.make_array(kind)(context, builder)
    itemsize = context.get_abi_sizeof(context.get_data_type(kind.dtype))
    context.populate_array(
        view,
        data=builder.bitcast(source.data, view.data.type),
        shape=shape,
        strides=strides,
        itemsize=context.get_constant(types.intp, itemsize),
        meminfo=source.meminfo,
    )
    return impl_ret_borrowed(context, builder, kind, view._getvalue())


@intrinsic
def floats(typing: Any, array: Any) -> Any:
    """View contiguous lanes of shape (...) as floats of shape (..., width)."""
    if array.layout != "C":
        return None
    result = types.Array(types.float64, array.ndim + 1, "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        shape = [*cgutils.unpack_tuple(builder, source.shape), cgutils.intp_t(array.dtype.width)]
        strides = [*cgutils.unpack_tuple(builder, source.strides), cgutils.intp_t(8)]
        return _reinterpret(context, builder, source, result, shape, strides)

    return result(array), emit


@intrinsic
def _as_lanes(typing: Any, array: Any, width: Any) -> Any:
    result = types.Array(FloatLanes(len(width)), array.ndim - 1, "C", aligned=False)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        shape = cgutils.unpack_tuple(builder, source.shape)[:-1]
        strides = cgutils.unpack_tuple(builder, source.strides)[:-1]
        return _reinterpret(context, builder, source, result, shape, strides)

    return result(array, width), emit


@helper
def new_lanes(rows: int, columns: int, width: Width) -> LaneArray:
    """Unset lanes of shape (rows, columns), starting on a cache line."""
    size = rows * columns * len(width)
    memory = np.empty(size + 8)
    start = -(np.int64(memory.ctypes.data) // 8) % 8
    return _as_lanes(memory[start : start + size].reshape((rows, columns, len(width))), width)
