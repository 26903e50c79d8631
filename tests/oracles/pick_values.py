"""The worth of a slot under the NR link, by the formula of docs/learning.md, from the SINRs of a copy of the env."""

import copy

import numpy as np

GAP, LOWEST, HIGHEST, FAILING = 10**0.24, 10**-0.5, 10**2.47, 10**-0.08


def _rate(sinr):
    return np.log2(1 + sinr / GAP)


def _effective(sinrs):
    return 1 / np.mean(1 / (sinrs + 3)) - 3


def block_worth(predicted, true, offset_db, queued, resend_size):
    """For one user's layers. ``queued`` and ``resend_size`` are sums of rates over sub-bands, as the result is."""
    count, decodable = len(true), _effective(true) / FAILING
    if resend_size:
        return 1.5 * min(count * _rate(decodable), max(0.12 * resend_size, _rate(decodable)))
    chosen = np.clip(_effective(predicted) * 10 ** (-offset_db / 10), LOWEST, HIGHEST)
    payload = min(count * _rate(chosen), max(queued, _rate(chosen)))
    risk = 1 / (1 + (decodable / chosen) ** 4)
    slope = chosen / (GAP + chosen) / np.log(1 + chosen / GAP)
    return payload * (min(_rate(decodable) / _rate(chosen), 1) - 0.2 * risk - 1.2 * slope * (risk - 0.22))


def nr_slot_worth(envs, actions):
    """The weighted worth (B,) of these actions."""
    envs, offers = copy.deepcopy(envs), []
    config, link, weights = envs.config, envs.simulator.pipeline.link, envs.weights
    users, transmit = link.users.copy(), link.transmit
    link.transmit = lambda offer: offers.append(offer) or transmit(offer)
    envs.step(actions)
    offer, worth = offers[0], np.zeros(len(actions))
    for env, user in np.ndindex(users.shape):
        own = offer.grant.users[env] // config.rows_per_user == user
        if own.any():
            share, state = offer.data_share[env] / config.subbands, users[env, user]
            amounts = offer.queued[env, user] / share, state["resend"] / share
            block = block_worth(
                offer.predicted[env][own], offer.sinrs[env][own], state["offset_db"], *amounts
            )
            worth[env] += weights[env, user * config.rows_per_user] * share * block
    return worth
