"""SIMD vectors of 8 or 16 numbers for numba, so that a kernel reads as scalar code for one cell.

A lane array has the lanes on its last axis: (..., LANES) if real, and (..., 2, LANES) if complex,
real parts first. `load` and `store` move one vector, and tell the two layouts apart by the number
of indices. Vectors of one precision combine with + − * / and comparisons; a scalar operand
applies to every lane. LLVM splits a vector that is wider than the processor's.

This is the only file that knows LLVM.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _widest_lanes() -> int:
    """A float32 vector fills one register of AVX-512 or AVX2, and two of NEON's 32."""
    features = config.CPU_FEATURES if config.CPU_FEATURES is not None else get_host_cpu_features()
    return 16 if "+avx512f" in features.split(",") else 8


LANES = _widest_lanes()

Lanes = Any  # a real or complex vector, or a mask; these exist only in compiled code
Typed = tuple[Any, Callable[..., Any]]  # what an intrinsic returns: its signature and its code

_intrinsic: Callable[[Callable[..., Typed]], Callable[..., Any]] = intrinsic


class _Real(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


class _Complex(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"ComplexLanes({dtype})")


class _Mask(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("LaneMask")


def _vector(dtype: Any) -> Any:
    return ir.VectorType(ir.FloatType() if dtype == types.float32 else ir.DoubleType(), LANES)


def _represent(kind: type, layout: Callable[[Any], Any]) -> None:
    register_model(kind)(lambda manager, typ: models.PrimitiveModel(manager, typ, layout(typ)))


_represent(_Real, lambda typ: _vector(typ.dtype))
_represent(_Complex, lambda typ: ir.ArrayType(_vector(typ.dtype), 2))
_represent(_Mask, lambda typ: ir.VectorType(ir.IntType(1), LANES))


def _parts(builder: Any, typ: Any, value: Any) -> list[Any]:
    """The value's vectors: [real] or [real, imaginary]."""
    return cgutils.unpack_tuple(builder, value, 2) if isinstance(typ, _Complex) else [value]


def _joined(builder: Any, parts: list[Any]) -> Any:
    return cgutils.pack_array(builder, parts) if len(parts) == 2 else parts[0]


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[list[Any]]:
    """The parts of each operand, with scalars spread over the lanes of the vectors beside them."""
    dtype = next(typ.dtype for typ in kinds if isinstance(typ, _Real | _Complex))
    first_lane = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    operands = []
    for typ, value in zip(kinds, values, strict=True):
        if isinstance(typ, types.Number):
            scalar = context.cast(builder, value, typ, dtype)
            value = builder.insert_element(_vector(dtype)(None), scalar, ir.IntType(32)(0))
            value = builder.shuffle_vector(value, value, first_lane)
        operands.append(_parts(builder, typ, value))
    return operands


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    typ = vectors[0].type
    symbol = f"llvm.{name}.v{LANES}{typ.element.intrinsic_name}"
    signature = ir.FunctionType(typ, [typ] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, symbol), vectors)


# Operators


def _arithmetic_type(left: Any, right: Any) -> Any:
    vectors = [typ for typ in (left, right) if isinstance(typ, _Real | _Complex)]
    scalars = [typ for typ in (left, right) if isinstance(typ, types.Float | types.Integer)]
    if len({typ.dtype for typ in vectors}) != 1 or len(vectors) + len(scalars) != 2:
        return None
    return max(vectors, key=lambda typ: isinstance(typ, _Complex))


def _define(
    symbols: list[Any],
    pairs: list[tuple[type, type]],
    emit: Callable[[Any, Any, Any], Any],
    result: Any = None,
) -> None:
    """Define an operator, part by part, for these pairs of operand kinds."""

    def typer(left: Any, right: Any) -> Any:
        allowed = any(isinstance(left, a) and isinstance(right, b) for a, b in pairs)
        common = _arithmetic_type(left, right) if allowed else None
        return common and (result or common)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = _operands(context, builder, signature.args, values)
        return _joined(
            builder, [emit(builder, a, right[n % len(right)]) for n, a in enumerate(left)]
        )

    for symbol in symbols:
        type_callable(symbol)(lambda context: typer)
        for pair in pairs:
            lower_builtin(symbol, *pair)(lower)


def _fused(name: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _compared(relation: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.fcmp_ordered(relation, a, b)


_REALS: list[tuple[type, type]] = [(_Real, _Real), (_Real, types.Number), (types.Number, _Real)]
_SUMS = [*_REALS, (_Complex, _Complex)]
_SCALINGS = [*_REALS, (_Complex, _Real), (_Complex, types.Number)]  # two complex: see `mul_add`
_define([operator.add, operator.iadd], _SUMS, _fused("fadd"))
_define([operator.sub, operator.isub], _SUMS, _fused("fsub"))
_define([operator.mul, operator.imul], _SCALINGS, _fused("fmul"))
_define([operator.truediv], _REALS, _fused("fdiv"))
_define([operator.lt], _REALS, _compared("<"), _Mask())  # false where either side is NaN
_define([operator.gt], _REALS, _compared(">"), _Mask())


def _define_on_masks(symbol: Any, name: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return left if left == right == _Mask() else None

    type_callable(symbol)(lambda context: typer)
    lower_builtin(symbol, _Mask, _Mask)(
        lambda _, builder, __, masks: getattr(builder, name)(*masks)
    )


_define_on_masks(operator.and_, "and_")
_define_on_masks(operator.xor, "xor")


# Memory


def _stored_type(array: Any, index: Any) -> Any:
    if array.layout != "C":
        raise TypeError("a lane array must be in C order")
    return {1: _Real, 2: _Complex}[array.ndim - len(index)](array.dtype)


def _addresses(context: Any, builder: Any, kinds: Any, array: Any, index: Any) -> list[Any]:
    """Pointers to the one or two vectors at `index`."""
    fields = context.make_array(kinds[0])(context, builder, array)
    lengths = cgutils.unpack_tuple(builder, fields.shape)
    offset = context.get_constant(types.intp, 0)
    positions = zip(kinds[1], cgutils.unpack_tuple(builder, index), lengths, strict=False)
    for typ, position, length in positions:
        offset = builder.add(
            builder.mul(offset, length), context.cast(builder, position, typ, types.intp)
        )
    count = kinds[0].ndim - len(kinds[1])
    vectors = builder.bitcast(fields.data, _vector(kinds[0].dtype).as_pointer())
    first = builder.gep(vectors, [builder.mul(offset, offset.type(count))])
    return [builder.gep(first, [offset.type(part)]) for part in range(count)]


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Typed:
    """The vector at the tuple `index` of a lane array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, signature.args, *values)
        return _joined(builder, [builder.load(address, align=4) for address in addresses])

    return _stored_type(array, index)(array, index), emit


@_intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Typed:
    """Write a vector at the tuple `index` of a lane array."""
    if value != _stored_type(array, index):
        raise TypeError(f"cannot store {value} in {array} at {index}")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        addresses = _addresses(context, builder, signature.args, *values[:2])
        for part, address in zip(_parts(builder, value, values[2]), addresses, strict=True):
            builder.store(part, address, align=4)

    return types.void(array, index, value), emit


def _pair_addresses(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """For each lane, a pointer to two adjacent numbers of an ordinary complex array."""
    if kinds[0].layout != "C":
        raise TypeError("an array that is moved to or from lanes must be in C order")
    array, starts = (context.make_array(kinds[n])(context, builder, values[n]) for n in range(2))
    first = builder.gep(array.data, [context.cast(builder, values[2], kinds[2], types.intp)])
    parts = ir.VectorType(_vector(kinds[0].dtype.underlying_float).element, 4)
    places = (builder.load(cgutils.gep(builder, starts.data, lane)) for lane in range(LANES))
    return [builder.bitcast(builder.gep(first, [place]), parts.as_pointer()) for place in places]


def _picked(builder: Any, vector: Any, places: range | list[int], other: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), list(places))
    return builder.shuffle_vector(vector, other or vector, mask)


def _concatenated(builder: Any, vectors: list[Any]) -> Any:
    while len(vectors) > 1:
        both = range(2 * vectors[0].type.count)
        halves = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [_picked(builder, low, both, high) for low, high in halves]
    return vectors[0]


def _converted(builder: Any, vector: Any, dtype: Any) -> Any:
    wanted = _vector(dtype)
    if vector.type == wanted:
        return vector
    return (builder.fpext if dtype == types.float64 else builder.fptrunc)(vector, wanted)


@_intrinsic
def gather_pair(_: Any, array: Any, starts: Any, offset: Any, like: Any) -> Typed:
    """array.flat[starts + offset] and the numbers after them, in the precision of `like`.

    starts: int64 (LANES,). Moving two complex numbers at a time lets shuffles do the transposing.
    """
    result = types.UniTuple(_Complex(like.dtype), 2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _pair_addresses(context, builder, signature.args, values)
        whole = _concatenated(builder, [builder.load(each, align=4) for each in addresses])
        picked = (_picked(builder, whole, range(part, 4 * LANES, 4)) for part in range(4))
        parts = [_converted(builder, each, like.dtype) for each in picked]
        pair = _joined(builder, parts[:2]), _joined(builder, parts[2:])
        return context.make_tuple(builder, result, pair)

    return result(array, starts, offset, like), emit


@_intrinsic
def scatter_pair(_: Any, array: Any, starts: Any, offset: Any, first: Any, second: Any) -> Typed:
    """The inverse of `gather_pair`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        parts = _parts(builder, first, values[3]) + _parts(builder, second, values[4])
        dtype = array.dtype.underlying_float
        whole = _concatenated(builder, [_converted(builder, part, dtype) for part in parts])
        by_lane = _picked(builder, whole, [n // 4 + n % 4 * LANES for n in range(4 * LANES)])
        for lane, address in enumerate(_pair_addresses(context, builder, signature.args, values)):
            builder.store(
                _picked(builder, by_lane, range(4 * lane, 4 * lane + 4)), address, align=4
            )

    return types.void(array, starts, offset, first, second), emit


# Functions


def _function(result: Any, kinds: tuple[Any, ...], emit: Callable[..., list[Any]]) -> Typed:
    """An intrinsic whose `emit` maps the parts of its operands to the parts of its result."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _joined(builder, emit(builder, *_operands(context, builder, kinds, values)))

    return result(*kinds), lower


@_intrinsic
def spread(_: Any, scalar: Any, array: Any) -> Typed:
    """`scalar` in every lane, in the precision of `array`."""
    result = _Real(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _operands(context, builder, (scalar, result), (values[0], None))[0][0]

    return result(scalar, array), emit


@_intrinsic
def cast(_: Any, value: Any, array: Any) -> Typed:
    """`value` in the precision of `array`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = _parts(builder, value, values[0])
        return _joined(builder, [_converted(builder, part, array.dtype) for part in parts])

    return type(value)(array.dtype)(value, array), emit


@_intrinsic
def compose(_: Any, real_part: Any, imaginary_part: Any) -> Typed:
    """real_part + j·imaginary_part."""
    kinds = (real_part, imaginary_part)
    return _function(_Complex(_arithmetic_type(*kinds).dtype), kinds, lambda _, a, b: a + b)


@_intrinsic
def real(_: Any, z: Any) -> Typed:
    return _function(_Real(z.dtype), (z,), lambda _, parts: parts[:1])


@_intrinsic
def imag(_: Any, z: Any) -> Typed:
    return _function(_Real(z.dtype), (z,), lambda _, parts: parts[1:])


@_intrinsic
def conj(_: Any, z: Any) -> Typed:
    return _function(z, (z,), lambda builder, parts: [parts[0], builder.fneg(parts[1])])


@_intrinsic
def mul_add(_: Any, total: Any, a: Any, b: Any) -> Typed:
    """total + a·b, all complex, in four fused multiply-adds."""

    def emit(builder: Any, total: Any, a: Any, b: Any) -> list[Any]:
        def add(so_far: Any, left: Any, right: Any) -> Any:
            return _call(builder, "fmuladd", left, right, so_far)

        return [
            add(add(total[0], a[0], b[0]), builder.fneg(a[1]), b[1]),
            add(add(total[1], a[0], b[1]), a[1], b[0]),
        ]

    return _function(total, (total, a, b), emit)


@_intrinsic
def add_power(_: Any, total: Any, z: Any) -> Typed:
    """total + |z|²."""

    def emit(builder: Any, total: Any, z: Any) -> list[Any]:
        return [
            _call(builder, "fmuladd", z[1], z[1], _call(builder, "fmuladd", z[0], z[0], *total))
        ]

    return _function(_Real(z.dtype), (total, z), emit)


@_intrinsic
def sqrt(_: Any, x: Any) -> Typed:
    return _function(x, (x,), lambda builder, parts: [_call(builder, "sqrt", *parts)])


@_intrinsic
def absolute(_: Any, x: Any) -> Typed:
    """The absolute value of each part."""
    return _function(x, (x,), lambda builder, parts: [_call(builder, "fabs", p) for p in parts])


def _extreme(relation: str, x: Any, y: Any) -> Typed:
    def emit(builder: Any, a: Any, b: Any) -> list[Any]:
        return [builder.select(builder.fcmp_ordered(relation, b[0], a[0]), b[0], a[0])]

    return _function(_arithmetic_type(x, y), (x, y), emit)


@_intrinsic
def maximum(_: Any, x: Any, y: Any) -> Typed:
    """The larger of the two; x where either is NaN."""
    return _extreme(">", x, y)


@_intrinsic
def minimum(_: Any, x: Any, y: Any) -> Typed:
    """The smaller of the two; x where either is NaN."""
    return _extreme("<", x, y)


@_intrinsic
def where(_: Any, mask: Any, x: Any, y: Any) -> Typed:
    """x in the lanes where `mask` is set, and y in the others."""

    def emit(builder: Any, mask: Any, a: Any, b: Any) -> list[Any]:
        return [builder.select(mask[0], *pair) for pair in zip(a, b, strict=True)]

    return _function(_arithmetic_type(x, y), (mask, x, y), emit)


@_intrinsic
def unless(_: Any, mask: Any, exception: Any) -> Typed:
    """The lanes set in `mask` and not in `exception`."""

    def emit(context: Any, builder: Any, signature: Any, masks: Any) -> Any:
        return builder.and_(masks[0], builder.not_(masks[1]))

    return mask(mask, exception), emit


def _mask_test(mask: Any, relation: str, pattern: int) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(LANES))
        return builder.icmp_unsigned(relation, bits, bits.type(pattern))

    return types.boolean(mask), emit


@_intrinsic
def any_lane(_: Any, mask: Any) -> Typed:
    return _mask_test(mask, "!=", 0)


@_intrinsic
def all_lanes(_: Any, mask: Any) -> Typed:
    return _mask_test(mask, "==", -1)
