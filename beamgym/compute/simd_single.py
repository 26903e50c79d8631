"""Vectors of eight complex numbers in single precision, which take half the memory and the time of ``simd``'s.

The operations are those of ``simd``, on planar float32 matrices and complex64 scalars. They check no bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from beamgym.compute import simd
from beamgym.compute.simd import LANES, _join, _product_added, _reader, _split, _spread, _writer

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])


class _SingleLanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="SingleComplexLanes")


@register_model(_SingleLanesType)
class _SingleLanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _PAIR)


_lanes = _SingleLanesType()


def _zeros(typing: Any) -> Any:
    return _lanes(), lambda *_: _PAIR(None)


def _add_scaled(typing: Any, total: Any, scalar: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        spread = [_spread(builder, part, _VECTOR) for part in _split(builder, arguments[1])]
        return _product_added(builder, arguments[0], spread, _split(builder, arguments[2]))

    return _lanes(_lanes, types.complex64, _lanes), build


def _add_inner(typing: Any, total: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imag = _split(builder, arguments[1])
        conjugate = [real, builder.fneg(imag)]
        return _product_added(builder, arguments[0], conjugate, _split(builder, arguments[2]))

    return _lanes(_lanes, _lanes, _lanes), build


def _widened(typing: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _join(builder, [builder.fpext(part, simd._VECTOR) for part in _split(builder, arguments[0])])

    return simd._lanes(_lanes), build


load = _reader(_lanes, _VECTOR)
store = _writer(_lanes, _VECTOR)
zeros = intrinsic(_zeros)
add_scaled = intrinsic(_add_scaled)
add_inner = intrinsic(_add_inner)
widened = intrinsic(_widened)
"""``widened(vector)``: the same numbers as a vector of ``simd``."""
