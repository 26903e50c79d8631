"""Write a scheduler, and benchmark it against shipped ones on the same drops and fading.

From this folder, the command line takes it too:  beamgym bench --policies own_policy:QuietPairs,igs
"""

import numpy as np

import beamgym
from beamgym.reports import report_text


class QuietPairs:
    """Repeatedly take the pair of best weighted rate, counting power on the beams taken as interference."""

    knows = "statistical"

    def __init__(self, leakage: float = 0.1) -> None:
        self.leakage = leakage
        """The share of that power which the precoder is assumed not to cancel."""

    def schedule(self, view: beamgym.View) -> beamgym.Schedule:
        config, weights = view.config, view.weights
        snr = view.beam_gain * view.power / config.streams
        users: list[int] = []
        beams: list[int] = []
        for _ in range(config.streams):
            interference = self.leakage * snr[:, beams].sum(axis=1, keepdims=True)
            weighted_rates = weights[:, None] * np.log1p(snr / (1 + interference))
            weighted_rates[users] = weighted_rates[:, beams] = -1
            user, beam = divmod(int(weighted_rates.argmax()), config.num_antennas)
            users.append(user)
            beams.append(beam)
        beam_snr = snr[users].sum(axis=0)  # If K > Ns, add the beams that reach these users best.
        beam_snr[beams] = np.inf
        return beamgym.Schedule(np.array(users), np.argsort(-beam_snr)[: config.beams])


def scores(observation: dict[str, np.ndarray]) -> np.ndarray:
    """A plain function is a policy too: it scores each user and each beam by its best weighted rate."""
    weighted_rates = observation["weights"][:, None] * observation["beam_power"]
    return np.concatenate([weighted_rates.max(axis=1), weighted_rates.max(axis=0)])


if __name__ == "__main__":
    comparison = beamgym.compare([QuietPairs, scores, "greedy-pair", "igs"], "BeamSched-v0", episodes=3)
    print(report_text(comparison))
