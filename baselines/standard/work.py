"""Room for the greedy choice on one sub-band, and the candidates that are loaded into it."""

from typing import NamedTuple

import numpy as np

from baselines.standard.slot import Slot, weight_of
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import planar
from beamgym.compute.simd import LANES, load, put
from beamgym.compute.simd_real import powers, repeated, write

# The rows of ``Work.traits``. USABLE is 1 / (backoff · margin), NORM is ‖g‖², and REGULARISER is what a user adds to α.
WEIGHT, USABLE, TOLERANCE, KEPT, NORM, REGULARISER, _TRAITS = range(7)


class Side(NamedTuple):
    """The channels as the base station has them, or as they are. All are planar."""

    candidates: np.ndarray  # (K, candidates)
    chosen: np.ndarray  # G (K, L)
    received: np.ndarray  # Gᴴ W (L, L)
    change: np.ndarray  # Gᴴ r (L, 8)
    newest: np.ndarray  # (L, 8) the row of ``received`` that a candidate user adds


class Work(NamedTuple):
    """A candidate makes the precoder ``W + r vᴴ``. An axis of 8 runs over the candidates in hand."""

    known: Side
    true: Side
    gram: np.ndarray  # (L, candidates) Gᴴ times each candidate
    inverse: np.ndarray  # X = (Gᴴ G + α I)⁻¹
    precoder: np.ndarray  # W = G X
    left: np.ndarray  # r (K, 8), or Wᴴ r (L, 8)
    right: np.ndarray  # v (L, 8)
    scratch: np.ndarray  # (L, L)
    # The rest are real.
    traits: np.ndarray  # a row for each trait, and a column for each candidate
    error: np.ndarray  # (K, candidates)
    entry_power: np.ndarray  # (L · K, 8) of the precoder
    beam_power: np.ndarray  # (K, 8)
    column_power: np.ndarray  # (L, 8) of the precoder, and then the factor ζ² that scales it
    usable: np.ndarray  # (L, 8) the SINRs that the value counts
    sinrs: np.ndarray  # (L, candidates) those that the link would go by
    values: np.ndarray  # (1, candidates)


@kernel
def _side(streams: int, beams: int, width: int) -> Side:
    received, change, newest = planar(streams, streams), planar(streams, 1), planar(streams, 1)
    return Side(planar(beams, width), planar(beams, streams), received, change, newest)


@kernel
def _real(rows: int, columns: int) -> np.ndarray:
    room = planar((rows + 1) // 2, columns)
    return room.reshape((2 * room.shape[0], room.shape[2]))


@kernel
def new_work(slot: Slot, beams: int, candidates: int) -> Work:
    """Room for so many beams, and so many candidate users or beams."""
    streams, aged, known = slot.streams, len(slot.error) > 0, _side(slot.streams, beams, candidates)
    true = _side(streams, beams, candidates) if len(slot.channel) else known
    return Work(
        known=known,
        true=true,
        gram=planar(streams, candidates),
        inverse=planar(streams, streams),
        precoder=planar(beams, streams),
        left=planar(max(beams, streams), 1),
        right=planar(streams, 1),
        scratch=planar(streams, streams),
        traits=_real(_TRAITS, candidates),
        error=_real(beams * aged, candidates),
        entry_power=_real(beams * streams * aged, 1),
        beam_power=_real(beams, 1),
        column_power=_real(streams, 1),
        usable=_real(streams, 1),
        sinrs=_real(streams, candidates),
        values=_real(1, candidates),
    )


@lean_kernel
def gather(out: np.ndarray, channels: np.ndarray, users: np.ndarray, beams: np.ndarray) -> None:
    """Write the ``users``' ``channels`` (N, M) on the ``beams`` as the columns of the planar ``out``."""
    for place in range(len(users)):
        row = channels[users[place]]
        for k in range(len(beams)):
            put(out, k, place, row[np.uint64(beams[k])])


@lean_kernel
def load_candidates(
    work: Work, slot: Slot, band: int, users: np.ndarray, beams: np.ndarray, need: np.ndarray
) -> None:
    """Make these ``users`` the candidates. From here on they go by their places in that list."""
    traits = work.traits
    gather(work.known.candidates, slot.estimate[band], users, beams)
    if len(slot.channel):
        gather(work.true.candidates, slot.channel[band], users, beams)
    for place, n in enumerate(users):
        traits[WEIGHT, place], traits[USABLE, place] = (
            weight_of(slot, need, n),
            1.0 / (slot.backoff[n] * slot.margin),
        )
        traits[TOLERANCE, place], traits[KEPT, place] = slot.tolerance[n], slot.kept[n]
        traits[REGULARISER, place] = 0.0
        for k in range(len(beams) if len(slot.precoder_error) else 0):
            traits[REGULARISER, place] += slot.precoder_error[n, np.uint64(beams[k])] / len(beams)
        for k in range(len(beams) if len(slot.error) else 0):
            work.error[k, place] = slot.error[n, np.uint64(beams[k])]
    for column in range(0, len(users), LANES):
        norm = repeated(0.0)
        for k in range(len(beams)):
            norm = norm + powers(load(work.known.candidates, k, column))
        write(traits, NORM, column, norm)
