"""The standard schedulers in plain NumPy. Each trial forms its precoder anew, with all candidates in one stack.

A ``slot`` is anything with the fields of ``baselines.standard.slot.Slot``.
"""

import numpy as np

from tests.oracles.receiver import left_by_irc


def _signal_and_rest(received):
    signal = np.einsum("...nn->...n", received)
    return signal, (received * (1 - np.eye(received.shape[-1]))).sum(axis=-1)


def _rate(slot, users, sinr):
    return np.minimum(np.log1p(sinr / slot.backoff[users]) / np.log(2), slot.top_rate)


def trial_rates(slot, band, users, beams):
    """For ``users`` (trials, L) on ``beams`` (trials or 1, K): the rates that count, and those that are carried."""
    entries, count = (users[:, :, None], beams[:, None, :]), users.shape[1]
    known, alpha = slot.estimate[band][entries].conj(), count / slot.power
    if slot.precoder_error.size and count > 1:  # The last user is taken to have the others' mean error.
        alpha = alpha + count * slot.precoder_error[entries][:, :-1].mean(axis=(1, 2), keepdims=True)
    gram = known @ known.conj().swapaxes(1, 2) + alpha * np.eye(count)
    precoder = np.linalg.solve(gram, known).conj().swapaxes(1, 2)
    used = (np.abs(precoder) ** 2).sum(axis=1, keepdims=True)
    precoder *= np.sqrt(slot.power / (count * used if slot.per_user else used.sum(axis=2, keepdims=True)))

    def sinr_of(received):
        signal, interference = _signal_and_rest(received)
        return signal / (1 + left_by_irc(interference, count - 1, slot.spare_antennas))

    expected = np.abs(known @ precoder) ** 2
    if slot.error.size:
        expected = slot.kept[users][..., None] * expected + slot.error[entries] @ np.abs(precoder) ** 2
    sinr = predicted = sinr_of(expected)
    if slot.channel.size:
        sinr = sinr_of(np.abs(slot.channel[band][entries].conj() @ precoder) ** 2)
    counted = sinr
    if slot.caution:
        counted = predicted * np.minimum(1, slot.tolerance[users] * sinr / predicted) ** slot.caution
    if slot.least_sinr:
        counted = counted * np.minimum(1, sinr / slot.least_sinr) ** 2
    return _rate(slot, users, counted / slot.margin), _rate(slot, users, predicted if slot.caution else sinr)


def value(slot, users, beams):
    """The weighted sum rate of a list of users for each sub-band."""
    return sum(
        trial_rates(slot, band, np.array([row]), np.array([beams]))[0][0] @ slot.weights[row]
        for band, row in enumerate(users)
        if len(row)
    )


