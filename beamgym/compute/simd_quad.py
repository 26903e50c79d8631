"""Vectors of four complex numbers in double precision, for the planar matrices of ``simd``.

Four of them, with what is multiplied into them, just fit the sixteen registers of AVX2. ``add_scaled`` and ``scaled``
take them as they take longer vectors.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_model

from beamgym.compute.simd import _INDEX, _addresses, _join, _LanesModel, _LanesType, _split

QUAD = 4


class _QuadType(_LanesType):
    def __init__(self) -> None:
        super().__init__(types.complex128, ir.VectorType(ir.DoubleType(), QUAD))
        self.name = "ComplexQuad"


register_model(_QuadType)(_LanesModel)
_quad = _QuadType()


def _load(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments, _quad.vector)
        return _join(
            builder, [builder.load(each, align=8) for each in addresses], context.get_value_type(_quad)
        )

    return (_quad(matrix, types.intp, types.intp), build) if matrix.dtype == types.float64 else None


def _store(typing: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        addresses = _addresses(context, builder, signature, arguments, _quad.vector)
        for part, address in zip(_split(builder, arguments[3]), addresses, strict=True):
            builder.store(part, address, align=8)

    return (
        (types.void(matrix, types.intp, types.intp, _quad), build) if matrix.dtype == types.float64 else None
    )


def _pick(typing: Any, array: Any, places: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[2]])
        pair, order = ir.VectorType(ir.DoubleType(), 2).as_pointer(), ir.VectorType(_INDEX, QUAD)
        addresses = (builder.gep(start, [builder.extract_value(arguments[1], lane)]) for lane in range(QUAD))
        first, second, third, fourth = (
            builder.load(builder.bitcast(each, pair), align=8) for each in addresses
        )
        even = builder.shuffle_vector(first, third, order([0, 1, 2, 3]))
        odd = builder.shuffle_vector(second, fourth, order([0, 1, 2, 3]))
        parts = [builder.shuffle_vector(even, odd, order(lanes)) for lanes in ([0, 4, 2, 6], [1, 5, 3, 7])]
        return _join(builder, parts, context.get_value_type(_quad))

    is_valid = array.dtype == types.complex128 and array.layout == "C"
    return (_quad(array, types.UniTuple(types.intp, QUAD), types.intp), build) if is_valid else None


def _zeros(typing: Any) -> Any:
    return _quad(), lambda context, *_: context.get_value_type(_quad)(None)


def _minus(typing: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(_split(builder, arguments[0]), _split(builder, arguments[1]), strict=True)
        return _join(builder, [builder.fsub(*pair) for pair in pairs], arguments[0].type)

    return left(left, left), build


load_quad = intrinsic(_load)
"""``load_quad(matrix, row, column)``: the four entries from ``column`` on."""
store_quad = intrinsic(_store)
"""``store_quad(matrix, row, column, vector)``: write four entries."""
pick_quad = intrinsic(_pick)
"""``pick_quad(array, places, offset)``: the entries of a complex array at four flat indices, each plus ``offset``."""
zero_quad = intrinsic(_zeros)
"""``zero_quad()``: four zeros."""
minus = intrinsic(_minus)
"""``minus(left, right)``: the difference of two complex vectors of one kind."""
