"""The precoders from their definitions, with W formed."""

import mpmath
import numpy as np


def rzf_precoder(matrix, power, per_user=False):
    """W (K, Ns) for H (Ns, K). The SVD spares it the squared condition number of an inverse."""
    streams = len(matrix)
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    precoder = (right.conj().T * (singular / (singular**2 + streams / power))) @ left.conj().T
    precoder[:, ~matrix.any(axis=1)] = 0
    used = (np.abs(precoder) ** 2).sum(axis=0)
    used = used * streams if per_user else np.full(streams, used.sum())
    return precoder * np.sqrt(np.divide(power, used, out=np.zeros(streams), where=used > 0))


def rates_under(matrix, precoder):
    received = np.abs(matrix @ precoder) ** 2
    signal = np.diag(received)
    return np.log1p(signal / (1 + (received - np.diag(signal)).sum(axis=1))) / np.log(2)


def plain_rzf(matrix, power, per_user=False):
    return rates_under(matrix, rzf_precoder(matrix, power, per_user))


def plain_rates(name, matrix, power, shares=None):
    """Under a named precoder. Column j of W gets the share ``shares[j]`` of P, or with None one factor scales all."""
    if not matrix.any():
        return np.zeros(len(matrix))
    if name in ("rzf", "robust-rzf"):  # A channel that is known has no error to add.
        precoder = rzf_precoder(matrix, power)
    else:
        precoder = np.linalg.pinv(matrix, 1e-12) if name == "zf" else matrix.conj().T.copy()
        precoder[:, ~matrix.any(axis=1)] = 0
    used = (np.abs(precoder) ** 2).sum(axis=0)
    wanted = power * (used / used.sum() if shares is None else shares)
    return rates_under(
        matrix, precoder * np.sqrt(np.divide(wanted, used, out=np.zeros(len(used)), where=used > 0))
    )


def exact_rzf(matrix, power, per_user=False):
    """The formula as written, inverse and all, in 60 digits."""
    streams = len(matrix)
    with mpmath.workdps(60):
        channel, power = mpmath.matrix(matrix.tolist()), mpmath.mpf(power)
        precoder = channel.H * (channel * channel.H + streams / power * mpmath.eye(streams)) ** -1
        used = [mpmath.norm(precoder[:, j]) ** 2 for j in range(streams)]
        used = [streams * each if per_user else sum(used) for each in used]
        effective, rates = channel * precoder, []
        for n in range(streams):
            heard = [abs(effective[n, j]) ** 2 * power / used[j] if used[j] else 0 for j in range(streams)]
            rates.append(float(mpmath.log(1 + heard[n] / (1 + sum(heard) - heard[n]), 2)))
    return np.array(rates)
