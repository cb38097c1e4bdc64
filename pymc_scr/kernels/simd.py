"""Eight floats as one value, so that kernels are vectorised whatever LLVM would have guessed.

`Lanes` supports arithmetic and comparison with itself and with numbers. LLVM maps it to the
widest registers that the processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model

from .._compat.pieces import type_operator
from .jit import inline

WIDTH = 8
type Lanes = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)
_FOUR = ir.VectorType(ir.DoubleType(), 4)
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023


class _VectorType(types.Type):
    pass


_lanes, _mask = _VectorType("Lanes"), _VectorType("LaneMask")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        flags = ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, numba_type, _DOUBLES if numba_type == _lanes else flags)


def _widen(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if isinstance(numba_type, _VectorType):
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES([0] * WIDTH))


def _lowered(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap ``emit(builder, *vectors)`` so that numbers among its arguments are broadcast."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))

    return codegen


def _define_operator(function: Any, result: Any, emit: Callable[..., Any]) -> None:
    type_operator(function, _lanes, result)
    number = types.Number
    for pair in ((_VectorType, _VectorType), (_VectorType, number), (number, _VectorType)):
        lower_builtin(function, *pair)(_lowered(emit))


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define_operator(
            getattr(operator, _prefix + _name),
            _lanes,
            lambda builder, a, b, code=_code: getattr(builder, code)(a, b, flags=("contract",)),
        )
for _name, _code in {"lt": "<", "gt": ">", "eq": "=="}.items():
    _define_operator(
        getattr(operator, _name),
        _mask,
        lambda builder, a, b, code=_code: builder.fcmp_ordered(code, a, b),
    )


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _unary(result: Any, emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, x: (result(x), _lowered(emit)))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _reduce(builder: Any, x: Any, combine: Callable[..., Any]) -> Any:
    for step in (4, 2, 1):
        x = combine(x, builder.shuffle_vector(x, x, _INDICES([i ^ step for i in range(WIDTH)])))
    return builder.extract_element(x, ir.IntType(32)(0))


def _each(builder: Any, name: str, x: Any) -> Any:
    for lane in map(ir.IntType(32), range(WIDTH)):
        value = _call(builder, name, ir.DoubleType(), builder.extract_element(x, lane))
        x = builder.insert_element(x, value, lane)
    return x


def _two_to_the(builder: Any, whole: Any) -> Any:
    # Adding 2^52 leaves the biased whole number in the lowest bits.
    biased = builder.fadd(whole, _DOUBLES([2.0**_MANTISSA_BITS + _EXPONENT_BIAS] * WIDTH))
    bits = builder.shl(builder.bitcast(biased, _INTEGERS), _INTEGERS([_MANTISSA_BITS] * WIDTH))
    return builder.bitcast(bits, _DOUBLES)


def _exponent(builder: Any, x: Any) -> Any:
    bits = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS([_MANTISSA_BITS] * WIDTH))
    biased = builder.sitofp(builder.trunc(bits, _INDICES), _DOUBLES)
    return builder.fsub(biased, _DOUBLES([float(_EXPONENT_BIAS)] * WIDTH))


splat = _unary(_lanes, lambda builder, x: x)
sqrt = _unary(_lanes, lambda builder, x: _call(builder, "llvm.sqrt.v8f64", _DOUBLES, x))
rint = _unary(_lanes, lambda builder, x: _call(builder, "llvm.rint.v8f64", _DOUBLES, x))
absolute = _unary(_lanes, lambda builder, x: _call(builder, "llvm.fabs.v8f64", _DOUBLES, x))
erfc = _unary(_lanes, lambda builder, x: _each(builder, "erfc", x))
two_to_the = _unary(_lanes, _two_to_the)
exponent = _unary(_lanes, _exponent)
first = _unary(types.float64, lambda builder, x: builder.extract_element(x, ir.IntType(32)(0)))
total = _unary(types.float64, lambda builder, x: _reduce(builder, x, builder.fadd))
largest = _unary(
    types.float64, lambda builder, x: _reduce(builder, x, lambda a, b: _larger(builder, a, b))
)
maximum = intrinsic(lambda _, a, b: (_lanes(a, b), _lowered(_larger)))
minimum = intrinsic(lambda _, a, b: (_lanes(a, b), _lowered(_smaller)))
where = intrinsic(
    lambda _, mask, a, b: (_lanes(mask, a, b), _lowered(lambda builder, *x: builder.select(*x)))
)
lane_numbers = intrinsic(lambda _: (_lanes(), lambda *_: _DOUBLES(list(map(float, range(WIDTH))))))


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Address of ``matrix[row, start : start + WIDTH]``, checked under numba's bounds checks."""
    matrix = context.make_array(signature.args[0])(context, builder, values[0])
    row, start = (context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2))
    height, length = cgutils.unpack_tuple(builder, matrix.shape)
    if context.enable_boundscheck:
        end = builder.add(start, start.type(WIDTH - 1))
        for index, limit in ((row, height), (start, length), (end, length)):
            outside = builder.icmp_unsigned(">=", index, limit)
            with builder.if_then(outside, likely=False):
                context.call_conv.return_user_exc(builder, IndexError, ("lanes out of bounds",))
    address = builder.gep(matrix.data, [builder.add(builder.mul(row, length), start)])
    return builder.bitcast(address, _DOUBLES.as_pointer())