def _by_band(slot, choose):
    need, width, chosen = slot.need.copy(), len(slot.weights) // len(slot.need), []
    for band in range(len(slot.estimate)):
        weights = slot.weights * np.repeat(need > 0, width)
        users, rates = choose(band, weights, np.flatnonzero(slot.fill | (weights > 0)).tolist())
        for n, rate in zip(users, rates, strict=True):
            need[n // width] -= rate
        chosen.append(users)
    return chosen


def greedy_users(slot, beams):
    width, served = len(slot.weights) // len(slot.need), set()

    def bonus(band, n):
        if not slot.bonuses.size:
            return 0.0
        return slot.bonuses[n, 0] + (n // width not in served) * slot.bonuses[n, 1] * (band + 1) / len(
            slot.estimate
        )

    def choose(band, weights, others):
        users, rates, most = [], [], 0.0
        while others and len(users) < slot.streams:
            trials = np.array([[*users, n] for n in others])
            counted, carried = trial_rates(slot, band, trials, np.array([beams]))
            values = (weights[trials] * counted).sum(axis=1)
            offers = values + [bonus(band, n) for n in others]
            best = offers.argmax()
            if offers[best] <= most * (1 + 1e-9) and not slot.fill:
                break
            served.add(others[best] // width)
            users, rates, most = [*users, others.pop(best)], carried[best], values[best]
        return users, rates

    return _by_band(slot, choose)


def sus_users(slot, beams, alpha):
    def choose(band, weights, others):
        channels, users, components = slot.estimate[band][:, beams], [], []
        power = slot.power / slot.margin / max(min(slot.streams, len(others)), 1)
        allowed = list(others)
        while len(users) < slot.streams and (pool := allowed or others * slot.fill):
            parts = channels[pool] - channels[pool] @ np.linalg.pinv(channels[users]) @ channels[users]
            best = (weights[pool] * _rate(slot, pool, power * (np.abs(parts) ** 2).sum(axis=1))).argmax()
            users.append(pool[best])
            components.append(np.linalg.norm(parts[best]))
            correlation = (
                np.abs(channels @ parts[best].conj()) / np.linalg.norm(channels, axis=1) / components[-1]
            )
            others = [n for n in others if n != users[-1]]
            allowed = [n for n in allowed if n != users[-1] and correlation[n] <= alpha]
        return users, _rate(slot, users, slot.power / max(len(users), 1) * np.square(components))

    return _by_band(slot, choose)


def plan(slot, count, choose):
    """A list of users for each sub-band, and ``count`` beams. ``choose(slot, beams)`` gives the users."""
    bands, receivers, antennas = slot.estimate.shape
    gain = np.mean(np.abs(slot.channel if slot.channel.size else slot.estimate) ** 2, axis=0)
    snr = gain * slot.power / slot.streams / slot.margin / slot.backoff[:, None]
    if slot.error.size:
        snr /= 1 + slot.leaked_share * slot.power / slot.streams * slot.error.sum(axis=1, keepdims=True)

    def covering(shares):
        beams = []
        for _ in range(count):
            values = slot.weights * shares @ np.log1p(snr[:, beams].sum(axis=1, keepdims=True) + snr)
            values[beams] = -1
            beams.append(int(values.argmax()))
        return beams

    def for_the_served(beams):
        served = [n for row in choose(slot, beams) for n in row]
        return covering(np.bincount(served, minlength=receivers) / bands + 0.05 * bool(slot.drafts))

    if bands * slot.streams <= count < antennas:
        beams = for_the_served(list(range(antennas)))
    else:
        beams = covering(np.where(slot.bonuses[:, 1] > 0, 0.4, 1) if slot.bonuses.size else 1)
    for _ in range(slot.drafts):
        beams = for_the_served(beams)
    return choose(slot, beams), beams


def instant_plan(slot, count):
    """The greedy plan with full buffers, and one round of exchanges."""
    users, beams = plan(slot, count, greedy_users)

    def exchange(chosen, among, worth):
        for place in reversed(range(len(chosen))):
            options = [chosen[place], *(each for each in among if each not in chosen)]
            chosen[place] = max(
                options, key=lambda each: worth([*chosen[:place], each, *chosen[place + 1 :]])
            )

    def exchange_beams():
        exchange(beams, every_beam, lambda trial: value(slot, users, trial))

    def exchange_users():
        for band, row in enumerate(users):
            exchange(row, allowed, lambda trial, band=band: value(slot, [[]] * band + [trial], beams))

    every_beam, allowed = (
        range(slot.estimate.shape[2]),
        np.flatnonzero(slot.fill | (slot.weights > 0)).tolist(),
    )
    exchange_beams()
    users = users if slot.fill else greedy_users(slot, beams)
    exchange_users()
    if len(users) == 1:
        for place in reversed(range(len(row := users[0]))):
            trials = [[*row[:place], n, *row[place + 1 :]] for n in allowed if n not in row]
            if trials:
                trial = max(trials, key=lambda each: value(slot, [each], every_beam))
                spot = np.abs(slot.estimate[0, row[place], beams]).argmax()
                free = [beam for beam in every_beam if beam == beams[spot] or beam not in beams]
                options = [
                    (row, beams),
                    *((trial, [*beams[:spot], beam, *beams[spot + 1 :]]) for beam in free),
                ]
                row[:], beams[:] = max(options, key=lambda each: value(slot, [each[0]], each[1]))
        exchange_beams()
        exchange_users()
    return users, beams
