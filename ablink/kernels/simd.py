"""Gives Numba explicit SIMD vectors, as portable LLVM vector types.

A `Vector` fills one register of the processor and supports + - * /. The numbers in it are its lanes. Loads and stores
take an offset into the flattened, C-contiguous array, and obey Numba's bounds checking when that is switched on. An
intrinsic's first argument, `typing`, is supplied by Numba and not by the caller.
"""

import ctypes
import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

# Numba's own annotation takes the typing context for one of the caller's arguments.
intrinsic: Any = extending.intrinsic


def _register_bytes() -> int:
    """Return the width of a vector in bytes: 64 on a processor with AVX-512, and otherwise 32."""
    features = getattr(config, "CPU_FEATURES", None)
    if features is None:
        try:
            features = llvmlite.binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell on every platform
            features = ""
    return 64 if "+avx512f" in features else 32


REGISTER_BYTES = _register_bytes()
LANES64 = REGISTER_BYTES // 8
LANES32 = REGISTER_BYTES // 4

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def aligned_zeros(size: int, dtype: type) -> np.ndarray:
    """Return a flat array of 4- or 8-byte zeros that starts on a cache line, so that no vector straddles two."""
    padded: np.ndarray = np.zeros(size + 16, dtype)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(padded.data)) % 64 // padded.itemsize
    return padded[skip : skip + size]


class Vector(types.Type):
    """Numba's type for one SIMD register of numbers, which are called its lanes."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = 8 * REGISTER_BYTES // dtype.bitwidth
        super().__init__(name=f"Vector({dtype}x{self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """The data model that tells Numba to hold a `Vector` as an LLVM vector."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    """Make a Python operator on two vectors of one type compile to this LLVM instruction."""

    @type_callable(symbol)
    def _type(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) and a == b else None

    @lower_builtin(symbol, Vector, Vector)
    def _lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, count: int) -> Any:
    """Emit the address of `count` elements of an array from `offset` on, as a pointer to a vector of them."""
    fields = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        for index in (offset, builder.add(offset, _INT64(count - 1))):
            cgutils.do_boundscheck(context, builder, index, fields.nitems)
    vector = ir.VectorType(context.get_data_type(array_type.dtype), count)
    return builder.bitcast(builder.gep(fields.data, [offset], inbounds=True), vector.as_pointer())


def _call_llvm(builder: Any, name: str, *args: Any) -> Any:
    """Emit a call of the LLVM intrinsic `name` on vectors of floats."""
    vector = args[0].type
    suffix = f"v{vector.count}f{64 if vector.element == ir.DoubleType() else 32}"
    prototype = ir.FunctionType(vector, [vector] * len(args))
    function = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}.{suffix}")
    return builder.call(function, args)


def _shuffle(builder: Any, a: Any, b: Any, picks: list[int]) -> Any:
    """Emit the code for a vector whose lane k is lane `picks[k]` of the concatenation of a and b."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT32, len(picks)), picks))


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INT32(0)), empty, [0] * lanes)


def _constant(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [value] * like.type.count)


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Return the vector of consecutive elements that starts at `array.flat[offset]`."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, args[0], args[1], vector.lanes), align=1)

    return vector(array, types.int64), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector's lanes to consecutive elements, from `array.flat[offset]` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, array, args[0], args[1], vector.lanes), align=1)

    return types.void(array, types.int64, Vector(array.dtype)), emit


def _splat_of(dtype: Any) -> Any:
    """Return an intrinsic that makes a vector with one number of this type in every lane."""
    vector = Vector(dtype)

    @intrinsic
    def splat(typing: Any, value: Any) -> Any:
        return vector(dtype), lambda context, builder, signature, args: _broadcast(builder, args[0], vector.lanes)

    return splat


