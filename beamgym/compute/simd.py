"""Vectors of eight complex numbers for Numba kernels.

A *planar* matrix is a C-ordered float64 or float32 array of shape (rows, 2, width): each row holds its real parts,
then its imaginary parts, and ``width`` is a multiple of ``LANES``. A vector has the precision of the array that it was
read from, and a scalar is rounded to that of its vector, so one kernel serves both. The operations are generic LLVM
vector code, which becomes AVX-512, AVX2, SSE or NEON to suit the CPU. They work only in kernels and check no bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    """A vector's Numba type. ``scalar`` is the complex type of one lane, and ``vector`` LLVM's type of one part."""

    def __init__(self, scalar: Any, vector: Any) -> None:
        super().__init__(name=f"ComplexLanes({scalar})")
        self.scalar, self.vector = scalar, vector


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.LiteralStructType([numba_type.vector] * 2))


_lanes = _LanesType(types.complex128, _VECTOR)
_single_lanes = _LanesType(types.complex64, ir.VectorType(ir.FloatType(), LANES))


def _lanes_of(array: Any) -> _LanesType:
    return _single_lanes if array.dtype in (types.float32, types.complex64) else _lanes


def _split(builder: Any, pair: Any) -> list[Any]:
    return [builder.extract_value(pair, part) for part in (0, 1)]


def _join(builder: Any, parts: list[Any], pair_type: Any = _PAIR) -> Any:
    return builder.insert_value(builder.insert_value(pair_type(ir.Undefined), parts[0], 0), parts[1], 1)


def _spread(builder: Any, scalar: Any, vector: Any = _VECTOR) -> Any:
    first = builder.insert_element(vector(ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, vector.count)(None))


def _fused(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    count, element = getattr(left.type, "count", 0), getattr(left.type, "element", left.type)
    name = f"llvm.fmuladd.{f'v{count}' * bool(count)}{element.intrinsic_name}"
    function = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(left.type, [left.type] * 3), name
    )
    return builder.call(function, [left, right, addend])


def _product_added(builder: Any, total: Any, left: list[Any], right: list[Any]) -> Any:
    real, imag = _split(builder, total)
    real = _fused(builder, left[1], builder.fneg(right[1]), _fused(builder, left[0], right[0], real))
    imag = _fused(builder, left[1], right[0], _fused(builder, left[0], right[1], imag))
    return _join(builder, [real, imag], total.type)


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any, element: Any) -> list[Any]:
    """Pointers to the real and imaginary parts at (matrix, row, column), the first three arguments."""
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    width = builder.extract_value(matrix.shape, 2)
    offset = builder.add(builder.mul(arguments[1], builder.add(width, width)), arguments[2])
    real = builder.gep(matrix.data, [offset])
    return [builder.bitcast(part, element.as_pointer()) for part in (real, builder.gep(real, [width]))]


def _reader(whole_vector: bool) -> Any:
    def read(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
        kind = _lanes_of(matrix)
        value_type, element = (kind, kind.vector) if whole_vector else (kind.scalar, kind.vector.element)

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            addresses = _addresses(context, builder, signature, arguments, element)
            parts = [builder.load(address, align=4) for address in addresses]
            return _join(builder, parts, context.get_value_type(value_type))

        return value_type(matrix, types.intp, types.intp), build

    return intrinsic(read)


def _writer(whole_vector: bool) -> Any:
    def write(typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
        kind = _lanes_of(matrix)
        value_type, element = (kind, kind.vector) if whole_vector else (kind.scalar, kind.vector.element)

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            addresses = _addresses(context, builder, signature, arguments, element)
            for part, address in zip(_split(builder, arguments[3]), addresses, strict=True):
                builder.store(part, address, align=4)

        return types.void(matrix, types.intp, types.intp, value_type), build

    return intrinsic(write)


def _interleaved(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any, Any]:
    """For (row, start): the address of 16 parts, whether the row has them all, and which of them it has."""
    row = context.make_array(signature.args[0])(context, builder, arguments[0])
    parts = ir.VectorType(_lanes_of(signature.args[0]).vector.element, 2 * LANES)
    left = builder.trunc(builder.sub(builder.extract_value(row.shape, 0), arguments[1]), _INDEX)
    places = ir.VectorType(_INDEX, parts.count)
    inside = builder.icmp_signed(
        "<", places([part // 2 for part in range(parts.count)]), _spread(builder, left, places)
    )
    address = builder.bitcast(builder.gep(row.data, [arguments[1]]), parts.as_pointer())
    return (address, parts), builder.icmp_signed(">=", left, _INDEX(LANES)), inside


def _masked(builder: Any, operation: str, parts: Any, result: Any, operands: list[Any]) -> Any:
    name = f"llvm.masked.{operation}.v{parts.count}{parts.element.intrinsic_name}.p0"
    function_type = ir.FunctionType(result, [each.type for each in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), operands)


def _is_complex_row(row: Any) -> bool:
    return row.ndim == 1 and row.layout == "C" and isinstance(row.dtype, types.Complex)


def _load_entries(typing: Any, row: Any, start: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (address, parts), whole, inside = _interleaved(context, builder, signature, arguments)
        found = cgutils.alloca_once(builder, parts)
        with builder.if_else(whole, likely=True) as (all_eight, fewer):
            with all_eight:
                builder.store(builder.load(address, align=4), found)
            with fewer:
                operands = [address, _INDEX(4), inside, parts(None)]
                builder.store(_masked(builder, "load", parts, parts, operands), found)
        both, places = builder.load(found), ir.VectorType(_INDEX, LANES)
        apart = [
            builder.shuffle_vector(both, both, places(list(range(part, 2 * LANES, 2)))) for part in (0, 1)
        ]
        return _join(builder, apart, context.get_value_type(signature.return_type))

    return (_lanes_of(row)(row, types.intp), build) if _is_complex_row(row) else None


def _store_entries(typing: Any, row: Any, start: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (address, parts), whole, inside = _interleaved(context, builder, signature, arguments)
        order = ir.VectorType(_INDEX, parts.count)(
            [part // 2 + part % 2 * LANES for part in range(parts.count)]
        )
        both = builder.shuffle_vector(*_split(builder, arguments[2]), order)
        with builder.if_else(whole, likely=True) as (all_eight, fewer):
            with all_eight:
                builder.store(both, address, align=4)
            with fewer:
                _masked(builder, "store", parts, ir.VoidType(), [both, address, _INDEX(4), inside])

    return (types.void(row, types.intp, _lanes_of(row)), build) if _is_complex_row(row) else None


def _zeros(typing: Any) -> Any:
    return _lanes(), lambda *_: _PAIR(None)


def _zeros_like(typing: Any, array: Any) -> Any:
    return _lanes_of(array)(array), lambda context, *_: context.get_value_type(_lanes_of(array))(None)


def _is_single(typing: Any, array: Any) -> Any:
    return types.boolean(array), lambda *_: ir.IntType(1)(_lanes_of(array) is _single_lanes)


def _widened(typing: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _join(builder, [builder.fpext(part, _VECTOR) for part in _split(builder, arguments[0])])

    return _lanes(vector), build


def _add_scaled(typing: Any, total: Any, scalar: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        spread = [_spread(builder, part, total.vector) for part in _split(builder, arguments[1])]
        return _product_added(builder, arguments[0], spread, _split(builder, arguments[2]))

    return total(total, total.scalar, total), build


def _add_product(typing: Any, total: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _product_added(
            builder, arguments[0], _split(builder, arguments[1]), _split(builder, arguments[2])
        )

    return types.complex128(types.complex128, types.complex128, types.complex128), build


def _add_inner(typing: Any, total: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imag = _split(builder, arguments[1])
        return _product_added(
            builder, arguments[0], [real, builder.fneg(imag)], _split(builder, arguments[2])
        )

    return total(total, total, total), build


def _scaled(typing: Any, scalar: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        spread = _spread(builder, arguments[0], vector.vector)
        parts = [builder.fmul(spread, part) for part in _split(builder, arguments[1])]
        return _join(builder, parts, arguments[1].type)

    return vector(vector.scalar.underlying_float, vector), build


def _total(typing: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = []
        for part in _split(builder, arguments[0]):
            for distance in (4, 2, 1):
                partners = ir.VectorType(_INDEX, LANES)([lane ^ distance for lane in range(LANES)])
                part = builder.fadd(part, builder.shuffle_vector(part, part, partners))
            sums.append(builder.extract_element(part, _INDEX(0)))
        return _join(builder, sums, context.get_value_type(types.complex128))

    return types.complex128(_lanes), build


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # read data into L2

    return types.void(array, types.intp), build


prefetch = intrinsic(_prefetch)
"""``prefetch(array, index)``: start to fetch the entry at this flat index of any C-ordered array."""
get = _reader(whole_vector=False)
"""``get(matrix, row, column)``: one entry."""
put = _writer(whole_vector=False)
"""``put(matrix, row, column, value)``: write one entry."""
load = _reader(whole_vector=True)
"""``load(matrix, row, column)``: the eight entries from ``column`` on."""
store = _writer(whole_vector=True)
"""``store(matrix, row, column, vector)``: write eight entries."""
load_entries = intrinsic(_load_entries)
"""``load_entries(row, start)``: eight entries of an ordinary complex array (n,). Those past its end are 0."""
store_entries = intrinsic(_store_entries)
"""``store_entries(row, start, vector)``: write those entries, but for any past the end."""
zeros = intrinsic(_zeros)
"""``zeros()``: eight zeros in double precision."""
zeros_like = intrinsic(_zeros_like)
"""``zeros_like(array)``: eight zeros in the precision of any array."""
is_single = intrinsic(_is_single)
"""``is_single(array)``: whether it has single precision. That is a constant, so a branch on it costs nothing."""
widened = intrinsic(_widened)
"""``widened(vector)``: the same numbers in double precision."""
add_scaled = intrinsic(_add_scaled)
"""``add_scaled(total, scalar, vector)``: total + scalar · vector, for a complex scalar."""
add_product = intrinsic(_add_product)
"""``add_product(total, left, right)``: total + left · right for complex scalars, in four fused operations."""
add_inner = intrinsic(_add_inner)
"""``add_inner(total, left, right)``: total + conj(left) · right, lane by lane."""
scaled = intrinsic(_scaled)
"""``scaled(scalar, vector)``: scalar · vector, for a real scalar."""
total = intrinsic(_total)
"""``total(vector)``: the sum of the eight lanes, which have double precision."""
