"""The receivers from their definitions, a layer at a time."""

import numpy as np


def layer_sinr(receiver, received, layer, noise):
    """The SINR of one column of ``received`` (A, L), the precoded channel H W at a user's antennas."""
    signal, others = received[:, layer], np.delete(received, layer, axis=1)
    covariance = others @ others.conj().T + noise
    if not signal.any():
        return 0.0
    if receiver == "irc":
        return (signal.conj() @ np.linalg.inv(covariance) @ signal).real
    if receiver == "mrc":
        return np.linalg.norm(signal) ** 4 / (signal.conj() @ covariance @ signal).real
    combiner = receiver(signal[None], covariance[None])[0]
    return abs(combiner.conj() @ signal) ** 2 / (combiner.conj() @ covariance @ combiner).real


def left_by_irc(interference, others, spare_antennas):
    """What the base station expects to be left of the interference of so many ``others``, at unit noise."""
    each = interference / np.maximum(others, 1)
    return interference / (1 + spare_antennas * each / (1 + interference))


def diagonal_whitening(signals, covariances):
    """A receiver of one's own, between MRC and IRC."""
    return signals / np.einsum("caa->ca", covariances)
