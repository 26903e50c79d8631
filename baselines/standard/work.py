"""Room for the greedy choice on one sub-band, and the candidates that are loaded into it."""

from typing import NamedTuple

import numpy as np

from baselines.standard.slot import Slot, weight_of
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import planar
from beamgym.compute.simd import LANES, load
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
            norm = norm + powers(load(work.update.known.candidates, k, column))
        write(traits, NORM, column, norm)
