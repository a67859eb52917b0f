"""Explicit SIMD for numba: values that stand for `LANES` neighbouring pixels at once.

LLVM's own vectoriser must prove that rows do not overlap, gives up as their number grows, and
leaves a scalar remainder. With lanes every pixel passes through the same vector instructions, so
its value cannot depend on where a tile was cut.

A value has one component (an intensity) or several (a gradient). Arithmetic works component by
component; a number, or a value of one component, is broadcast. These functions exist only in
compiled code, and check no bounds.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ddm_kernels.compilation import FLOAT_FLAGS, has_feature

LANES = 16 if has_feature("avx512f") else 8  # float32 values in a register
PACKED_RANGE = 2.0**31

Lanes: TypeAlias = Any
Pointer: TypeAlias = Any
_Vectors: TypeAlias = Sequence[Any]  # an LLVM vector for each component


class LanesType(types.Type):  # type: ignore[misc]
    """The numba type of `count` SIMD vectors."""

    def __init__(self, dtype: Any, count: int = 1) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")

    @property
    def vector(self) -> Any:
        return ir.VectorType(
            ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType(), LANES
        )


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    """The layout of `LanesType` in LLVM: an array of vectors."""

    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.vector, kind.count))


def _vectors(context: Any, builder: Any, value: Any, kind: Any, wanted: LanesType) -> _Vectors:
    """The LLVM vectors that make up `value`, broadcast to the type `wanted`."""
    if isinstance(kind, LanesType):
        parts = cgutils.unpack_tuple(builder, value, kind.count)
        return list(parts) * (wanted.count if kind.count == 1 else 1)
    number = context.cast(builder, value, kind, wanted.dtype)
    first = builder.insert_element(wanted.vector(ir.Undefined), number, cgutils.int32_t(0))
    spread = builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))
    return [spread] * wanted.count


def _elementwise(function: Callable[..., Any], arity: int, emit: Callable[..., Any]) -> None:
    """Overload `function` for SIMD vectors, by `emit(builder, *vectors)` on each component."""

    def result(*kinds: Any) -> LanesType | None:
        lanes = [kind for kind in kinds if isinstance(kind, LanesType)]
        return max(lanes, key=lambda kind: kind.count, default=None)

    typers = {
        1: lambda a: result(a),
        2: lambda a, b: result(a, b),
        4: lambda a, b, c, d: result(a, b, c, d),
    }
    type_callable(function)(lambda _: typers[arity])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            _vectors(context, builder, value, kind, signature.return_type)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        parts = [emit(builder, *vectors) for vectors in zip(*operands, strict=True)]
        return cgutils.pack_array(builder, parts)

    lower_builtin(function, LanesType, *[types.Any] * (arity - 1))(lower)
    if arity == 2:
        lower_builtin(function, types.Number, LanesType)(lower)


def _llvm_function(name: str, builder: Any, vector: Any, flags: Sequence[str] = ()) -> Any:
    full_name = f"llvm.{name}.v{LANES}{vector.type.element.intrinsic_name}"
    kind = ir.FunctionType(vector.type, [vector.type])
    function = cgutils.get_or_insert_function(builder.module, kind, full_name)
    return builder.call(function, [vector], fastmath=flags)


def _shrinkage(builder: Any, square: Any) -> Any:
    """1 ÷ √max(square, 1), to within a few roundings."""
    one = square.type([1.0] * LANES)
    if LANES == 8:
        return _divide(builder, one, _llvm_function("sqrt", builder, _larger(builder, square, one)))
    # With AVX-512, a root and a division take longer than all the rest of a step. These flags let
    # float32 use the processor's estimate and one Newton step, which makes NaN of infinity.
    flags = (*FLOAT_FLAGS, "arcp", "afn")
    root = _llvm_function("sqrt", builder, _larger(builder, square, one), flags)
    return _larger(builder, builder.fdiv(one, root, flags=flags), square.type(None))


def _select(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return _select(builder, a, b, a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return _select(builder, b, a, a, b)


def _power_of_two(builder: Any, vector: Any) -> tuple[Any, Any]:
    """Split a positive x = m · 2ⁿ, with √½ ≤ m < √2, into its exponent n and mantissa m."""
    single = vector.type.element == ir.FloatType()
    whole = ir.VectorType(ir.IntType(32 if single else 64), LANES)
    bits, digits = builder.bitcast(vector, whole), whole([23 if single else 52] * LANES)
    least = builder.bitcast(vector.type([math.sqrt(0.5)] * LANES), whole)
    power = builder.ashr(builder.sub(bits, least), digits)
    rest = builder.sub(bits, builder.shl(power, digits))
    return builder.sitofp(power, vector.type), builder.bitcast(rest, vector.type)


_WORDS = ir.VectorType(cgutils.int32_t, LANES)  # the bits of float32 values


def _half(builder: Any, vector: Any, *, is_high: bool) -> Any:
    """The number that `packed` put into one half of each word."""
    bits = builder.bitcast(vector, _WORDS)
    if is_high:
        return builder.sitofp(builder.and_(bits, _WORDS([-(2**16)] * LANES)), vector.type)
    return builder.sitofp(builder.shl(bits, _WORDS([16] * LANES)), vector.type)


_add, _subtract, _multiply, _divide = (
    functools.partial(instruction, flags=FLOAT_FLAGS)
    for instruction in (ir.IRBuilder.fadd, ir.IRBuilder.fsub, ir.IRBuilder.fmul, ir.IRBuilder.fdiv)
)


def _declare(name: str, arity: int, emit: Callable[..., Any]) -> Callable[..., Lanes]:
    def function(*_: Lanes) -> Lanes:
        raise TypeError(f"{name} works only in compiled code")

    function.__name__ = function.__qualname__ = name
    _elementwise(function, arity, emit)
    return function


_elementwise(operator.add, 2, _add)
_elementwise(operator.sub, 2, _subtract)
_elementwise(operator.mul, 2, _multiply)
_elementwise(operator.truediv, 2, _divide)
absolute = _declare("absolute", 1, functools.partial(_llvm_function, "fabs"))
sqrt = _declare("sqrt", 1, functools.partial(_llvm_function, "sqrt"))
shrinkage = _declare("shrinkage", 1, _shrinkage)
exponent = _declare("exponent", 1, lambda *operands: _power_of_two(*operands)[0])
mantissa = _declare("mantissa", 1, lambda *operands: _power_of_two(*operands)[1])
low_half = _declare("low_half", 1, functools.partial(_half, is_high=False))
high_half = _declare("high_half", 1, functools.partial(_half, is_high=True))
maximum = _declare("maximum", 2, _larger)
minimum = _declare("minimum", 2, _smaller)
where_greater = _declare("where_greater", 4, _select)  # (a, b, then, otherwise)


def _regrouping(count: Callable[[int], int], emit: Callable[[Any, _Vectors], _Vectors]) -> Any:
    """Make a numba intrinsic that turns n SIMD vectors into `count(n)`, by calling `emit`."""

    def define(_: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            parts = cgutils.unpack_tuple(builder, values[0], value.count)
            return cgutils.pack_array(builder, emit(builder, parts))

        return LanesType(value.dtype, count(value.count))(value), lower

    return intrinsic(define)


def _reduction(combine: Callable[..., Any]) -> Any:
    return _regrouping(
        lambda _: 1,
        lambda builder, parts: [functools.reduce(functools.partial(combine, builder), parts)],
    )


total, largest, smallest = _reduction(_add), _reduction(_larger), _reduction(_smaller)
pair_sums = _regrouping(
    lambda count: math.comb(count, 2),
    lambda builder, parts: [_add(builder, *pair) for pair in itertools.combinations(parts, 2)],
)
last = _regrouping(lambda _: 1, lambda _, parts: parts[-1:])
all_but_last = _regrouping(lambda count: count - 1, lambda _, parts: parts[:-1])


@intrinsic
def components(_: Any, value: Any) -> Any:
    """The number of SIMD vectors (components) in `value`."""
    return types.intp(value), lambda context, *_: context.get_constant(types.intp, value.count)


@intrinsic
def join(_: Any, value: Any, more: Any) -> Any:
    """Concatenate the SIMD vectors of `value` and of `more`, which may be a number."""
    added = LanesType(value.dtype, getattr(more, "count", 1))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = cgutils.unpack_tuple(builder, values[0], value.count)
        rest = _vectors(context, builder, values[1], more, added)
        return cgutils.pack_array(builder, [*first, *rest])

    return LanesType(value.dtype, value.count + added.count)(value, more), lower


@intrinsic
def pointer_to(_: Any, array: Any) -> Any:
    """The address of an array's first element. The caller keeps the array alive."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), lower


