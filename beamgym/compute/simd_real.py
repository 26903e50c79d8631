"""Vectors of real numbers for Numba kernels, beside the complex ones of ``simd``.

A vector holds ``LANES`` doubles or ``SINGLES`` float32 numbers. It takes ``+``, ``-``, ``*`` and ``/``, with its own
kind and with floats. Vectors are read from and written to C-ordered matrices of their precision, whose width is a
multiple of their length. Like ``simd``, this checks no bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from beamgym.compute.simd import _INDEX, _VECTOR, LANES, _fused, _join, _lanes, _split, _spread

SINGLES = 2 * LANES


class _RealsType(types.Type):
    """A vector's Numba type. ``log_terms`` terms of the series for artanh give a logarithm to its precision."""

    def __init__(self, scalar: Any, vector: Any, mantissa_bits: int, root_half: int, log_terms: int) -> None:
        super().__init__(name=f"RealLanes({scalar})")
        self.scalar, self.vector, self.log_terms = scalar, vector, log_terms
        self.mantissa_bits, self.root_half_bits = mantissa_bits, root_half


@register_model(_RealsType)
class _RealsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


_reals = _RealsType(types.float64, _VECTOR, 52, 0x3FE6A09E667F3BCD, 8)
_singles = _RealsType(types.float32, ir.VectorType(ir.FloatType(), SINGLES), 23, 0x3F3504F3, 4)
_BY_SCALAR = {kind.scalar: kind for kind in (_reals, _singles)}


def _kind_of(*operands: Any) -> Any:
    """The one kind of vector among operands that are otherwise floats, or None."""
    kinds = set(operands) - set(_BY_SCALAR)
    return kinds.pop() if len(kinds) == 1 and kinds <= {_reals, _singles} else None


def _as_vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    kind = signature.return_type
    return [
        value
        if given == kind
        else _spread(builder, context.cast(builder, value, given, kind.scalar), kind.vector)
        for given, value in zip(signature.args, arguments, strict=True)
    ]


def _define(function: Callable[..., Any], instruction: str) -> None:
    type_callable(function)(lambda _: lambda left, right: _kind_of(left, right))

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = _as_vectors(context, builder, signature, arguments)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    for pair in (_RealsType, _RealsType), (_RealsType, types.Float), (types.Float, _RealsType):
        lower_builtin(function, *pair)(build)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    offset = builder.add(builder.mul(arguments[1], builder.extract_value(matrix.shape, 1)), arguments[2])
    vector = _BY_SCALAR[signature.args[0].dtype].vector
    return builder.bitcast(builder.gep(matrix.data, [offset]), vector.as_pointer())


