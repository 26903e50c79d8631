"""The deterministic equivalent as (20) and (21) print it, kept only for the study that shows its error.

    T = (I + (1 / M) Σ_j p R_j / (1 + e_j))⁻¹,   e_j = tr(R_j T),   rate_n = log2(1 + p tr(R_n T))

Against ``baselines.equivalent``, it has a stray 1 / M and no power in e.
"""

import numpy as np

from beamgym.mac.schedule import Schedule

_TOLERANCE = 1e-6
_MAX_SWEEPS = 5000


def _fixed_point(chosen: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """T, and each interferer's coefficient, for factors (users, beams, rank) and ``scale`` = p / M."""
    users, beams, rank = chosen.shape
    columns, e = chosen.transpose(1, 0, 2).reshape(beams, users * rank), np.zeros(users)
    for _ in range(_MAX_SWEEPS):
        shares = scale / (1 + e)
        inverse = np.linalg.inv(np.eye(beams) + (columns * shares.repeat(rank)) @ columns.conj().T)
        by_column = (columns.conj() * (inverse @ columns)).real.sum(axis=0)
        before, e = e, by_column.reshape(users, rank).sum(axis=1)
        if (abs(e - before) <= _TOLERANCE * (1 + e)).all():
            break
    return inverse, shares


def printed_rates(factors: np.ndarray, schedule: Schedule, power: float) -> np.ndarray:
    """The rates (Ns,) of a schedule's users at the power p each, every user facing those listed before it."""
    chosen = factors[schedule.users][:, schedule.beams]
    traces = [
        np.vdot(own, _fixed_point(chosen[:position], power / factors.shape[1])[0] @ own).real
        for position, own in enumerate(chosen)
    ]
    return np.log2(1 + power * np.array(traces))


def printed_igs(factors: np.ndarray, streams: int, power: float) -> Schedule:
    """IGS for equal weights at the power p each. Like ``igs``, it borders each round's T by every beam."""
    users, beams = np.empty((2, 0), np.int64)
    for _ in range(streams):
        on_chosen = factors[:, beams]
        inverse, shares = _fixed_point(on_chosen[users], power / factors.shape[1])
        weighted = factors[users].conj() * shares[:, None, None]
        border = np.tensordot(on_chosen[users], weighted, ((0, 2), (0, 2)))  # Σ_j c_j R_j[chosen, b]
        projection = inverse @ border
        load = (weighted * factors[users]).real.sum(axis=(0, 2))
        schur = 1 + load - (border.conj() * projection).real.sum(axis=0)
        traces = (abs(factors - projection.conj().T @ on_chosen) ** 2).sum(axis=2) / schur
        traces += (on_chosen.conj() * (inverse @ on_chosen)).real.sum(axis=(1, 2))[:, None]
        traces[users] = traces[:, beams] = -np.inf
        user, beam = np.unravel_index(traces.argmax(), traces.shape)
        users, beams = np.append(users, user), np.append(beams, beam)
    return Schedule(users, beams)
