"""Bring your own precoder, rate model and traffic, and benchmark IGS under them on two workers."""

import numpy as np

import beamgym
from beamgym.reports import report_text


def cautious_rzf(channels: np.ndarray, power: float) -> np.ndarray:
    """W (..., K, L) for H (..., L, K): RZF with four times the usual regulariser. The env scales it."""
    users, adjoint = channels.shape[-2], channels.conj().swapaxes(-1, -2)
    return adjoint @ np.linalg.inv(channels @ adjoint + 4 * users / power * np.eye(users))


def attenuated_shannon(sinr: np.ndarray) -> np.ndarray:
    """A practical code reaches three quarters of Shannon's rate, and 256-QAM ends near 7.4 bit/s/Hz."""
    return np.minimum(0.75 * np.log2(1 + sinr), 7.4)


def bursts(rng: np.random.Generator, step: int, users: int) -> np.ndarray:
    """Now and then a user gets a burst of random size, in the unit of rates."""
    return (rng.random(users) < 0.2) * rng.exponential(3.0, users)


if __name__ == "__main__":
    comparison = beamgym.compare(
        ["igs", "round-robin"],
        "BeamSched-v0",
        episodes=4,
        jobs=2,
        precoder=cautious_rzf,
        link=attenuated_shannon,
        traffic=bursts,
        action="flexible",  # Solvers may then leave out users with empty queues.
    )
    print(report_text(comparison))