splat64 = _splat_of(types.float64)
splat32 = _splat_of(types.float32)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c in each lane, as a fused operation where the processor has one."""
    return a(a, a, a), lambda context, builder, signature, args: _call_llvm(builder, "fmuladd", *args)


@intrinsic
def fnma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return c - a * b in each lane, as a fused operation where the processor has one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call_llvm(builder, "fmuladd", builder.fneg(args[0]), args[1], args[2])

    return a(a, a, a), emit


@intrinsic
def where_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where a > b, and `otherwise` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[2], args[3])

    return a(a, a, a, a), emit


@intrinsic
def total(typing: Any, a: Any) -> Any:
    """Return the sum of a vector's lanes, which are added in a fixed order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rest = args[0]
        while (half := rest.type.count // 2) > 0:
            low, high = (_shuffle(builder, rest, rest, list(range(s, s + half))) for s in (0, half))
            rest = builder.fadd(low, high)
        return context.cast(builder, builder.extract_element(rest, _INT32(0)), a.dtype, types.float64)

    return types.float64(a), emit


@intrinsic
def narrowed(typing: Any, low: Any, high: Any) -> Any:
    """Return two vectors of doubles as one vector in single precision, with the lanes of `low` first."""
    vector = Vector(types.float32)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fptrunc(
            _shuffle(builder, args[0], args[1], list(range(vector.lanes))), context.get_value_type(vector)
        )

    return vector(low, low), emit


@intrinsic
def exp32(typing: Any, a: Any) -> Any:
    """Return each lane's exponential in single precision, with the argument clipped to [-80, 80]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x = args[0]
        for comparison, bound in (("<", _constant(x, -80.0)), (">", _constant(x, 80.0))):
            x = builder.select(builder.fcmp_ordered(comparison, x, bound), bound, x)
        # Adding 1.5 * 2^23 rounds to an integer, and leaves it in the low bits.
        rounder = _constant(x, 12582912.0)
        rounded = _call_llvm(builder, "fmuladd", x, _constant(x, 1.4426950408889634), rounder)
        twos = builder.fsub(rounded, rounder)
        for part_of_log2 in (0.693359375, -2.1219444005469057e-4):
            x = _call_llvm(builder, "fmuladd", twos, _constant(x, -part_of_log2), x)
        series = _constant(x, 1 / 720)
        for coefficient in (1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
            series = _call_llvm(builder, "fmuladd", series, x, _constant(x, coefficient))
        integers = ir.VectorType(_INT32, a.lanes)
        bits = builder.bitcast(rounded, integers)
        bits = builder.add(builder.shl(bits, _constant(bits, 23)), builder.bitcast(series, integers))
        return builder.bitcast(bits, x.type)

    return Vector(types.float32)(Vector(types.float32)), emit


@intrinsic
def gather_quads(typing: Any, array: Any, starts: Any, offset: Any, shift: Any) -> Any:
    """Return four vectors, where lane l of vector k is `array.flat[starts[offset + l] + shift + k]`.

    One short load a lane and a transposition cost about half of four hardware gathers.
    """
    vector = Vector(types.float64)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        quads = []
        for lane in range(vector.lanes):
            at = builder.add(args[2], _INT64(lane))
            start = builder.load(_pointer(context, builder, starts, args[1], at, 1), align=8)
            start = builder.add(builder.extract_element(start, _INT32(0)), args[3])
            quads.append(builder.load(_pointer(context, builder, array, args[0], start, 4), align=8))
        if vector.lanes == 8:
            quads = [_shuffle(builder, quads[k], quads[k + 4], list(range(8))) for k in range(4)]
        n = vector.lanes
        even = [i for pair in range(0, n, 2) for i in (pair, pair + n)]
        front = [i for quad in range(0, n, 4) for i in (quad, quad + 1, quad + n, quad + n + 1)]
        columns = []
        for k in range(4):
            upper, lower = (_shuffle(builder, quads[q], quads[q + 1], [i + k % 2 for i in even]) for q in (0, 2))
            columns.append(_shuffle(builder, upper, lower, [i + k // 2 * 2 for i in front]))
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(vector, 4)(array, starts, types.int64, types.int64), emit


@intrinsic
def split_bits(typing: Any, a: Any, bits: Any) -> Any:
    """Split each lane's positive double into an integer key, which indexes a table, and a remainder.

    Returns the vectors (4 * key, remainder); the factor of four suits `gather_quads`. The key is the double's exponent
    and the top `bits` bits of its mantissa. The remainder is the value of the mantissa's other bits, in [0, 2^-bits).
    """
    if not isinstance(bits, types.IntegerLiteral):
        return None
    dropped = 52 - bits.literal_value

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = builder.bitcast(args[0], ir.VectorType(_INT64, a.lanes))
        key = builder.shl(builder.lshr(word, _constant(word, dropped)), _constant(word, 2))
        rest = builder.or_(builder.and_(word, _constant(word, 2**dropped - 1)), _constant(word, 1023 << 52))
        rest = builder.fsub(builder.bitcast(rest, args[0].type), _constant(args[0], 1.0))
        return context.make_tuple(builder, signature.return_type, [key, rest])

    return types.Tuple([Vector(types.int64), a])(a, bits), emit


@intrinsic
def inverse_octave(typing: Any, a: Any) -> Any:
    """Return one over the largest power of two that is at most `a`, in each lane of positive doubles."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = builder.bitcast(args[0], ir.VectorType(_INT64, a.lanes))
        exponent = builder.and_(word, _constant(word, 2047 << 52))
        return builder.bitcast(builder.sub(_constant(word, 2046 << 52), exponent), args[0].type)

    return a(a), emit


@intrinsic
def key_floor(typing: Any, key: Any, bits: Any) -> Any:
    """Return a vector with, in every lane, the least double whose exponent and top `bits` mantissa bits equal `key`.

    This is the key of `split_bits`, before that function multiplies it by four.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = builder.shl(args[0], builder.sub(_INT64(52), args[1]))
        return _broadcast(builder, builder.bitcast(word, ir.DoubleType()), LANES64)

    return Vector(types.float64)(types.int64, types.int64), emit


@intrinsic
def row_starts(typing: Any, rows: Any, width: Any) -> Any:
    """Return rows * width in each lane: where those rows of a flattened table start, for `gather_quads`.

    A negative row, which is padding, counts as row 0. Both factors must be below 2^32.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero, low_half = _constant(args[0], 0), _constant(args[0], 2**32 - 1)
        clipped = builder.select(builder.icmp_signed("<", args[0], zero), zero, args[0])
        # The masks let a 32-bit multiplication serve, where the processor has none for 64.
        return builder.mul(*(builder.and_(x, low_half) for x in (clipped, _broadcast(builder, args[1], rows.lanes))))

    return rows(rows, types.int64), emit


@intrinsic
def ones_unless_negative(typing: Any, integers: Any) -> Any:
    """Return a vector of doubles with 0 in the lanes where the integer is negative, and 1 in the rest."""
    vector = Vector(types.float64)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.uitofp(builder.icmp_signed(">=", args[0], _constant(args[0], 0)), context.get_value_type(vector))

    return vector(integers), emit
