"""A check that a source's delays are precise enough for the sub-bands of an env."""

import math
import warnings

import numpy as np

from beamgym.channels.sets import PathTable, Taps

# With one more digit than the band needs, a tenth of the users with two paths lie on the coarse grid by chance.
_SUSPECT_SHARE = 0.3
_FEW_DELAYS = (
    8  # Up to this many different delays may be a profile that someone chose, such as 0, 100 and 200 ns.
)


def warn_of_rounded_delays(
    paths: PathTable | Taps, subbands: int, bandwidth_hz: float, what: str = "users"
) -> None:
    """Warn if the delays were saved with so few digits that sub-bands are more alike than they should be.

    If a user's delays differ by multiples of a step q, its frequency response repeats every 1/q. The correlation
    between two sub-bands is then wrong once they are more than 1/(2q) apart. ``what`` names the owners of the paths.
    """
    if paths.delay is None or subbands < 2:
        return
    span_hz = bandwidth_hz * (subbands - 1) / subbands
    step = 10.0 ** math.ceil(math.log10(0.5 / span_hz))
    counts, owners = np.diff(paths.starts), paths.owners
    excess = (paths.delay - paths.delay[paths.starts[owners]]) / step
    off_grid = np.bincount(owners, np.abs(excess - excess.round()) > 0.01, len(counts))
    rounded = (counts > 1) & (off_grid == 0)
    if rounded.sum() <= _SUSPECT_SHARE * (counts > 1).sum():
        return
    delays = np.column_stack([owners, excess.round()])[rounded[owners]]
    coincide = len(np.unique(delays, axis=0)) < len(delays)
    if coincide or len(np.unique(paths.delay)) > _FEW_DELAYS:
        problem = (
            f"differ by multiples of {1e9 * step:g} ns, so their channels repeat every {1e-6 / step:g} MHz"
            if delays[:, 1].any()
            else "are equal, so all their sub-bands are the same"
        )
        warnings.warn(
            f"The delays of {paths.source} seem to be rounded: for {rounded.sum():,} {what}, those of all paths "
            f"{problem}. Save the delays to {1e8 * step:g} ns or finer, or use subbands=1.",
            stacklevel=2,
        )
