"""Random numbers addressed by (key, counter), from the SplitMix64 generator.

A draw is a pure function of its address. A kernel can therefore draw only the numbers it needs, in any order
and on any thread, and still see the stream that every other policy sees.
"""

import math

import numpy as np

from beamgym.compute.jit import kernel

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
def complex_normal(key: np.uint64, counter: int) -> complex:
    """A draw from CN(0, 1), by the polar method."""
    bits = _bits(key, counter)
    while True:
        real = (float(bits >> np.uint64(32)) + 0.5) * 2.0**-31 - 1.0
        imag = (float(bits & np.uint64(0xFFFFFFFF)) + 0.5) * 2.0**-31 - 1.0
        radius = real * real + imag * imag
        if radius < 1.0:
            scale = math.sqrt(-math.log(radius) / radius)
            return complex(real * scale, imag * scale)
        bits = _bits(bits, 0)
