"""The vectors of ``simd.py`` and their operations, as LLVM's instructions."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as typed_intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

from rbfdask._base.arrays import Floats
from rbfdask._jit.simd import NARROW, SINGLES, WIDE, Vector

# Callers leave out the first argument, the typing context, which Numba's annotations keep.
intrinsic: Callable[..., Any] = typed_intrinsic

_DOUBLE, _SINGLE = ir.DoubleType(), ir.FloatType()
_INT64, _INT32 = ir.IntType(64), ir.IntType(32)
_MANTISSA_BITS, _SINGLE_MANTISSA_BITS = 52, 23


class _VectorType(types.Type):
    def __init__(self, width: int, is_single: bool = False) -> None:
        self.lanes = ir.VectorType(_SINGLE if is_single else _DOUBLE, width)
        super().__init__(name=f"{'singles' if is_single else 'vector'}{width}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, kind.lanes)


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    array_type, index_type = signature.args[:2]
    if isinstance(index_type, types.Tuple | types.UniTuple):
        parts = list(zip(cgutils.unpack_tuple(builder, args[1]), index_type.types, strict=True))
    else:
        parts = [(args[1], index_type)]
    index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    array = context.make_array(array_type)(context, builder, args[0])
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(pointer, vector.as_pointer())


def _is_buffer(array: Any, dtype: Any = types.float64) -> bool:
    return isinstance(array, types.Array) and array.dtype == dtype and array.layout == "C"


def _loader(kind: _VectorType) -> Callable[[np.ndarray, Any], Vector]:
    def load(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            stored = ir.VectorType(_SINGLE if is_single else _DOUBLE, kind.lanes.count)
            address = _address(context, builder, signature, args, stored)
            vector = builder.load(address, align=4 if is_single else 8, typ=stored)
            return _converted(builder, vector, kind.lanes.element)

        is_single = _is_buffer(array, types.float32)
        return (kind(array, index), emit) if is_single or _is_buffer(array) else None

    return intrinsic(load)


def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = _converted(builder, args[2], _SINGLE if is_single else _DOUBLE)
        address = _address(context, builder, signature, args, stored.type)
        builder.store(stored, address, align=4 if is_single else 8)
        return context.get_dummy_value()

    is_single = _is_buffer(array, types.float32)
    return (types.none(array, index, vector), emit) if is_single or _is_buffer(array) else None


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # To be read, kept in every level of the cache, and data rather than code.
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])
        return context.get_dummy_value()

    return types.none(array, index), emit


def _converted(builder: Any, vector: Any, element: Any) -> Any:
    if vector.type.element == element:
        return vector
    convert = builder.fpext if element == _DOUBLE else builder.fptrunc
    return convert(vector, ir.VectorType(element, vector.type.count))


def _transpose(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(_DOUBLE, NARROW)
        corner = _address(context, builder, signature, args, _DOUBLE)
        shape = context.make_array(array)(context, builder, args[0]).shape
        steps = [builder.mul(builder.extract_value(shape, 1), _INT64(i)) for i in range(NARROW)]
        places = [builder.bitcast(builder.gep(corner, [s]), kind.as_pointer()) for s in steps]
        rows = [builder.load(place, align=8, typ=kind) for place in places]
        # Each round exchanges one bit of the row's number with the same bit of the lane's.
        for bit in (1, 2, 4):
            low = [lane if not lane & bit else NARROW + lane - bit for lane in range(NARROW)]
            rows = [
                builder.shuffle_vector(
                    rows[i & ~bit], rows[i | bit], _lanes([lane + (i & bit) for lane in low])
                )
                for i in range(NARROW)
            ]
        for row, place in zip(rows, places, strict=True):
            builder.store(row, place, align=8)
        return context.get_dummy_value()

    return (types.none(array, index), emit) if _is_buffer(array) and array.ndim == 2 else None


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _lanes(lanes))


def _lanes(numbers: list[int]) -> Any:
    return ir.VectorType(_INT32, len(numbers))(numbers)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, lanes: Any) -> Any:
    if isinstance(kind, _VectorType):
        return value
    precision = types.float64 if lanes.element == _DOUBLE else types.float32
    number = context.cast(builder, value, kind, precision)
    first = builder.insert_element(lanes(ir.Undefined), number, _INT32(0))
    return _shuffle(builder, first, [0] * lanes.count)


def _filler(kind: _VectorType) -> Callable[[float], Vector]:
    def full(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _broadcast(context, builder, args[0], value, kind.lanes)

        return kind(value), emit

    return intrinsic(full)


def _unary(build: Callable[[Any, Any], Any], result: Any = None) -> Callable[[Vector], Vector]:
    def operation(_: Any, vector: Any) -> Any:
        return (result or vector)(vector), lambda _, builder, __, args: build(builder, args[0])

    return intrinsic(operation)


def _vector_among(left: Any, right: Any) -> Any:
    return next((kind for kind in (left, right) if isinstance(kind, _VectorType)), None)


def _emitter(build: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    """Make the code generator for an operation on two vectors, or on a vector and a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes, given = signature.return_type.lanes, zip(args, signature.args, strict=True)
        return build(builder, *(_broadcast(context, builder, *each, lanes) for each in given))

    return emit


