"""Kernels that make the matrices H (E, F, Ns, K) of schedules, whose rows are the scheduled ``g_nᴴ``.

A batch's channels outgrow the cache, so each kernel fetches what it needs next while it works. It also clears each
downlink's matrices just before it fills them, which brings those into the cache.

A *group* is the S antennas of a user that share each path's gain: all of them, or one where antennas fade
independently. A downlink has G groups. A group's factor is (M · S, rank), and the antennas of one beam are neighbours
in it, so that a selected beam is one run of memory. The sums are taken in the precision of the factors.
"""

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import planar_like
from beamgym.compute.simd import (
    LANES,
    add_product,
    add_scaled,
    get,
    is_single,
    load,
    load_entries,
    prefetch,
    store,
    widened,
    zeros_like,
)
from beamgym.compute.simd_real import powers, read, write

ROWS_AT_ONCE = (
    4  # In single precision their sums fill half of AVX2's registers, and hide each other's latency.
)
_USERS_AHEAD = 3


@lean_kernel
def _used(indices: np.ndarray) -> int:
    count = len(indices)
    while count and indices[count - 1] < 0:
        count -= 1
    return count


@lean_kernel
def pick(
    channels: np.ndarray,
    envs: np.ndarray,
    users: np.ndarray,
    beams: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """From a batch's channels g (B, F, N, M)."""
    bands, streams = users.shape[1:]
    for row in range(start, stop):
        selected = beams[row, : _used(beams[row])]
        out[row].fill(0.0)
        for band in range(bands):
            for i in range(_used(users[row, band])):
                channel, entries = channels[envs[row], band, users[row, band, i]], out[row, band, i]
                ahead = min(band + (i + _USERS_AHEAD) // streams, bands - 1), (i + _USERS_AHEAD) % streams
                upcoming = channels[envs[row], ahead[0], max(users[row, ahead[0], ahead[1]], 0)]
                for k in range(len(selected)):
                    prefetch(upcoming, selected[k])
                    entries[k] = channel[np.uint64(selected[k])].conjugate()


@lean_kernel
def narrowband(
    factors: np.ndarray,
    envs: np.ndarray,
    gains: np.ndarray,
    users: np.ndarray,
    beams: np.ndarray,
    out: np.ndarray,
    sharing: int,
) -> None:
    """From a batch's ``factors`` (B, G, M · S, rank) and the ``gains`` (E, G, rank), with one sub-band."""
    rank = gains.shape[2]
    for row in range(len(envs)):
        selected, count = beams[row, : _used(beams[row])], _used(users[row, 0])
        out[row].fill(0.0)
        for i in range(count):
            group, antenna = divmod(users[row, 0, i], sharing)
            factor, gain, entries = factors[envs[row], group], gains[row, group], out[row, 0, i]
            upcoming = factors[envs[row], users[row, 0, min(i + _USERS_AHEAD, count - 1)] // sharing]
            for k in range(len(selected)):
                at = selected[k] * sharing + antenna
                prefetch(upcoming, at * rank)
                prefetch(upcoming, at * rank + rank - 1)
                paths = factor[np.uint64(at)]
                if rank == 3:  # The default, spelled out: a loop this short costs more than its arithmetic.
                    entry = add_product(add_product(paths[0] * gain[0], paths[1], gain[1]), paths[2], gain[2])
                else:
                    entry = 0j
                    for path in range(rank):
                        entry = add_product(entry, paths[path], gain[path])
                entries[k] = entry.conjugate()


@lean_kernel
def line_up(users: np.ndarray, sharing: int, places: np.ndarray, queue: np.ndarray) -> int:
    """Write each receiver's ``places`` (N, F) in a schedule, or −1. Queue the groups that have any, and count them."""
    places.fill(-1)
    queue.fill(0)
    for band in range(len(users)):
        for place in range(_used(users[band])):
            places[users[band, place], band], queue[users[band, place] // sharing] = place, 1
    count = 0
    for group in range(len(queue)):
        scheduled = queue[group]
        queue[count] = group
        count += scheduled
    return count


@lean_kernel
def list_rows(beams: np.ndarray, sharing: int, rows: np.ndarray) -> int:
    """Write the rows of a group's factor that ``beams`` use, and pad them with row 0. Returns the number of beams."""
    count = _used(beams)
    rows.fill(0)
    for k in range(count):
        for antenna in range(sharing):
            rows[k * sharing + antenna] = beams[k] * sharing + antenna
    return count


@lean_kernel
def turn(turns: np.ndarray, gains: np.ndarray, turned: np.ndarray, upcoming: np.ndarray) -> None:
    """One group's gains (rank,) on each sub-band, as the planar ``turned`` (rank, F)."""
    width = turned.shape[2]
    for path in range(len(gains)):
        for column in range(0, width, LANES):
            prefetch(upcoming, 2 * path * width + column)
            prefetch(upcoming, 2 * path * width + width + column)
            store(
                turned, path, column, add_scaled(zeros_like(turned), gains[path], load(turns, path, column))
            )


@lean_kernel
def responses(
    factor: np.ndarray,
    turned: np.ndarray,
    rows: np.ndarray,
    count: int,
    out: np.ndarray,
    upcoming: np.ndarray,
    upcoming_rows: np.ndarray,
) -> None:
    """One group's channel on ``count`` of the ``rows`` of its factor and on each sub-band, from its turned gains.

    That is the product ``factor[rows] @ turned`` of an ordinary and a planar matrix.
    Both lists of rows are padded to a multiple of ``ROWS_AT_ONCE``. The ``upcoming`` factor's are fetched in their
    order and at an even pace, which memory follows best.
    """
    rank, single = factor.shape[1], is_single(turned)
    at_once = ROWS_AT_ONCE if single else 2  # More sums in double precision would not fit the registers.
    for at in range(0, count, at_once):
        a, b = factor[rows[at]], factor[rows[at + 1]]
        c, d = factor[rows[at + at_once - 2]], factor[rows[at + at_once - 1]]
        for column in range(0, turned.shape[2], LANES):
            first = second = third = fourth = zeros_like(turned)
            row, entry = at, 0
            for path in range(rank):
                prefetch(upcoming, upcoming_rows[np.uint64(row)] * rank + entry)
                entry += at_once
                if entry >= rank:
                    row, entry = row + 1, entry - rank
                vector = load(turned, path, column)
                first, second = add_scaled(first, a[path], vector), add_scaled(second, b[path], vector)
                if single:
                    third, fourth = add_scaled(third, c[path], vector), add_scaled(fourth, d[path], vector)
            store(out, at, column, first)
            store(out, at + 1, column, second)
            if single:
                store(out, at + 2, column, third)
                store(out, at + 3, column, fourth)


@lean_kernel
def _place(response: np.ndarray, places: np.ndarray, beams: int, as_rows: bool, out: np.ndarray) -> None:
    """Copy a group's ``response`` to the ``places`` (S, F) that its antennas have in the matrices."""
    sharing = len(places)
    for antenna in range(sharing):
        for band in range(places.shape[1]):
            if places[antenna, band] >= 0:
                entries = out[band, places[antenna, band]]
                for k in range(beams):
                    entry = get(response, k * sharing + antenna, band)
                    entries[k] = entry.conjugate() if as_rows else entry


@kernel
def wideband(
    factors: np.ndarray,
    turns: np.ndarray,
    envs: np.ndarray,
    gains: np.ndarray,
    users: np.ndarray,
    beams: np.ndarray,
    out: np.ndarray,
    sharing: int,
    as_rows: bool,
) -> None:
    """As ``narrowband``, with each path's planar ``turns`` (B, G, rank, F). A group's sub-bands go together.

    Without ``as_rows`` it gives g and not its conjugate, and every place must be in use.
    """
    bands, (_, groups, rank) = users.shape[1], gains.shape
    turned, response = planar_like(turns, rank, bands), planar_like(turns, beams.shape[1] * sharing, bands)
    places, queue = np.empty((groups * sharing, bands), np.int64), np.empty(groups, np.int64)
    rows = np.empty(len(response), np.int64)
    for row, env in enumerate(envs):
        used, count = list_rows(beams[row], sharing, rows), line_up(users[row], sharing, places, queue)
        if as_rows:
            out[row].fill(0.0)
        for index in range(count):
            group, following = queue[index], queue[min(index + 1, count - 1)]
            turn(turns[env, group], gains[row, group], turned, turns[env, following])
            responses(
                factors[env, group], turned, rows, used * sharing, response, factors[env, following], rows
            )
            _place(response, places[group * sharing : (group + 1) * sharing], used, as_rows, out[row])


def powers_along(factors: np.ndarray, vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each path's ``|vᴴ G[:, l]|²`` (N, rank), summed over the ``vectors`` v (F, N, M) with ``weights`` (N, F)."""
    rank = factors.shape[2]
    sums = np.zeros((len(weights), rank + LANES - 1))
    _add_powers(factors, vectors, weights, sums)
    return np.ascontiguousarray(sums[:, :rank])


@lean_kernel
def _add_powers(factors: np.ndarray, vectors: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    (bands, receivers, beams), (groups, _, rank) = vectors.shape, factors.shape
    sharing, last = receivers // groups, bands - 1
    for n in range(receivers):
        factor, upcoming, antenna = (
            factors[n // sharing],
            factors[min(n // sharing + 1, groups - 1)],
            n % sharing,
        )
        for start in range(0, rank, LANES):
            for band in range(0, bands, ROWS_AT_ONCE):
                a, b = vectors[band, n], vectors[min(band + 1, last), n]
                c, d = vectors[min(band + 2, last), n], vectors[min(band + 3, last), n]
                first = second = third = fourth = zeros_like(vectors)
                ahead = (antenna * rank + start + band % LANES) * beams
                for beam in range(beams):
                    prefetch(upcoming, ahead + ROWS_AT_ONCE * beam)
                    paths = load_entries(factor[beam * sharing + antenna], start)
                    first = add_scaled(first, a[beam].conjugate(), paths)
                    second = add_scaled(second, b[beam].conjugate(), paths)
                    third = add_scaled(third, c[beam].conjugate(), paths)
                    fourth = add_scaled(fourth, d[beam].conjugate(), paths)
                total = read(sums, n, start) + weights[n, band] * powers(widened(first))
                for at, products in ((band + 1, second), (band + 2, third), (band + 3, fourth)):
                    if at < bands:
                        total = total + weights[n, at] * powers(widened(products))
                write(sums, n, start, total)