def _is_matrix(array: Any) -> bool:
    return (array.dtype, array.ndim, array.layout) == (types.float64, 2, "C")


@intrinsic
def load(_: Any, matrix: Any, row: Any, start: Any) -> Any:
    """Read ``matrix[row, start : start + WIDTH]``."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values), align=8)

    return (_lanes(matrix, row, start), codegen) if _is_matrix(matrix) else None


def _writer(accumulate: bool) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature, values)
        value = _widen(context, builder, values[3], signature.args[3])
        if accumulate:
            value = builder.fadd(builder.load(pointer, align=8), value, flags=("contract",))
        builder.store(value, pointer, align=8)
        return context.get_dummy_value()

    def typing(_: Any, matrix: Any, row: Any, start: Any, value: Any) -> Any:
        return (types.void(matrix, row, start, value), codegen) if _is_matrix(matrix) else None

    return intrinsic(typing)


store = _writer(accumulate=False)
add_to = _writer(accumulate=True)


@intrinsic
def leading_bits(_: Any, x: Any, bits: Any) -> Any:
    """Positive x to so many bits after its leading one: those as a number, and as a rounded x."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kept = context.cast(builder, values[1], signature.args[1], types.int64)
        shift = builder.sub(kept.type(_MANTISSA_BITS), kept)
        shift = builder.insert_element(_INTEGERS(ir.Undefined), shift, ir.IntType(32)(0))
        shift = builder.shuffle_vector(shift, shift, _INDICES([0] * WIDTH))
        top = builder.lshr(builder.bitcast(values[0], _INTEGERS), shift)
        number = builder.sitofp(builder.trunc(top, _INDICES), _DOUBLES)
        rounded = builder.bitcast(builder.shl(top, shift), _DOUBLES)
        return context.make_tuple(builder, signature.return_type, (number, rounded))

    return types.UniTuple(_lanes, 2)(x, bits), codegen


