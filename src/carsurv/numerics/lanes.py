"""numba types that hold several numbers and compute on all of them in one instruction.

With them a kernel reads like the formula for one data set, and runs on several at once. LLVM maps
them to whatever the processor has: AVX-512, AVX2, SSE2 or NEON. Arithmetic mixes lanes with plain
numbers; a comparison gives a mask, which `where` and `any_lane` consume.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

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

Lanes: TypeAlias = Any
LaneArray: TypeAlias = Any
# A width must be part of a kernel's argument types, so it travels as a tuple of that length.
Width: TypeAlias = tuple[int, ...]

WIDE: Width = (0,) * 8
SINGLE: Width = (0,)
_IN_REGISTERS = 48


class _Vector(types.Type):
    element: ir.Type

    def __init__(self, width: int, scalar: Any) -> None:
        self.width, self.scalar = width, scalar
        super().__init__(f"{type(self).__name__}({width}, {scalar})")


class FloatLanes(_Vector):
    element = ir.DoubleType()

    def __init__(self, width: int) -> None:
        super().__init__(width, types.float64)


class IntegerLanes(_Vector):
    """`>>` always shifts in zeros. The narrower the type, the more lanes a register holds."""

    def __init__(self, width: int, scalar: Any = types.int64) -> None:
        self.element = ir.IntType(scalar.bitwidth)
        super().__init__(width, scalar)


class Mask(_Vector):
    element = ir.IntType(1)

    def __init__(self, width: int) -> None:
        super().__init__(width, types.boolean)


@register_model(FloatLanes)
@register_model(IntegerLanes)
@register_model(Mask)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(kind.element, kind.width))


def emit_broadcast(builder: Any, value: Any, width: int) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
    first = builder.insert_element(blank, value, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), width), None)
    return builder.shuffle_vector(first, blank, everywhere)


@lower_cast(types.Number, FloatLanes)
@lower_cast(types.Number, IntegerLanes)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return emit_broadcast(
        builder, context.cast(builder, value, source, target.scalar), target.width
    )


def emit_resized(builder: Any, value: Any, is_signed: bool, element: Any) -> Any:
    """Integer lanes, or a mask, with another number of bits."""
    target = ir.VectorType(element, value.type.count)
    if element.width == value.type.element.width:
        return value
    if element.width < value.type.element.width:
        return builder.trunc(value, target)
    return builder.sext(value, target) if is_signed else builder.zext(value, target)


def _define(name: str, operand: type, emit: Callable[..., Any], compares: bool = False) -> None:
    """Teach numba a binary operator. A plain number on either side takes the lanes' type."""
    operation = getattr(operator, name)

    @type_callable(operation)
    def _type(context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            vectors: list[Any] = [side for side in (left, right) if isinstance(side, _Vector)]
            if len(set(vectors)) != 1 or not isinstance(vectors[0], operand):
                return None
            lanes: Any = vectors[0]
            return Mask(lanes.width) if compares else lanes

        return typer

    @lower_builtin(operation, operand, operand)
    @lower_builtin(operation, operand, types.Number)
    @lower_builtin(operation, types.Number, operand)
    def _lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        common: Any = next(kind for kind in signature.args if isinstance(kind, operand))
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, common, *(context.cast(builder, v, kind, common) for v, kind in pairs))


def _instruction(name: str, **options: Any) -> Callable[..., Any]:
    return lambda builder, kind, a, b: getattr(builder, name)(a, b, **options)


def _comparison(sign: str) -> Callable[..., Any]:
    def emit(builder: Any, kind: Any, a: Any, b: Any) -> Any:
        if isinstance(kind, FloatLanes):
            return builder.fcmp_ordered(sign, a, b)
        return (builder.icmp_signed if kind.scalar.signed else builder.icmp_unsigned)(sign, a, b)

    return emit


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _form in (_name, f"i{_name}"):
        _define(_form, FloatLanes, _instruction(_code, flags=("contract",)))
for _name in ("add", "sub", "mul", "and_", "xor", "rshift"):
    _define(_name, IntegerLanes, _instruction(_name.replace("rshift", "lshr")))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    for _kind in (FloatLanes, IntegerLanes):
        _define(_name, _kind, _comparison(_code), compares=True)
for _name in ("and_", "or_"):
    _define(_name, Mask, _instruction(_name))


@type_callable(operator.neg)
def _type_negation(context: Any) -> Any:
    return lambda lanes: lanes if isinstance(lanes, FloatLanes | IntegerLanes) else None


@lower_builtin(operator.neg, FloatLanes)
@lower_builtin(operator.neg, IntegerLanes)
def _negate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    is_float = isinstance(signature.return_type, FloatLanes)
    return builder.fneg(values[0]) if is_float else builder.neg(values[0])


@intrinsic
def spread(typing: Any, number: Any, like: Any) -> Any:
    """One number in as many lanes as `like` has: integer lanes for an integer, else floats."""
    result = (IntegerLanes if isinstance(number, types.Integer) else FloatLanes)(like.width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.cast(builder, values[0], number, result)

    return result(number, like), emit


@intrinsic
def where(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where `condition` holds, else `otherwise`. Plain floats work too."""
    result: Any = types.float64
    if vectors := [kind for kind in (chosen, otherwise) if isinstance(kind, _Vector)]:
        result = vectors[0]
    elif isinstance(condition, Mask):
        whole = isinstance(chosen, types.Integer) and isinstance(otherwise, types.Integer)
        result = (IntegerLanes if whole else FloatLanes)(condition.width)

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
def sum_lanes(typing: Any, lanes: Any) -> Any:
    """In the lanes' order, so that every processor rounds alike."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        by_lane = (
            builder.extract_element(values[0], ir.IntType(32)(k)) for k in range(lanes.width)
        )
        return reduce(builder.fadd, by_lane)

    return types.float64(lanes), emit


@intrinsic
def square_root(typing: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type])
        name = f"llvm.sqrt.v{lanes.width}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return lanes(lanes), emit


@intrinsic
def as_float(typing: Any, integers: Any) -> Any:
    result = FloatLanes(integers.width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convert = builder.sitofp if integers.scalar.signed else builder.uitofp
        return convert(values[0], context.get_value_type(result))

    return result(integers), emit


@intrinsic
def scaled_by(typing: Any, counts: Any, words: Any) -> Any:
    """⌊counts × words / 2³²⌋: for random 32-bit words, a uniform choice among that many."""
    result = counts if isinstance(counts, IntegerLanes) else words

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        factors = context.cast(builder, values[0], counts, result), values[1]
        product = builder.mul(*(emit_resized(builder, x, False, ir.IntType(64)) for x in factors))
        high = builder.lshr(product, ir.Constant(product.type, [32] * words.width))
        return emit_resized(builder, high, False, result.element)

    return result(counts, words), emit


@intrinsic
def add_to_exponent(typing: Any, value: Any, carrier: Any) -> Any:
    """`value` × 2^k, where the integer k is held in the lowest bits of the float `carrier`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), value.width)
        bits, power = (builder.bitcast(value, integers) for value in values)
        exponent = builder.shl(power, ir.Constant(integers, [52] * value.width))
        return builder.bitcast(builder.add(bits, exponent), values[0].type)

    return value(value, carrier), emit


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
