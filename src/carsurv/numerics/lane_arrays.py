"""Arrays whose elements are lanes of floats."""

from functools import reduce
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic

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
        return _array(context, builder, result, memory, [length], None)

    return result(like), emit


def _array(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any], meminfo: Any) -> Any:
    """A contiguous array over some memory."""
    array = context.make_array(kind)(context, builder)
    itemsize = cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [reduce(builder.mul, shape[axis + 1 :], itemsize) for axis in range(len(shape))]
    data = builder.bitcast(data, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=meminfo
    )
    return array._getvalue()


@intrinsic
def floats(typing: Any, array: Any) -> Any:
    """View contiguous lanes of shape (...) as floats of shape (..., width)."""
    if array.layout != "C":
        return None
    result = types.Array(types.float64, array.ndim + 1, "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        shape = [*cgutils.unpack_tuple(builder, source.shape), cgutils.intp_t(array.dtype.width)]
        view = _array(context, builder, result, source.data, shape, source.meminfo)
        return impl_ret_borrowed(context, builder, result, view)

    return result(array), emit


@intrinsic
def new_lanes(typing: Any, rows: Any, columns: Any, width: Any) -> Any:
    """Unset lanes of shape (rows, columns), starting on a cache line."""
    result = types.Array(FloatLanes(len(width)), 2, "C", aligned=False)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = reduce(builder.mul, values[:2], cgutils.intp_t(8 * len(width)))
        meminfo = context.nrt.meminfo_alloc_aligned(builder, size, 64)
        data = context.nrt.meminfo_data(builder, meminfo)
        return _array(context, builder, result, data, list(values[:2]), meminfo)

    return result(types.intp, types.intp, width), emit
