"""The float32 product, on every size of tile."""

import numpy as np

from beamgym.compute.dense import NO_FLOOR, finish_product, product, table


def filled(rng, rows, columns):
    matrix = table(rows, columns)
    matrix[:rows, :columns] = rng.normal(size=(rows, columns))
    return matrix


def test_the_product_is_numpys_and_stays_within_the_padding():
    rng = np.random.default_rng(0)
    for columns in range(1, 100):
        rows, inner = rng.integers(1, 20, 2).tolist()
        left, right = filled(rng, rows, inner), filled(rng, inner, columns)
        floor, out = NO_FLOOR if columns % 2 else np.float32(0.0), table(rows + 8, columns)
        out[:] = 7.0
        product(out, left, right, rows, inner, columns, floor)
        expected = np.maximum(left[:rows, :inner] @ right[:inner, :columns], floor)
        np.testing.assert_allclose(out[:rows, :columns], expected, atol=1e-5)
        assert (out[len(left) :] == 7.0).all()

        known, begun, finished = int(rng.integers(inner + 1)), table(rows, columns), table(rows, columns)
        product(begun, left, right, rows, known, columns, NO_FLOOR)
        finish_product(finished, begun, left, right, rows, known, inner, columns, floor)
        np.testing.assert_array_equal(finished[:rows, :columns], out[:rows, :columns])