@intrinsic
def row_of(_: Any, array: Any, plane: Any, row: Any) -> Any:
    """The address of `array[plane, row]`, whatever its strides. The caller keeps it alive."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        held = context.make_array(array)(context, builder, values[0])
        strides = cgutils.unpack_tuple(builder, held.strides, array.ndim)
        distance = builder.add(*map(builder.mul, values[1:], strides))
        return cgutils.pointer_add(builder, held.data, distance)

    return types.CPointer(array.dtype)(array, types.intp, types.intp), lower


@intrinsic
def shifted(_: Any, pointer: Any, elements: Any) -> Any:
    """The address `elements` elements beyond `pointer`."""
    return pointer(pointer, types.intp), lambda _, builder, __, at: builder.gep(at[0], [at[1]])


def _addresses(builder: Any, kind: LanesType, pointer: Any, index: Any, stride: Any) -> _Vectors:
    offsets = [builder.add(index, builder.mul(stride, stride.type(n))) for n in range(kind.count)]
    return [builder.bitcast(builder.gep(pointer, [at]), kind.vector.as_pointer()) for at in offsets]


def _read(builder: Any, kind: LanesType, pointer: Any, index: Any, stride: Any) -> Any:
    addresses = _addresses(builder, kind, pointer, index, stride)
    return cgutils.pack_array(
        builder, [builder.load(address, align=4, typ=kind.vector) for address in addresses]
    )


def _write(
    builder: Any, kind: LanesType, pointer: Any, index: Any, stride: Any, value: Any
) -> None:
    addresses = _addresses(builder, kind, pointer, index, stride)
    for n, address in enumerate(addresses):
        builder.store(builder.extract_value(value, n), address, align=4)


@intrinsic
def load(_: Any, row: Any, column: Any) -> Any:
    """Load `LANES` pixels of `row` from `column` on."""
    kind = LanesType(row.dtype)
    return kind(row, types.intp), lambda _, builder, __, at: _read(builder, kind, *at[:2], *at[1:])


@intrinsic
def load_rows(_: Any, row: Any, column: Any, pitch: Any, like: Any) -> Any:
    """Load as many components as `like` has, from rows that lie `pitch` apart."""
    signature = like(row, types.intp, types.intp, like)
    return signature, lambda _, builder, __, at: _read(builder, like, *at[:3])


@intrinsic
def packed(_: Any, value: Any, factor: Any, dither: Any) -> Any:
    """Round `value` · `factor`, which is within ±`PACKED_RANGE`, to 16 bits, two to a float32.

    `dither`, in units of the last bit, is added before rounding.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scale, halves = builder.extract_value(values[1], 0), []
        scale = builder.fmul(scale, value.vector([2.0**-16] * LANES))
        [shift] = _vectors(context, builder, values[2], dither, factor)
        for vector in cgutils.unpack_tuple(builder, values[0], value.count):
            scaled = _add(builder, _multiply(builder, vector, scale), shift)
            rounded = _llvm_function("rint", builder, scaled)
            halves.append(builder.fptosi(rounded, _WORDS))
        low = [builder.and_(each, _WORDS([2**16 - 1] * LANES)) for each in halves[::2]]
        high = [builder.shl(each, _WORDS([16] * LANES)) for each in halves[1::2]]
        pairs = itertools.zip_longest(low, high, fillvalue=_WORDS(None))
        parts = [builder.bitcast(builder.or_(*pair), value.vector) for pair in pairs]
        return cgutils.pack_array(builder, parts)

    return LanesType(value.dtype, (value.count + 1) // 2)(value, factor, dither), lower


@intrinsic
def load_packed(_: Any, row: Any, column: Any, pitch: Any, like: Any) -> Any:
    """Load as many components as `like` has, from rows of `packed` words that lie `pitch` apart."""

    def lower(context: Any, builder: Any, signature: Any, at: Any) -> Any:
        kind = LanesType(like.dtype, (like.count + 1) // 2)
        words = cgutils.unpack_tuple(builder, _read(builder, kind, *at[:3]), kind.count)
        parts = [_half(builder, words[n // 2], is_high=n % 2 == 1) for n in range(like.count)]
        return cgutils.pack_array(builder, parts)

    return like(row, types.intp, types.intp, like), lower


@intrinsic
def store(_: Any, row: Any, column: Any, value: Any) -> Any:
    """Store `LANES` pixels in `row` from `column` on."""
    signature = types.void(row, types.intp, LanesType(row.dtype))
    return signature, lambda _, builder, __, at: _write(builder, value, *at[:2], *at[1:])


@intrinsic
def store_rows(_: Any, row: Any, column: Any, pitch: Any, value: Any) -> Any:
    """Store the components of `value` in rows that lie `pitch` apart."""
    signature = types.void(row, types.intp, types.intp, value)
    return signature, lambda _, builder, __, at: _write(builder, value, *at)


@intrinsic
def prefetch(_: Any, row: Any, column: Any) -> Any:
    """Ask for a place in memory to be brought into the cache. It need not exist."""

    def lower(context: Any, builder: Any, signature: Any, at: Any) -> None:
        address = builder.bitcast(builder.gep(at[0], [at[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, into_level_2, of_data = map(cgutils.int32_t, (0, 2, 1))
        builder.call(function, [address, for_reading, into_level_2, of_data])

    return types.void(row, types.intp), lower


@intrinsic
def widen(_: Any, value: Any) -> Any:
    """`value` in float64, for sums."""
    wide = LanesType(types.float64, value.count)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[0], value.count)
        return cgutils.pack_array(builder, [builder.fpext(part, wide.vector) for part in parts])

    return wide(value), lower


@intrinsic
def transpose(_: Any, source: Any, source_pitch: Any, target: Any, target_pitch: Any) -> Any:
    """Copy a square of `LANES` rows and columns, transposed."""
    square = LanesType(source.dtype, LANES)

    def lower(context: Any, builder: Any, signature: Any, at: Any) -> Any:
        zero, places = at[1].type(0), ir.VectorType(cgutils.int32_t, LANES)
        rows = cgutils.unpack_tuple(builder, _read(builder, square, at[0], zero, at[1]), LANES)
        # Each stage swaps the blocks beside the diagonal, within squares of twice their edge.
        for edge in (2**n for n in range(LANES.bit_length() - 1)):
            upper = [LANES + j - edge if j & edge else j for j in range(LANES)]
            for i in (i for i in range(LANES) if not i & edge):
                rows[i], rows[i + edge] = (
                    builder.shuffle_vector(rows[i], rows[i + edge], places([j + n for j in upper]))
                    for n in (0, edge)
                )
        _write(builder, square, at[2], zero, at[3], cgutils.pack_array(builder, rows))

    return types.void(source, types.intp, target, types.intp), lower


@intrinsic
def zeros(_: Any, row: Any, count: Any) -> Any:
    """`count` components, which must be a constant, of zeros of the type that `row` holds."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    kind = LanesType(row.dtype, count.literal_value)
    return kind(row, count), lambda context, *_: context.get_constant_null(kind)
