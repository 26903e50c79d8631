"""Kernels that make the matrices H (E, F, Ns, K) of schedules, whose rows are the scheduled ``g_nᴴ``.

A batch's channels outgrow the cache, so each kernel fetches what it needs next while it works. It also clears each
downlink's matrices just before it fills them, which brings those into the cache.
"""

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.planar import planar, squared
from beamgym.compute.simd import LANES, add_product, add_scaled, get, load, prefetch, put, store, zeros

_USERS_AHEAD = 3


@lean_kernel
def _used(indices: np.ndarray) -> int:
    count = len(indices)
    while count and indices[count - 1] < 0:
        count -= 1
    return count


@lean_kernel
def pick(
    channels: np.ndarray, envs: np.ndarray, users: np.ndarray, beams: np.ndarray, out: np.ndarray
) -> None:
    """From a batch's channels g (B, F, N, M)."""
    bands, streams = users.shape[1:]
    for row in range(len(envs)):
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
) -> None:
    """From a batch's ``factors`` (B, N, M, rank) and the ``gains`` (E, N, rank), with one sub-band."""
    rank = gains.shape[2]
    for row in range(len(envs)):
        selected, count = beams[row, : _used(beams[row])], _used(users[row, 0])
        out[row].fill(0.0)
        for i in range(count):
            factor, gain = factors[envs[row], users[row, 0, i]], gains[row, users[row, 0, i]]
            upcoming, entries = (
                factors[envs[row], users[row, 0, min(i + _USERS_AHEAD, count - 1)]],
                out[row, 0, i],
            )
            for k in range(len(selected)):
                prefetch(upcoming, selected[k] * rank)
                prefetch(upcoming, selected[k] * rank + rank - 1)
                paths = factor[np.uint64(selected[k])]
                if rank == 3:  # The default, spelled out: a loop this short costs more than its arithmetic.
                    entry = add_product(add_product(paths[0] * gain[0], paths[1], gain[1]), paths[2], gain[2])
                else:
                    entry = 0j
                    for path in range(rank):
                        entry = add_product(entry, paths[path], gain[path])
                entries[k] = entry.conjugate()


@lean_kernel
def _line_up(users: np.ndarray, places: np.ndarray, queue: np.ndarray) -> int:
    """Write each receiver's ``places`` (N, F) in a schedule, or −1. Queue those that have any, and count them."""
    places.fill(-1)
    queue.fill(0)
    for band in range(len(users)):
        for place in range(_used(users[band])):
            places[users[band, place], band], queue[users[band, place]] = place, 1
    count = 0
    for user in range(len(queue)):
        scheduled = queue[user]
        queue[count] = user
        count += scheduled
    return count


@lean_kernel
def _turn(turns: np.ndarray, gains: np.ndarray, turned: np.ndarray, upcoming: np.ndarray) -> None:
    """One user's gains (rank,) on each sub-band, as the planar ``turned`` (rank, F)."""
    width = turned.shape[2]
    for path in range(len(gains)):
        for column in range(0, width, LANES):
            prefetch(upcoming, 2 * path * width + column)
            prefetch(upcoming, 2 * path * width + width + column)
            store(turned, path, column, add_scaled(zeros(), gains[path], load(turns, path, column)))


@lean_kernel
def _responses(
    factor: np.ndarray, turned: np.ndarray, beams: np.ndarray, out: np.ndarray, upcoming: np.ndarray
) -> None:
    """One user's channel on each beam (a row of ``out``) and sub-band, from its turned gains."""
    last, rank = len(beams) - 1, factor.shape[1]
    for column in range(0, turned.shape[2], LANES):
        # Two sums at a time hide the latency of each. More would not fit the registers of AVX2.
        for k in range(0, len(beams), 2):
            beam, other = beams[k], beams[min(k + 1, last)]
            a, b = factor[beam], factor[other]
            first = second = zeros()
            for path in range(rank):
                prefetch(upcoming, beam * rank + path)
                prefetch(upcoming, other * rank + path)
                vector = load(turned, path, column)
                first = add_scaled(first, a[path], vector)
                second = add_scaled(second, b[path], vector)
            store(out, k, column, first)
            store(out, k + 1, column, second)


@lean_kernel
def _place(response: np.ndarray, places: np.ndarray, beams: int, out: np.ndarray) -> None:
    for band in range(len(places)):
        if places[band] >= 0:
            entries = out[band, places[band]]
            for k in range(beams):
                entries[k] = get(response, k, band).conjugate()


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
) -> None:
    """As ``narrowband``, with each path's planar ``turns`` (B, N / sharing, rank, F).

    So many neighbouring receivers share their turns and their gains. A receiver's sub-bands go together.
    """
    bands, receivers, rank = users.shape[1], gains.shape[1], gains.shape[2]
    turned, response = planar(rank, bands), planar(beams.shape[1], bands)
    places, queue = np.empty((receivers, bands), np.int64), np.empty(receivers, np.int64)
    for row in range(len(envs)):
        selected, count = beams[row, : _used(beams[row])], _line_up(users[row], places, queue)
        out[row].fill(0.0)
        for index in range(count):
            env, user, following = envs[row], queue[index], queue[min(index + 1, count - 1)]
            if index == 0 or user // sharing != queue[index - 1] // sharing:
                upcoming = turns[env, queue[min(index + sharing, count - 1)] // sharing]
                _turn(turns[env, user // sharing], gains[row, user], turned, upcoming)
            _responses(factors[env, user], turned, selected, response, factors[env, following])
            _place(response, places[user], len(selected), out[row])


@kernel
def powers_along(factors: np.ndarray, vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each path's ``|vᴴ G[:, l]|²`` (N, rank), summed over the ``vectors`` v (F, N, M) with ``weights`` (N, F)."""
    bands, (receivers, beams, rank) = len(vectors), factors.shape
    conjugates, products, paths = planar(beams, bands), planar(rank, bands), np.arange(rank)
    powers = np.zeros((receivers, rank))
    for n in range(receivers):
        for band in range(bands):
            for beam in range(beams):
                put(conjugates, beam, band, vectors[band, n, beam].conjugate())
        _responses(factors[n].T, conjugates, paths, products, factors[min(n + 1, receivers - 1)])
        for band in range(bands):
            for path in range(rank):
                powers[n, path] += weights[n, band] * squared(get(products, path, band))
    return powers
