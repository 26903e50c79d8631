"""Weighted water-filling, which proposes the steps of both blocks."""

import numpy as np

from beamgym.compute.jit import kernel

_BISECTIONS = 44


@kernel
def water_fill(
    weights: np.ndarray, gains: np.ndarray, prices: np.ndarray, budget: float, cap: float
) -> np.ndarray:
    """Maximise ``Σ weights · ln(1 + gains · x) − prices · x`` over x in [0, cap] with ``Σ x ≤ budget``."""
    size = len(weights)
    floors, levels, over, under = np.empty(size), np.empty(size), np.zeros(size), np.zeros(size)
    low = high = spent_over = spent_under = 0.0
    for i in range(size):
        useful = weights[i] * gains[i] > 1e-250
        floors[i] = 1.0 / gains[i] if useful else 1e300
        high = max(high, weights[i] * min(gains[i], 2.0 * size / budget))
    multiplier = 1e-250
    for turn in range(_BISECTIONS):
        spent = 0.0
        for i in range(size):
            levels[i] = min(max(weights[i] / (multiplier + prices[i]) - floors[i], 0.0), cap)
        for i in range(size):
            spent += levels[i]
        if spent > budget:
            low, spent_over, over, levels = multiplier, spent, levels, over
        elif turn == 0:
            return levels
        else:
            high, spent_under, under, levels = multiplier, spent, levels, under
        multiplier = max(0.5 * (low + high) if low > 1e-250 else high / 64, 1e-250)
        if high - low < 1e-7 * high:
            break
    mix = (budget - spent_under) / (spent_over - spent_under)
    for i in range(size):
        under[i] += mix * (over[i] - under[i])
    return under
