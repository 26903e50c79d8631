"""Room for the greedy choice on one sub-band, and the candidates that are loaded into it."""

from typing import NamedTuple

import numpy as np

from baselines.standard.slot import Slot, weight_of
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import planar
from beamgym.compute.simd import LANES, get, load, put
from beamgym.compute.simd_real import powers, repeated, write
from beamgym.radio.rank_one import Side, Update, gather, new_side, new_update, real_table

# The rows of ``Work.traits``. USABLE is 1 / (backoff · margin), NORM is ‖g‖², and REGULARISER is what a user adds to α.
WEIGHT, USABLE, TOLERANCE, KEPT, NORM, REGULARISER, _TRAITS = range(7)


class Work(NamedTuple):
    """The ``update`` of the precoder, and what the greedy choice keeps beside it."""

    update: Update
    true: Side
    gram: np.ndarray  # (L, candidates) Gᴴ times each candidate, planar
    # The rest are real.
    traits: np.ndarray  # a row for each trait, and a column for each candidate
    error: np.ndarray  # (K, candidates)
    usable: np.ndarray  # (L, 8) the SINRs that the value counts
    sinrs: np.ndarray  # (L, candidates) those that the link would go by
    values: np.ndarray  # (1, candidates)


@kernel
def new_work(slot: Slot, beams: int, candidates: int) -> Work:
    """Room for so many beams, and so many candidate users or beams."""
    streams, aged = slot.streams, len(slot.error) > 0
    update = new_update(streams, beams, candidates, aged)
    return Work(
        update=update,
        true=new_side(streams, beams, candidates) if len(slot.channel) else update.known,
        gram=planar(streams, candidates),
        traits=real_table(_TRAITS, candidates),
        error=real_table(beams * aged, candidates),
        usable=real_table(streams, 1),
        sinrs=real_table(streams, candidates),
        values=real_table(1, candidates),
    )


@lean_kernel
def load_candidates(
    work: Work, slot: Slot, band: int, users: np.ndarray, beams: np.ndarray, need: np.ndarray
) -> None:
    """Make these ``users`` the candidates. From here on they go by their places in that list."""
    traits = work.traits
    gather(work.update.known.candidates, slot.estimate[band], users, beams)
    if len(slot.channel):
        gather(work.true.candidates, slot.channel[band], users, beams)
    for place in range(len(users)):
        n, at, added = users[place], np.uint64(place), 0.0
        row = np.uint64(n)
        traits[WEIGHT, at], traits[USABLE, at] = (
            weight_of(slot, need, n),
            1.0 / (slot.backoff[row] * slot.margin),
        )
        traits[TOLERANCE, at], traits[KEPT, at] = slot.tolerance[row], slot.kept[row]
        for k in range(len(beams) if len(slot.precoder_error) else 0):
            added += slot.precoder_error[row, np.uint64(beams[k])]
        traits[REGULARISER, at] = added / max(len(beams), 1)
        for k in range(len(beams) if len(slot.error) else 0):
            work.error[k, at] = slot.error[row, np.uint64(beams[k])]
    for column in range(0, len(users), LANES):
        norm = repeated(0.0)
        for k in range(len(beams)):
            norm = norm + powers(load(work.update.known.candidates, k, column))
        write(traits, NORM, column, norm)


@lean_kernel
def _swap_planar(matrix: np.ndarray, rows: int, first: int, second: int) -> None:
    for row in range(rows):
        entry = get(matrix, row, first)
        put(matrix, row, first, get(matrix, row, second))
        put(matrix, row, second, entry)


@lean_kernel
def _swap_real(table: np.ndarray, rows: int, first: np.uint64, second: np.uint64) -> None:
    for row in range(rows):
        table[row, first], table[row, second] = table[row, second], table[row, first]


@lean_kernel
def swap_candidates(work: Work, slot: Slot, first: int, second: int, count: int, beams: int) -> None:
    """Let two candidates change places, while ``gram`` has the rows of ``count`` users."""
    _swap_planar(work.update.known.candidates, beams, first, second)
    _swap_planar(work.true.candidates, beams if len(slot.channel) else 0, first, second)
    _swap_planar(work.gram, count, first, second)
    _swap_real(work.traits, _TRAITS, np.uint64(first), np.uint64(second))
    _swap_real(work.error, beams if len(slot.error) else 0, np.uint64(first), np.uint64(second))
