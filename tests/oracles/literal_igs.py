"""Algorithm 2 in plain NumPy, on full covariance matrices."""

import numpy as np


def fixed_point(covariances, power, tolerance=1e-7):
    """T and e for users with these covariances (J, S, S), at equal power."""
    estimates = np.ones(len(covariances))
    identity = np.eye(covariances.shape[-1])
    while True:
        inverse = np.linalg.inv(identity + np.einsum("j,jab->ab", power / (1 + estimates), covariances))
        updated = power * np.einsum("jab,ba->j", covariances, inverse).real
        if np.all(np.abs(updated - estimates) <= tolerance * (1 + updated)):
            return inverse, updated
        estimates = updated


def literal_igs(factors, weights, streams, power, bordered=False):
    """Users and beams in the order of picking, with a fixed point per candidate beam.

    With ``bordered``, the e of a round are solved for once, on the beams chosen before it.
    """
    covariances = factors @ factors.conj().transpose(0, 2, 1)
    stream_power = power / streams
    users, beams = [], []
    for _ in range(streams):
        if bordered:
            estimates = fixed_point(covariances[users][:, beams][:, :, beams], stream_power)[1]
        scores = np.full(factors.shape[:2], -np.inf)
        for beam in set(range(factors.shape[1])) - set(beams):
            chosen = np.array([*beams, beam])
            blocks = covariances[:, chosen[:, None], chosen]
            if bordered:
                load = np.einsum("j,jab->ab", stream_power / (1 + estimates), blocks[users])
                inverse = np.linalg.inv(np.eye(len(chosen)) + load)
            else:
                inverse = fixed_point(blocks[users], stream_power)[0]
            traces = np.einsum("nab,ba->n", blocks, inverse).real
            scores[:, beam] = weights * np.log2(1 + stream_power * traces)
        scores[users] = -np.inf
        user, beam = np.unravel_index(scores.argmax(), scores.shape)
        users.append(int(user))
        beams.append(int(beam))
    return np.array(users), np.array(beams)