def _read(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _BY_SCALAR[matrix.dtype](matrix, types.intp, types.intp), build


def _write(typing: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=4)

    return types.void(matrix, types.intp, types.intp, _BY_SCALAR[matrix.dtype]), build


def _repeated_single(typing: Any, scalar: Any) -> Any:
    return _singles(types.float32), lambda *call: _as_vectors(*call)[0]


def _lane_sum(typing: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, count = arguments[0], vector.vector.count
        for distance in (count >> halvings for halvings in range(1, count.bit_length())):
            partners = ir.VectorType(_INDEX, count)([lane ^ distance for lane in range(count)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners))
        return builder.extract_element(sums, _INDEX(0))

    return vector.scalar(vector), build


def _repeated(typing: Any, scalar: Any) -> Any:
    if isinstance(scalar, types.Complex):
        return _lanes(types.complex128), lambda _, builder, __, arguments: _join(
            builder, [_spread(builder, part) for part in _split(builder, arguments[0])]
        )
    return _reals(types.float64), lambda _, builder, __, arguments: _spread(builder, arguments[0])


def _powers(typing: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imag = _split(builder, arguments[0])
        return _fused(builder, real, real, builder.fmul(imag, imag))

    return _reals(_lanes), build


def _real_parts(typing: Any, vector: Any) -> Any:
    return _reals(_lanes), lambda _, builder, __, arguments: builder.extract_value(arguments[0], 0)


def _conjugated(typing: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imag = _split(builder, arguments[0])
        return _join(builder, [real, builder.fneg(imag)])

    return _lanes(_lanes), build


def _times(typing: Any, factors: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _join(builder, [builder.fmul(arguments[0], part) for part in _split(builder, arguments[1])])

    return _lanes(_reals, _lanes), build


def _chooser(comparison: str) -> Any:
    def choose(typing: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vectors = _as_vectors(context, builder, signature, arguments)
            return builder.select(builder.fcmp_ordered(comparison, *vectors), *vectors)

        return _kind_of(left, right)(left, right), build

    return intrinsic(choose)


def _lane_by_lane(builder: Any, name: str, vectors: list[Any]) -> Any:
    kind = vectors[0].type
    name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind] * len(vectors)), name
    )
    return builder.call(function, vectors)


def _root(typing: Any, vector: Any) -> Any:
    return vector(vector), lambda _, builder, __, arguments: _lane_by_lane(builder, "sqrt", list(arguments))


def _with_sign(typing: Any, vector: Any, signs: Any) -> Any:
    return vector(vector, vector), lambda _, builder, __, arguments: _lane_by_lane(
        builder, "copysign", list(arguments)
    )


def _log1p(typing: Any, vector: Any) -> Any:
    """With ``1 + x = 2ᵉ m`` and m within a factor √2 of 1, the log is ``e ln 2 + 2 artanh((m − 1) / (m + 1))``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        reals, terms = vector.vector, vector.log_terms
        integers = ir.VectorType(ir.IntType(vector.scalar.bitwidth), reals.count)

        def constant(value: float, kind: Any = reals) -> Any:
            return kind([value] * reals.count)

        bits = builder.bitcast(builder.fadd(arguments[0], constant(1.0)), integers)
        shift = constant(vector.mantissa_bits, integers)
        exponent = builder.ashr(builder.sub(bits, constant(vector.root_half_bits, integers)), shift)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), reals)
        small = builder.icmp_signed(
            "==", exponent, constant(0, integers)
        )  # There m − 1 is x, with no rounding.
        excess = builder.select(small, arguments[0], builder.fsub(mantissa, constant(1.0)))
        ratio = builder.fdiv(excess, builder.fadd(excess, constant(2.0)))
        square, series = builder.fmul(ratio, ratio), constant(2 / (2 * terms - 1))
        for term in range(terms - 2, -1, -1):
            series = _fused(builder, series, square, constant(2 / (2 * term + 1)))
        whole = builder.sitofp(builder.trunc(exponent, ir.VectorType(_INDEX, reals.count)), reals)
        return _fused(builder, whole, constant(math.log(2)), builder.fmul(series, ratio))

    return vector(vector), build


read = intrinsic(_read)
"""``read(matrix, row, column)``: the vector from ``column`` on."""
write = intrinsic(_write)
"""``write(matrix, row, column, vector)``: write a vector."""
repeated = intrinsic(_repeated)
"""``repeated(scalar)``: a real or a complex number in every lane."""
repeated_single = intrinsic(_repeated_single)
"""``repeated_single(scalar)``: a float32 number in every lane."""
lane_sum = intrinsic(_lane_sum)
"""``lane_sum(vector)``: the sum of the lanes."""
powers = intrinsic(_powers)
"""``powers(vector)``: the squared magnitudes of a complex vector."""
real_parts = intrinsic(_real_parts)
"""``real_parts(vector)``: the real parts of a complex vector."""
conjugated = intrinsic(_conjugated)
"""``conjugated(vector)``: the conjugates of a complex vector."""
times = intrinsic(_times)
"""``times(factors, vector)``: real factors times a complex vector, lane by lane."""
smaller = _chooser("<")
"""``smaller(left, right)``: the smaller in each lane, or ``right`` if either is NaN. One may be a float."""
larger = _chooser(">")
"""``larger(left, right)``: the larger in each lane, or ``right`` if either is NaN. One may be a float."""
log1p = intrinsic(_log1p)
"""``log1p(vector)``: ``ln(1 + x)`` in each lane, for finite x that is not negative."""
root = intrinsic(_root)
"""``root(vector)``: the square root in each lane."""
with_sign = intrinsic(_with_sign)
"""``with_sign(vector, signs)``: the magnitudes of one vector, with the signs of another."""
