"""A numba type that holds several floats and computes on all of them in one instruction.

With it a kernel reads like the formula for one data set, and runs on several at once. LLVM maps
the type to whatever the processor has: AVX-512, AVX2, SSE2 or NEON. Arithmetic mixes lanes with
plain floats; a comparison gives a mask, which `where` and `any_lane` consume.

A width must be part of a kernel's argument types, so it travels as a tuple of that length.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

from carsurv.numerics.compiler import helper

Lanes: TypeAlias = Any
LaneArray: TypeAlias = Any
Width: TypeAlias = tuple[int, ...]

WIDE: Width = (0,) * 8
SINGLE: Width = (0,)


class _Vector(types.Type):
    element: ir.Type

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"{type(self).__name__}({width})")


class _Values(_Vector):
    element = ir.DoubleType()


class _Mask(_Vector):
    element = ir.IntType(1)


@register_model(_Values)
@register_model(_Mask)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(kind.element, kind.width))


@lower_cast(types.Number, _Values)
def _broadcast(context: Any, builder: Any, source: Any, target: _Values, value: Any) -> Any:
    blank = ir.Constant(context.get_value_type(target), ir.Undefined)
    number = context.cast(builder, value, source, types.float64)
    first = builder.insert_element(blank, number, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), target.width), None)
    return builder.shuffle_vector(first, blank, everywhere)


def _define(operation: Any, operand: type, result: type, emit: Callable[..., Any]) -> None:
    """Teach numba a binary operator, with a plain number allowed on either side."""

    @type_callable(operation)
    def _type(context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            vectors: list[Any] = [side for side in (left, right) if isinstance(side, operand)]
            return result(vectors[0].width) if vectors else None

        return typer

    @lower_builtin(operation, operand, operand)
    @lower_builtin(operation, operand, types.Number)
    @lower_builtin(operation, types.Number, operand)
    def _lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        common = operand(signature.return_type.width)
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(context.cast(builder, v, kind, common) for v, kind in pairs))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), _Values, _Values, _arithmetic(_instruction))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _name), _Values, _Mask, _comparison(_symbol))
_define(operator.and_, _Mask, _Mask, lambda builder, a, b: builder.and_(a, b))
_define(operator.or_, _Mask, _Mask, lambda builder, a, b: builder.or_(a, b))


@intrinsic
def where(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where `condition` holds, else `otherwise`. Plain floats work too."""
    vectors = [kind for kind in (condition, chosen, otherwise) if isinstance(kind, _Vector)]
    result = _Values(vectors[0].width) if vectors else types.float64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        yes, no = (context.cast(builder, values[k], signature.args[k], result) for k in (1, 2))
        return builder.select(values[0], yes, no)

    return result(condition, chosen, otherwise), emit


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(mask.width)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(mask), emit


@intrinsic
def filled(typing: Any, like: Any, number: Any) -> Any:
    """One number in every lane of an element of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.cast(builder, values[1], number, like.dtype)

    return like.dtype(like, number), emit


@intrinsic
def add_to_exponent(typing: Any, value: Any, carrier: Any) -> Any:
    """`value` × 2^k, where the integer k is held in the lowest bits of the float `carrier`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), value.width)
        bits, power = (builder.bitcast(each, integers) for each in values)
        exponent = builder.shl(power, ir.Constant(integers, [52] * value.width))
        return builder.bitcast(builder.add(bits, exponent), values[0].type)

    return value(value, carrier), emit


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
    result = types.Array(_Values(len(width)), array.ndim - 1, "C", aligned=False)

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
