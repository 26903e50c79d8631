"""Ergodic RZF rates by plain Monte Carlo, one matrix inverse per draw."""

import numpy as np


def rates_on(factors, paths, users, beams, power, per_user=False):
    """The mean rates (Ns,) over path gains (samples, N, rank)."""
    channel = np.einsum("nmr,snr->snm", factors, paths)[:, users][:, :, beams].conj()
    left, singular, right = np.linalg.svd(channel, full_matrices=False)
    shrunk = singular / (singular**2 + len(users) / power)
    precoder = ((left * shrunk[:, None]) @ right).conj().transpose(0, 2, 1)
    used = (abs(precoder) ** 2).sum(axis=1, keepdims=True)
    used = used * len(users) if per_user else used.sum(axis=2, keepdims=True)
    received = abs(channel @ precoder) ** 2 * power / np.where(used > 1e-30 * used.max(), used, np.inf)
    signal = np.einsum("snn->sn", received)
    leaked = (received * (1 - np.eye(len(users)))).sum(axis=2)
    return np.log1p(signal / (1 + leaked)).mean(axis=0) / np.log(2)


def independent_paths(factors, samples, seed=0):
    parts = np.random.default_rng(seed).normal(size=(2, samples, len(factors), factors.shape[2]))
    return (parts[0] + 1j * parts[1]) / np.sqrt(2)


def random_factors(seed, users, antennas, rank):
    """Users who each favour a few beams, with unequal strengths."""
    rng = np.random.default_rng(seed)
    parts = rng.normal(size=(2, users, antennas, rank))
    return (parts[0] + 1j * parts[1]) * rng.random((users, antennas, 1)) ** 3