def _binary(build: Callable[[Any, Any, Any], Any]) -> Callable[[Vector, Vector], Vector]:
    def operation(_: Any, left: Any, right: Any) -> Any:
        return _vector_among(left, right)(left, right), _emitter(build)

    return intrinsic(operation)


def _define_operator(instruction: str, *operators: Callable[..., Any]) -> None:
    """Define an operator directly. ``overload`` would compile a function for each pair of types."""
    emit = _emitter(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    for each in operators:
        type_callable(each)(lambda _: _vector_among)
        lower_builtin(each, _VectorType, types.Any)(emit)
        lower_builtin(each, types.Number, _VectorType)(emit)


def _sqrt(builder: Any, x: Any) -> Any:
    name = f"llvm.sqrt.v{x.type.count}{x.type.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(x.type, [x.type]), name
    )
    return builder.call(function, [x])


def _quick_sqrt(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        features = set(context.codegen().magic_tuple()[2].split(","))
        # How each narrow part takes its roots, so that all the units finish together.
        ways = [_sqrt] * (WIDE // NARROW)
        if "+avx512f" in features:
            ways[:2] = [_sqrt_by_long_estimate] * 2
        elif {"+avx2", "+fma"} <= features:
            ways[0] = _sqrt_by_short_estimate
        parts = [
            way(builder, _shuffle(builder, args[0], list(range(i * NARROW, (i + 1) * NARROW))))
            for i, way in enumerate(ways)
        ]
        while len(parts) > 1:
            both = _lanes(list(range(2 * parts[0].type.count)))
            parts = [
                builder.shuffle_vector(*parts[i : i + 2], both) for i in range(0, len(parts), 2)
            ]
        return parts[0]

    return vector(vector), emit


def _sqrt_by_long_estimate(builder: Any, x: Any) -> Any:
    """Take a square root from AVX-512's 14-bit estimate of 1 / sqrt(x)."""
    kind, mask = x.type, ir.IntType(NARROW)
    estimate = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind, kind, mask]), "llvm.x86.avx512.rsqrt14.pd.512"
    )
    is_not_zero = builder.bitcast(builder.fcmp_unordered("!=", x, kind(0.0)), mask)
    inverse = builder.call(estimate, [x, kind(0.0), is_not_zero])
    return _refined_root(builder, x, inverse, (5 / 16, 3 / 8, 1 / 2))


def _sqrt_by_short_estimate(builder: Any, x: Any) -> Any:
    """Take a square root from AVX2's 12-bit estimate, raised to 20 bits by a Newton step.

    Single precision lacks the range, so it gets each double's high word less a power of four.
    """
    words, singles = ir.VectorType(_INT32, NARROW), ir.VectorType(_SINGLE, NARROW)
    # This order of the lanes needs no shuffle across the halves of a register.
    order = [0, 1, 4, 5, 2, 3, 6, 7]
    halves = builder.bitcast(x, ir.VectorType(_INT32, 2 * NARROW))
    high = _shuffle(builder, halves, [2 * lane + 1 for lane in order])
    reduced = builder.and_(builder.shl(high, words(3)), words((1 << 24) - 1))
    reduced = builder.bitcast(builder.or_(reduced, words(126 << 23)), singles)
    estimate = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(singles, [singles]), "llvm.x86.avx.rsqrt.ps.256"
    )
    rough = builder.call(estimate, [reduced])
    square = builder.fmul(builder.fmul(reduced, rough), rough, flags=["contract"])
    doubled = builder.fmul(rough, builder.fsub(singles(3.0), square, flags=["contract"]))
    # Back to a double's exponent, with half of that power and the step's factor of two taken off.
    power = builder.and_(builder.lshr(high, words(1)), words(-1 << 20))
    bias = builder.sub(words((1023 - 127 + 511 - 1) << 20), power)
    high = builder.add(builder.lshr(builder.bitcast(doubled, words), words(3)), bias)
    spread = _lanes([word for lane in order for word in (NARROW + lane, lane)])
    inverse = builder.bitcast(builder.shuffle_vector(high, words(0), spread), x.type)
    return _refined_root(builder, x, inverse, (3 / 8, 1 / 2))


