import numpy as np

from beamgym.compute.jit import lean_kernel
from beamgym.compute.simd_real import lane_sum, larger, log1p, read, repeated, smaller, write


@lean_kernel
def apply(table):
    for column in range(0, table.shape[1], 8):
        x = read(table, 0, column)
        write(table, 1, column, log1p(x))
        write(table, 2, column, larger(smaller((2.0 - x) / (x + 1.0) * x, repeated(0.5)), repeated(-3.0)))


def test_real_lanes_match_numpy():
    table = np.zeros((3, 4000))
    x = table[0] = np.r_[0.0, np.geomspace(1e-300, 1e300, 1999), np.linspace(0, 9, 2000)]
    apply(table)
    np.testing.assert_allclose(table[1], np.log1p(x), rtol=1e-13)
    np.testing.assert_allclose(table[2], np.clip((2 - x) / (x + 1) * x, -3, 0.5), rtol=1e-15)


@lean_kernel
def apply_in_singles(table):
    total = 0.0
    for column in range(0, table.shape[1], 16):
        x = read(table, 0, column)
        write(table, 1, column, log1p(x))
        write(table, 2, column, larger(smaller((2.0 - x) / (x + np.float32(1.0)), 0.5), -0.9))
        total += lane_sum(read(table, 1, column))
    return total


def test_single_lanes_match_numpy():
    table = np.zeros((3, 4000), np.float32)
    table[0] = np.r_[0.0, np.geomspace(1e-30, 1e30, 1999), np.linspace(0, 9, 2000)]
    x, total = table[0].astype(np.float64), apply_in_singles(table)
    np.testing.assert_allclose(table[1], np.log1p(x), rtol=5e-7)
    np.testing.assert_allclose(table[2], np.clip((2 - x) / (x + 1), -0.9, 0.5), atol=2e-7)
    np.testing.assert_allclose(total, np.log1p(x).sum(), rtol=1e-6)
