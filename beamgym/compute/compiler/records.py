"""Pass beamgym's named tuples of arrays from kernel to kernel by their address.

Numba passes each array as seven or more numbers, so a tuple of twenty takes hundreds, which are unpacked and packed
again at every call. That would be nearly half of the code to compile.
"""

from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils
from numba.core.datamodel import default_manager, models

_PACKAGES = ("agents", "baselines", "beamgym")  # Other people's tuples keep Numba's convention.


def is_record(kind: Any) -> bool:
    """Whether values of this Numba type are passed by their address."""
    return (
        isinstance(kind, types.BaseNamedTuple)
        and kind.instance_class.__module__.partition(".")[0] in _PACKAGES
        and any(isinstance(member, types.Array) or is_record(member) for member in kind)
    )


def has_records(kinds: Any) -> bool:
    """Whether a call passes any, where ``kinds`` are the Numba types of its arguments."""
    return any(is_record(each) or (isinstance(each, types.BaseTuple) and has_records(each)) for each in kinds)


class Received(llvm.LoadInstr):
    """A record that a function was given, or a part of one. Nothing writes to it while the function runs."""

    def __init__(self, builder: Any, address: Any) -> None:
        super().__init__(builder.block, address)
        builder._insert(self)
        self._members: dict[int, Received] = {}

    def member(self, builder: Any, index: int) -> "Received":
        """One member, which is read once, at the top of the function. The whole is then seldom read at all."""
        if index not in self._members:
            with builder.goto_block(self.parent):
                address = cgutils.gep_inbounds(builder, self.operands[0], 0, index)
                self._members[index] = Received(builder, address)
        return self._members[index]


class _ByAddress:
    def get_argument_type(self: Any) -> Any:
        return self.get_value_type().as_pointer()

    def as_argument(self, builder: Any, value: Any) -> Any:
        if isinstance(value, Received):
            return value.operands[0]
        with builder.goto_entry_block():
            address = builder.alloca(value.type)
        builder.store(value, address)
        return address

    def from_argument(self, builder: Any, address: Any) -> Any:
        return Received(builder, address)


def _register(kind: type, usual: Any) -> None:
    own = type(f"Record{usual.__name__}", (_ByAddress, usual), {})
    default_manager.register(kind, lambda manager, each: (own if is_record(each) else usual)(manager, each))


_register(types.NamedTuple, models.TupleModel)
_register(types.NamedUniTuple, models.UniTupleModel)
