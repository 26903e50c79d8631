"""The shortcuts through Numba's compiler change no result, and no count of references."""

import sys
from typing import NamedTuple

import llvmlite.binding as llvm
import numba
import numpy as np
import pytest
from numba.np import arrayobj

from beamgym.compute.jit import SHORTCUT_VERSIONS, has_records, kernel, lean_kernel
from beamgym.radio.rank_one import Side, Update


class Pair(NamedTuple):
    left: np.ndarray
    right: np.ndarray
    count: int


def plain_choose(pair, spare, mode):
    left, right, count = pair
    if mode == 0:
        return left
    if mode == 1:
        return spare
    for _ in range(count):
        spare = right[::-1].copy() if mode == 2 else left
    if mode == 4:
        raise ValueError("refused")
    return spare


def plain_sum(pair):
    total, (left, right, count) = 0.0, pair
    while count:
        count -= 1
        total += left[count] / right[count] ** 2 + min(count, 1)
    return total


def plain_fused(values):
    squares = np.array([each * each for each in values])
    return np.sqrt(squares + 1.0) * values - 2.0


choose, lean_sum = kernel(plain_choose), lean_kernel(plain_sum)


@kernel
def outer(pair, spare, mode):
    return choose(pair, spare, mode), lean_sum(pair)


def test_results_and_references_on_every_path():
    left, right, spare = np.random.default_rng(0).uniform(1, 2, (3, 5)).tolist()
    pair, spare = Pair(np.array(left), np.array(right), 3), np.array(spare)
    arrays = pair.left, pair.right, spare
    before = list(map(sys.getrefcount, arrays))
    for mode in range(4):
        chosen, total = outer(pair, spare, mode)
        np.testing.assert_array_equal(chosen, plain_choose(pair, spare, mode))
        assert total == plain_sum(pair)
    del chosen
    assert list(map(sys.getrefcount, arrays)) == before
    with pytest.raises(ValueError, match="refused"):
        outer(pair, spare, 4)


@pytest.mark.slow
def test_comprehensions_and_array_expressions_still_compile():
    values = np.linspace(-1, 1, 7)
    np.testing.assert_array_equal(kernel(plain_fused)(values), plain_fused(values))


@kernel
def shout(value):
    print("value", value)


@kernel
def relay(value):
    shout(value)


def test_a_called_kernel_can_print(capsys):
    relay(3)
    assert capsys.readouterr().out == "value 3\n"


def test_a_users_own_numba_function_can_call_a_kernel():
    pair = Pair(np.arange(3.0), np.ones(3), 3)
    assert numba.njit(lambda pair: lean_sum(pair) + 1)(pair) == plain_sum(pair) + 1


def test_numba_is_left_as_it_was_after_a_kernel_that_does_not_compile():
    codegen = outer.targetctx.codegen()
    with pytest.raises(numba.TypingError):
        kernel(lambda value: lean_sum(value))(1)
    assert codegen._library_class is type(codegen)._library_class
    assert "get_call_type" not in vars(numba.types.Function)
    assert arrayobj.make_array.__module__ == arrayobj.__name__
    assert "_markup" not in vars(numba.core.errors.termcolor()) and llvm.ffi.lib._lock._cblist


@kernel
def renewed(side, turn):
    return Side(side.chosen, side.received, side.change, side.newest, side.candidates + turn)


@lean_kernel
def corners(update, sides):
    return update.known.chosen[0, 0, 0] + 10 * update.right[0, 0, 0] + 100 * sides[1].newest[0, 0, 0]


def plain_turns(update, turns, renew, read):
    side, total = update.known, 0.0
    for turn in range(turns):
        before, side = side, renew(side, turn)
        total = 2 * total + read(update, (before, side)) + before.candidates[0, 0, 0]
    return total, side


def test_records_are_passed_by_address_with_the_same_results_and_references():
    arrays = [np.full((1, 1, 1), float(number)) for number in range(13)]
    update = Update(Side(*arrays[:5]), *arrays[5:])
    assert has_records([numba.typeof(update)]) == (numba.version_info.short in SHORTCUT_VERSIONS)
    assert not has_records([numba.typeof(Pair(arrays[0], arrays[1], 1))])
    expected = plain_turns(update, 7, renewed.py_func, corners.py_func)
    before = list(map(sys.getrefcount, arrays))
    for caller in kernel(plain_turns), numba.njit(plain_turns):
        np.testing.assert_equal(caller(update, 7, renewed, corners), expected)
    assert list(map(sys.getrefcount, arrays)) == before


def plain_operations(single, double, whole, wave):
    counts, flags = np.zeros((2, whole), np.int32), np.zeros(whole, np.bool_)
    table = np.empty((whole, 2), wave.dtype)
    table[:] = wave[0] * wave[1]
    shaped = table.reshape(-1)[1:]
    extremes = (
        max(single, double),
        min(double, single),
        max(whole, 2, single),
        min(whole, -1),
        max(single, single),
    )
    return extremes, counts, flags, shaped, wave[0] * double, shaped[0] * 1j


@pytest.mark.slow
def test_operations_that_are_written_directly_give_what_numbas_own_do():
    ours, theirs = kernel(plain_operations), numba.njit(plain_operations)
    for single, double in (1.5, 0.1), (np.nan, 2.0), (3.0, np.nan), (-0.0, 0.0), (np.inf, -np.inf):
        arguments = np.float32(single), double, 3, np.array([0.1 + 0.7j, 1 / 3 - 2j], np.complex64)
        assert repr(ours(*arguments)) == repr(theirs(*arguments))
    assert ours.nopython_signatures == theirs.nopython_signatures
    with pytest.raises(ValueError, match="negative dimensions"):
        ours(np.float32(1), 1.0, -1, arguments[-1])