def _refined_root(builder: Any, x: Any, inverse: Any, series: tuple[float, ...]) -> Any:
    """Refine an estimate of 1 / sqrt(x) to sqrt(x), by the ``series`` of 1 / sqrt(1 - error)."""

    def multiply(a: Any, b: Any) -> Any:
        return builder.fmul(a, b, flags=["contract"])

    def add(a: Any, b: Any) -> Any:
        return builder.fadd(a, b, flags=["contract"])

    root = multiply(x, inverse)
    error = builder.fsub(x.type(1.0), multiply(root, inverse), flags=["contract"])
    factor = reduce(lambda higher, term: add(multiply(higher, error), term), map(x.type, series))
    return add(multiply(multiply(root, error), factor), root)


def _total(builder: Any, x: Any) -> Any:
    x = _converted(builder, x, _DOUBLE)
    while x.type.count > 1:
        lanes = list(range(x.type.count))
        halves = lanes[: len(lanes) // 2], lanes[len(lanes) // 2 :]
        x = builder.fadd(*(_shuffle(builder, x, half) for half in halves))
    return builder.extract_element(x, _INT32(0))


def _round_to_single(builder: Any, x: Any) -> Any:
    return _converted(builder, _converted(builder, x, _SINGLE), _DOUBLE)


def _exponent_bits(builder: Any, x: Any) -> tuple[Any, Any]:
    is_single = x.type.element == _SINGLE
    integers = ir.VectorType(_INT32 if is_single else _INT64, x.type.count)
    root_half = np.array(math.sqrt(0.5), "f4" if is_single else "f8")
    bits = builder.bitcast(x, integers)
    above = builder.sub(bits, integers(int(root_half.view(f"i{root_half.itemsize}"))))
    return bits, builder.and_(above, integers(-1 << np.finfo(root_half.dtype).nmant))


def _mantissa(builder: Any, x: Any) -> Any:
    return builder.bitcast(builder.sub(*_exponent_bits(builder, x)), x.type)


def _exponent(builder: Any, x: Any) -> Any:
    _, bits = _exponent_bits(builder, x)
    if x.type.element == _SINGLE:
        return builder.sitofp(builder.ashr(bits, bits.type(_SINGLE_MANTISSA_BITS)), x.type)
    # Only AVX-512 converts 64-bit integers, so the biased exponent is put in the mantissa of 2^52.
    biased = builder.lshr(builder.xor(bits, bits.type(-1 << 63)), bits.type(_MANTISSA_BITS))
    shifted = builder.or_(biased, bits.type((1023 + _MANTISSA_BITS) << _MANTISSA_BITS))
    return builder.fsub(builder.bitcast(shifted, x.type), x.type(2.0**_MANTISSA_BITS + 2048))


def _power_of_two(builder: Any, exponent: Any) -> Any:
    integers = ir.VectorType(_INT64, exponent.type.count)
    biased = builder.fadd(exponent, exponent.type(2.0**_MANTISSA_BITS + 1023))
    bits = builder.shl(builder.bitcast(biased, integers), integers(_MANTISSA_BITS))
    return builder.bitcast(bits, exponent.type)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)

_KINDS = _VectorType(NARROW), _VectorType(WIDE), _VectorType(SINGLES, is_single=True)
load_narrow, load_wide, load_singles = map(_loader, _KINDS)
full_narrow, full_wide, full_singles = map(_filler, _KINDS)
store: Callable[[np.ndarray, Any, Vector], None] = intrinsic(_store)
prefetch: Callable[[np.ndarray, Any], None] = intrinsic(_prefetch)
transpose: Callable[[Floats, Any], None] = intrinsic(_transpose)
sqrt = _unary(_sqrt)
quick_sqrt: Callable[[Vector], Vector] = intrinsic(_quick_sqrt)
round_to_single = _unary(_round_to_single)
total = _unary(_total, types.float64)
mantissa, exponent = _unary(_mantissa), _unary(_exponent)
power_of_two = _unary(_power_of_two)
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
where_positive = _binary(
    lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, a.type(0.0)), b, b.type(0.0))
)
