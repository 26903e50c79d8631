"""Write less LLVM code for a kernel. Python writes it an instruction at a time, and LLVM would delete most of it."""

from collections import Counter, defaultdict
from functools import cached_property
from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import ir
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.cpu import CPUContext
from numba.core.lowering import Lower
from numba.core.runtime.context import NRTContext

from beamgym.compute.compiler.records import Received, is_record

_WITHOUT_EFFECT = {
    llvm.ExtractValue,
    llvm.InsertValue,
    llvm.GEPInstr,
    llvm.LoadInstr,
    llvm.AllocaInstr,
    Received,
}


class _Builder(llvm.IRBuilder):
    def extract_value(self, whole: Any, index: Any, name: str = "") -> Any:
        """A member that was just put into a tuple or an array's header is used as it is."""
        while isinstance(index, int) and isinstance(whole, llvm.InsertValue) and len(whole.indices) == 1:
            if whole.indices[0] == index:
                return whole.value
            whole = whole.aggregate
        if isinstance(whole, Received) and isinstance(index, int):
            return whole.member(self, index)
        return super().extract_value(whole, index, name)


def _drop_unused(function: Any) -> None:
    """Remove the packing and unpacking of values that nothing reads."""
    waiting = [
        each for block in function.blocks for each in block.instructions if type(each) not in _WITHOUT_EFFECT
    ]
    used = set(map(id, waiting))
    while waiting:
        user = waiting.pop()
        for each in (
            [value for value, _ in user.incomings] if isinstance(user, llvm.PhiInstr) else user.operands
        ):
            if type(each) in _WITHOUT_EFFECT and id(each) not in used:
                used.add(id(each))
                waiting.append(each)
    for block in function.blocks:
        block.instructions = [each for each in block.instructions if id(each) in used]


class _References(NRTContext):
    def get_meminfos(self, builder: Any, kind: Any, value: Any) -> list[Any]:
        """The counted references in a value, found without unpacking the members that hold none."""
        models = self._context.data_model_manager
        model = models[kind]
        found = [(kind, model.get_nrt_meminfo(builder, value))] if model.has_nrt_meminfo() else []
        for member, take in model.traverse(builder):
            if models[member].contains_nrt_meminfo():
                found += self.get_meminfos(builder, member, take(value))
        return found


class KernelContext(CPUContext):
    """The tables and helpers with which a kernel is lowered."""

    @cached_property
    def nrt(self) -> _References:
        return _References(self, self.enable_nrt)

    def get_function(self, function: Any, signature: Any, *more: Any, **keywords: Any) -> Any:
        """Each use of an array asks whether it wraps another. Numba would search all its tables twice to say no."""
        if isinstance(function, str) and function == "__array__" and type(signature.args[0]) is types.Array:
            raise NotImplementedError
        return super().get_function(function, signature, *more, **keywords)


class KernelLower(Lower):
    """Keeps the variables that are set once, at the top of a function, off the stack.

    Those are the arguments and what is unpacked from them. Numba would copy a whole tuple of arrays at each use.
    Such a variable must own no reference, since it cannot be cleared. So it is an argument, which the caller keeps
    alive, or else it is not counted at all.
    """

    def init(self) -> None:
        super().init()
        self._constant: dict[str, Any] = {}
        if self.func_ir.func_id.is_generator or self.flags.debuginfo:
            return
        assigned = Counter(
            each.target.name for block in self.blocks.values() for each in block.find_insts(ir.Assign)
        )
        for each in self.blocks[self.firstblk].find_insts(ir.Assign):
            name = each.target.name
            if assigned[name] == 1 and (self._is_borrowed(each) or not self._is_counted(name)):
                self._constant[name] = None

    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.builder.__class__ = _Builder
        if self.context.enable_nrt and is_record(description.restype):
            self.function.attributes.add("noinline")  # the mark that ``machine_code`` looks for

    def lower_normal_function(self, description: Any) -> None:
        super().lower_normal_function(description)
        if not self.flags.debuginfo:  # A debugger's notes use values too.
            _drop_unused(self.function)

    def post_block(self, block: Any) -> None:
        """Mark each loop as not to be unrolled for a length that is known only at run time.

        The loops here are short, so the copies would gain nothing, and they are a good part of LLVM's work.
        """
        super().post_block(block)
        for mark in self._loop_marks.get(id(block), ()):
            self.builder.block.terminator.set_metadata("llvm.loop", mark)

    @cached_property
    def _loop_marks(self) -> dict[int, list[Any]]:
        """The mark of each loop, under the id of each block that jumps back to its start."""
        graph, marks = compute_cfg_from_blocks(self.blocks), defaultdict(list)
        hint = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
        for loop in graph.loops().values():
            mark = llvm.MDValue(self.module, [], str(len(self.module.metadata)))
            mark.operands = mark, hint  # LLVM tells loops apart by marks that refer to themselves.
            for label, _ in graph.predecessors(loop.header):
                if label in loop.body:
                    marks[id(self.blocks[label])].append(mark)
        return marks

    def _is_borrowed(self, assignment: Any) -> bool:
        value = assignment.value
        return isinstance(value, ir.Arg) and self.typeof(f"arg.{value.name}") == self.typeof(
            assignment.target.name
        )

    def _is_counted(self, name: str) -> bool:
        return (
            self.context.enable_nrt
            and self.context.data_model_manager[self.typeof(name)].contains_nrt_meminfo()
        )

    def lower_assign(self, kind: Any, assignment: Any) -> Any:
        if assignment.target.name in self._constant and self._is_borrowed(assignment):
            return self.fnargs[assignment.value.index]
        return super().lower_assign(kind, assignment)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._constant:
            self._constant[name] = value
        else:
            super().storevar(value, name, argidx)

    def loadvar(self, name: str) -> Any:
        return self._constant[name] if name in self._constant else super().loadvar(name)

    def delvar(self, name: str) -> None:
        if name not in self._constant and self._is_counted(name):
            super().delvar(name)
