"""Random numbers addressed by (key, counter), from the SplitMix64 generator.

A draw is a pure function of its address. A kernel can therefore draw only the numbers it needs, in any order
and on any thread, and still see the stream that every other policy sees.
"""

import math

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd import LANES, load, store_entries
from beamgym.compute.simd_real import log1p, powers, read, root, times, write

_STRIDE = np.uint64(0x9E3779B97F4A7C15)


@kernel
def _bits(key: np.uint64, counter: int) -> np.uint64:
    bits = key + np.uint64(counter + 1) * _STRIDE
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def uniform(key: np.uint64, counter: int) -> float:
    """A draw from the open interval (0, 1)."""
    return (float(_bits(key, counter) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def _point(bits: np.uint64) -> tuple[float, float]:
    """A uniform point of the square from (−1, −1) to (1, 1). Signed integers convert to floats fastest."""
    centred = bits ^ np.uint64(0x8000000080000000)
    return (np.int32(centred >> np.uint64(32)) + 0.5) * 2.0**-31, (np.int32(centred) + 0.5) * 2.0**-31


@kernel
def complex_normal(key: np.uint64, counter: int) -> complex:
    """A draw from CN(0, 1), by the polar method."""
    bits = _bits(key, counter)
    while True:
        real, imag = _point(bits)
        radius = real * real + imag * imag
        if radius < 1.0:
            scale = math.sqrt(-math.log(radius) / radius)
            return complex(real * scale, imag * scale)
        bits = _bits(bits, 0)


@kernel
def normals_scratch(count: int) -> tuple[np.ndarray, ...]:
    """What ``complex_normals`` needs to draw up to ``count`` numbers at a time."""
    width = (count + LANES - 1) // LANES * LANES
    return (
        np.empty(width, np.uint64),
        np.empty(width, np.uint64),
        np.ones((1, 2, width)),
        np.empty((1, width)),
    )


@lean_kernel
def complex_normals(key: np.uint64, counter: int, scratch: tuple, out: np.ndarray) -> None:
    """Fill ``out`` (n,) with the draws of ``complex_normal`` from ``counter`` on, up to rounding, but faster.

    The points that fall outside the circle are listed and drawn again together, so no branch depends on chance.
    """
    bits, outside, points, inverses = scratch
    real, imag, count = points[0, 0], points[0, 1], np.uint64(0)
    for index in range(len(out)):
        bits[index] = _bits(key, counter + index)
    for index in range(len(out)):
        real[index], imag[index] = _point(bits[index])
    for index in range(len(out)):
        outside[count] = index
        count += np.uint64(real[index] * real[index] + imag[index] * imag[index] >= 1.0)
    while count:
        listed, count = count, np.uint64(0)
        for place in range(listed):
            again = outside[place]
            bits[again] = _bits(bits[again], 0)
            x, y = _point(bits[again])
            real[again], imag[again], outside[count] = x, y, again
            count += np.uint64(x * x + y * y >= 1.0)
    for start in range(0, len(out), LANES):  # Short loops let the processor overlap more of their rounds.
        write(inverses, 0, start, 1.0 / powers(load(points, 0, start)))
    for start in range(0, len(out), LANES):
        inverse = read(inverses, 0, start)
        write(inverses, 0, start, log1p((1.0 - powers(load(points, 0, start))) * inverse) * inverse)
    for start in range(0, len(out), LANES):
        store_entries(out, start, times(root(read(inverses, 0, start)), load(points, 0, start)))
