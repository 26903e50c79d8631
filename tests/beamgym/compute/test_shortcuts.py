"""The shortcuts through Numba's compiler change no result, and no count of references."""

import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from beamgym.compute.jit import kernel, lean_kernel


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
