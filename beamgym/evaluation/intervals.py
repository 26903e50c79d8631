"""95% intervals over episodes: Student's for a mean, and a paired bootstrap between two policies."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

LEVEL = 0.95
RESAMPLES = 10_000
_BOOTSTRAP_SEED = 0
_DRAWS_AT_ONCE = 2_000_000

Interval = tuple[float, float] | None


def _student(count: int) -> float:
    return float(stdtrit(count - 1, (1 + LEVEL) / 2))


def mean_with_interval(values: np.ndarray) -> tuple[float | None, Interval]:
    """The mean of the values that are not NaN, and its interval if there are two or more.

    One value of −∞ shows that the expectation is −∞, so the interval shrinks to that point.
    """
    values = values[~np.isnan(values)]
    if not len(values):
        return None, None
    mean = float(values.mean())
    if len(values) < 2:
        return mean, None
    half = _student(len(values)) * values.std(ddof=1) / math.sqrt(len(values)) if math.isfinite(mean) else 0
    return mean, (float(mean - half), float(mean + half))


def paired(ours: np.ndarray, theirs: np.ndarray, *, ratio: bool = True) -> dict[str, Any]:
    """The difference and the ratio of two policies' means on the same episodes, with bootstrap intervals.

    Episodes are resampled in pairs, from a fixed seed. What is undefined, such as −∞ less −∞, is None.
    """
    both = np.stack([ours, theirs])
    both = both[:, ~np.isnan(both).any(axis=0)]
    found: dict[str, Any] = dict.fromkeys(("difference", "difference_interval", "ratio", "ratio_interval"))
    count = both.shape[1]
    if not count:
        return found
    mean, reference = map(float, both.mean(axis=1))
    found["difference"] = None if math.isnan(mean - reference) else mean - reference
    found["ratio"] = mean / reference if ratio and reference > 0 else None
    if count > 1 and np.isfinite(both).all():
        means = _resampled_means(both)
        found["difference_interval"] = _widened(found["difference"], means[0] - means[1], count)
        if found["ratio"] is not None:
            with np.errstate(all="ignore"):
                found["ratio_interval"] = _ratio_interval(found["ratio"], means[0] / means[1], count)
    return found


def _resampled_means(both: np.ndarray) -> np.ndarray:
    rng, count = np.random.default_rng(_BOOTSTRAP_SEED), both.shape[1]
    batch = max(_DRAWS_AT_ONCE // count, 1)
    sizes = [min(batch, RESAMPLES - start) for start in range(0, RESAMPLES, batch)]
    return np.hstack([both.take(rng.integers(count, size=(size, count)), 1).mean(axis=2) for size in sizes])


def _ratio_interval(estimate: float, resampled: np.ndarray, count: int) -> Interval:
    """The interval is taken on a logarithmic scale, so that it stays positive and inverts with the ratio."""
    if not estimate:
        return None if np.isnan(resampled).any() else (0.0, 0.0)
    ends = _widened(math.log(estimate), np.log(resampled), count)
    return None if ends is None else (float(np.exp(ends[0])), float(np.exp(ends[1])))


def _widened(estimate: float, resampled: np.ndarray, count: int) -> Interval:
    """The percentile interval, which is too narrow for few episodes, stretched about the estimate.

    The factor gives it Student's width on normal data, and tends to 1.
    """
    if np.isnan(resampled).any():
        return None
    ends = np.quantile(resampled, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], method="inverted_cdf")
    factor = math.sqrt(count / (count - 1)) * _student(count) / ndtri((1 + LEVEL) / 2)
    low, high = estimate + factor * (ends - estimate)
    return float(low), float(high)