def _fours(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """For each lane, the address of the four numbers of a contiguous array that it counts to."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    data = builder.bitcast(array.data, _FOUR.as_pointer())
    places, addresses = builder.fptosi(values[1], _INDICES), []
    for lane in map(ir.IntType(32), range(WIDTH)):
        place = builder.zext(builder.extract_element(places, lane), array.nitems.type)
        if context.enable_boundscheck:
            outside = builder.icmp_unsigned(">=", builder.mul(place, place.type(4)), array.nitems)
            with builder.if_then(outside, likely=False):
                context.call_conv.return_user_exc(builder, IndexError, ("lanes out of bounds",))
        addresses.append(builder.gep(data, [place], source_etype=_FOUR))
    return addresses


def _picked(builder: Any, a: Any, b: Any, *order: int) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(order))(list(order)))


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose four vectors' first halves as a square, and their second halves as another."""
    pairs = [
        _picked(builder, a, b, *(at + odd + step for at in range(0, WIDTH, 2) for step in (0, 8)))
        for a, b in (rows[:2], rows[2:])
        for odd in (0, 1)
    ]
    return [
        _picked(
            builder, pairs[odd], pairs[odd + 2], *(at + half for at in (0, 1, 8, 9, 4, 5, 12, 13))
        )
        for half in (0, 2)
        for odd in (0, 1)
    ]


@intrinsic
def load_fours(_: Any, array: Any, places: Any) -> Any:
    """Read ``array.reshape(-1, 4)[places].T``."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _fours(context, builder, signature, values)
        fours = [builder.load(address, align=8, typ=_FOUR) for address in addresses]
        rows = [_picked(builder, fours[at], fours[at + 4], *range(WIDTH)) for at in range(4)]
        return context.make_tuple(builder, signature.return_type, _transposed(builder, rows))

    return (types.UniTuple(_lanes, 4)(array, places), codegen) if array.layout == "C" else None


@intrinsic
def add_fours(_: Any, array: Any, places: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Add to what `load_fours` reads. Lanes may share a place."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = _transposed(builder, list(values[2:]))
        for lane, address in enumerate(_fours(context, builder, signature, values)):
            row, start = rows[lane % 4], lane - lane % 4
            added = _picked(builder, row, row, *range(start, start + 4))
            before = builder.load(address, align=8, typ=_FOUR)
            builder.store(builder.fadd(before, added), address, align=8)
        return context.get_dummy_value()

    return (types.void(array, places, a, b, c, d), codegen) if array.layout == "C" else None


TINY = 1e-290
_LOG_2 = math.log(2)
_LARGEST_EXPONENT = 660.0
_EXPM1_SERIES = tuple(1 / math.factorial(k) for k in range(1, 13))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(8))


@inline
def _polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    # Even and odd powers apart, which halves the chain of dependent steps.
    square = x * x
    even, odd = splat(coefficients[-2]), splat(coefficients[-1])
    for k in range(len(coefficients) - 4, -1, -2):
        even = even * square + coefficients[k]
        odd = odd * square + coefficients[k + 1]
    return even + odd * x


@inline
def _reduced_exp(x: Lanes) -> tuple[Lanes, Lanes]:
    """Split e^x into a power of two and e^r − 1 for a small r."""
    x = minimum(maximum(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    whole = rint(x * (1 / _LOG_2))
    rest = x - whole * _LOG_2
    return two_to_the(whole), rest * _polynomial(rest, _EXPM1_SERIES)


@inline
def exp(x: Lanes) -> Lanes:
    scale, excess = _reduced_exp(x)
    return where(x < -_LARGEST_EXPONENT, 0.0, scale * excess + scale)


@inline
def one_minus_exp(x: Lanes) -> Lanes:
    """1 − e^(−x), exact for small x."""
    scale, excess = _reduced_exp(-1.0 * x)
    return (1.0 - scale) - scale * excess


@inline
def _log(x: Lanes, x_minus_one: Lanes) -> Lanes:
    whole = exponent(x * math.sqrt(2))
    rest = where(whole == 0.0, x_minus_one, x * two_to_the(-1.0 * whole) - 1.0)
    ratio = rest / (rest + 2.0)
    return whole * _LOG_2 + ratio * _polynomial(ratio * ratio, _ATANH_SERIES)


@inline
def log(x: Lanes) -> Lanes:
    """log x, with x raised to `TINY` if it is smaller."""
    x = maximum(x, TINY)
    return _log(x, x - 1.0)


@inline
def hazard_of(probability: Lanes) -> Lanes:
    """−log(1 − p), exact for small p."""
    return -1.0 * _log(1.0 - probability, -1.0 * probability)
