"""Read an array's header where it is. At each use of an array, Numba would first copy its header to the stack."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from numba import types
from numba.core import cgutils
from numba.np import arrayobj

_usual_class = arrayobj.make_array


@contextmanager
def reading_headers_in_place() -> Iterator[None]:
    """Do so in this block. The caller holds Numba's compiler lock, so no other thread's code is affected."""
    before, arrayobj.make_array = arrayobj.make_array, _header_class
    try:
        yield
    finally:
        arrayobj.make_array = before


@cache
def _header_class(kind: Any) -> Any:
    usual = _usual_class(kind)
    return type("Header", (_Header, usual), {}) if type(kind) is types.Array else usual


class _Header:
    """Numba's view of a header. The copy is made only if its address is asked for, as it is to change a field."""

    _given: Any = None

    def __init__(self: Any, context: Any, builder: Any, value: Any = None, ref: Any = None) -> None:
        if value is None or ref is not None:
            super().__init__(context, builder, value, ref)  # type: ignore[call-arg]
            return
        self._context, self._builder, self._given, self._be_type = context, builder, value, value.type
        self._datamodel = context.data_model_manager[self._fe_type]
        self._place = builder.block, builder.block.instructions[max(builder._anchor - 1, 0) : builder._anchor]

    def __getattr__(self: Any, name: str) -> Any:
        if name not in ("_value", "_outer_ref") or self._given is None:
            return super().__getattr__(name)  # type: ignore[misc]
        # The copy goes where Numba would have made it, so that it comes before every later use.
        builder, (block, before) = self._builder, self._place
        self._value = self._outer_ref = cgutils.alloca_once(builder, self._be_type)
        with builder.goto_block(block):
            if block is not builder.function.entry_basic_block:  # There it must follow the new variable.
                builder.position_after(*before) if before else builder.position_at_start(block)
            builder.store(self._given, self._value)
        self._given = None
        return self._value

    def __getitem__(self: Any, index: int) -> Any:
        if self._given is None:
            return super().__getitem__(index)  # type: ignore[misc]
        return self._builder.extract_value(self._given, index)

    @property
    def shape(self: Any) -> Any:
        return self[self._datamodel.get_field_position("shape")]

    def _getvalue(self: Any) -> Any:
        return super()._getvalue() if self._given is None else self._given  # type: ignore[misc]
