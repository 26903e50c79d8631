"""The innermost loop of a float32 matrix product, for a tile whose sums fit in the 16 registers of AVX2.

Each sum runs along the inner axis in order, so a result does not depend on the tile that it falls in.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from beamgym.compute.simd import _fused, _spread
from beamgym.compute.simd_real import SINGLES

TILE_ROWS = 4
HALF_VECTOR = SINGLES // 2


class _Matrix:
    """A C-ordered float32 matrix in the code that is being written."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self._builder, self._data, self._width = builder, array.data, builder.extract_value(array.shape, 1)

    def at(self, row: Any, column: Any, element: Any) -> Any:
        """The address of a number or a vector."""
        builder = self._builder
        address = builder.gep(self._data, [builder.add(builder.mul(row, self._width), column)])
        return builder.bitcast(address, element.as_pointer())


def _tile(*widths: int) -> Any:
    """The intrinsic for a tile whose rows are vectors of these ``widths``."""
    vectors = [ir.VectorType(ir.FloatType(), width) for width in widths]

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        matrices = zip(signature.args[:4], arguments[:4], strict=True)
        out, begun, left, right = (_Matrix(context, builder, *each) for each in matrices)
        top, start, stop, column, floor = arguments[4:]
        rows = [builder.add(top, top.type(offset)) for offset in range(TILE_ROWS)]
        parts = [(builder.add(column, top.type(sum(widths[:n]))), kind) for n, kind in enumerate(vectors)]
        places = [(row, *part) for row in rows for part in parts]
        sums = [cgutils.alloca_once_value(builder, kind(None)) for *_, kind in places]
        with builder.if_then(cgutils.is_not_null(builder, start)):
            for total, place in zip(sums, places, strict=True):
                builder.store(builder.load(begun.at(*place), align=4), total)
        with cgutils.for_range(builder, stop, start) as loop:
            entries, totals = (
                [builder.load(right.at(loop.index, *part), align=4) for part in parts],
                iter(sums),
            )
            for row in rows:
                factor = builder.load(left.at(row, loop.index, ir.FloatType()))
                for entry in entries:
                    total, spread = next(totals), _spread(builder, factor, entry.type)
                    builder.store(_fused(builder, spread, entry, builder.load(total)), total)
        for total, place in zip(sums, places, strict=True):
            pair = builder.load(total), _spread(builder, floor, place[-1])
            builder.store(builder.select(builder.fcmp_ordered(">", *pair), *pair), out.at(*place), align=4)

    def tile(
        typing: Any,
        out: Any,
        begun: Any,
        left: Any,
        right: Any,
        row: Any,
        start: Any,
        stop: Any,
        column: Any,
        floor: Any,
    ) -> Any:
        matrices = out, begun, left, right
        fit = all(each.dtype == types.float32 and each.ndim == 2 and each.layout == "C" for each in matrices)
        return (types.void(*matrices, *[types.intp] * 4, types.float32), build) if fit else None

    return intrinsic(tile)


narrow_tile = _tile(SINGLES)
"""``narrow_tile(out, begun, left, right, row, start, stop, column, floor)``: 4 × 16 entries of ``finish_product``."""
wide_tile = _tile(SINGLES, HALF_VECTOR)
"""The same for 4 × 24 entries."""
