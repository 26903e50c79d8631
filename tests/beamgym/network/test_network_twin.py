"""Networks against their plain twin, and against the single cell."""

import dataclasses
import warnings

import gymnasium as gym
import numpy as np
import pytest

from beamgym import BeamSchedEnv, BeamSchedNetworkEnv, View
from tests.beamgym.engine.test_nr_twin import close, random_mix
from tests.oracles.network import PlainNetwork, SmallNetwork, small_network

SMALL_38901 = {"users": 2, "antennas": (1, 2), "streams": 2, "beams": 3, "subbands": 2}


def random_actions(config, rng):
    """Some cells are sparse, and some are silent."""
    actions = rng.uniform(-1, 1, (config.cells, config.action_size))
    actions[:, : -config.num_antennas] -= rng.choice([0, 0, 0.6, 1.0], (config.cells, 1))
    return actions


def follow(env, seed, steps):
    config, simulator, rng = env.config, env.simulator, np.random.default_rng(seed)
    env.reset(seed=seed + 1)
    for _ in range(8):  # Nothing of an earlier episode may stay.
        env.step(random_actions(config, rng))
    observation, _ = env.reset(seed=seed)
    twin, served = PlainNetwork(simulator), 0.0
    for _ in range(steps):
        for index in {0, config.cells - 1}:
            cell, view = twin.cells[index], View(simulator, index, "instantaneous")
            radio, scales = cell.radio, cell.scales()[:, None]
            unit = scales * np.sqrt(radio.mean_gain)[:, None]
            close(view.interference / cell.reported()[:, radio.owner], 1, "reports")
            close(observation["interference"][index], np.log2(view.interference), "observed reports")
            close(view.leakage, twin.leakage(index), "leakage")
            close(observation["leakage"][index], np.log2(1 + view.leakage), "observed leakage")
            close(view.estimate / unit, radio.estimate(cell.slot) * scales / unit, "estimate")
            close(view.channel / unit, radio.channel_by_row(cell.slot) * scales / unit, "channel")
            close(
                view.estimate_error.power / unit**2,
                radio.errors(cell.slot)[1] * (scales / unit) ** 2,
                "error",
                2e-3,
            )
        actions = random_actions(config, rng)
        observation, reward, _, _, info = env.step(actions)
        rewards, amounts = twin.step(actions)
        close(info["rates"], [each["rates"] for each in amounts], "rates")
        close(
            info["served"].reshape(config.cells, config.users, -1).sum(axis=2),
            [each["served"] for each in amounts],
            "served",
        )
        close([*info["rewards"], reward], [*rewards, rewards.mean()], "rewards", 2e-3)
        served += info["served"].sum()
    assert served > 0


def network_mix(seed):
    """The single cell's mixes of keywords, in networks of two to four cells."""
    rng, keywords = np.random.default_rng([seed, 2]), random_mix(seed)
    for name in ("channels", "paths", "scenario"):
        keywords.pop(name, None)
    cells, antennas = int(rng.integers(2, 5)), int(rng.choice([1, 2, 3, 4]))
    keywords |= {"antennas": 6, "cells": cells, "user_antennas": antennas, "load": seed % 3 / 2}
    keywords |= {"receiver": ("irc", "mrc", "separate")[seed % 3], "user_layers": min(antennas, 1 + seed % 2)}
    keywords |= {"interferers": (7, 7, 1, 7, 0)[seed % 5], "report_beta": rng.choice([0.0, 0.9, 1.0])}
    keywords |= {"network_reward": rng.choice([0.0, 0.3])}
    if seed % 7 == 0:
        keywords |= {"csi_period": 1, "csi_delay": 0, "csi_error_db": None, "frame": "D"}
    if seed % 4 == 1:
        keywords |= {"precoder": "coordinated-rzf", "avoidance": 0.7}
    return small_network(**keywords)


@pytest.mark.parametrize("seed", range(22))
def test_mixes_of_keywords_follow_the_twin(seed):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has no effect here")
        follow(BeamSchedNetworkEnv(**network_mix(seed)), seed, 24)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords", [{"interferers": 20}, {"interferers": 3, "receiver": "separate", "link": "shannon"}]
)
def test_21_cells_of_38901_follow_the_twin(keywords):
    follow(gym.make("BeamSched-Network-v0", **SMALL_38901, csi_period=4, **keywords).unwrapped, 0, 10)


@dataclasses.dataclass
class FirstCell:
    """The channels of a network's first cell, as a model for a single cell."""

    network: SmallNetwork
    rank: int = 3
    reference_gain: float = 1.0

    def draw(self, rng):
        return self.network.draw(rng).paths(0, np.arange(self.network.users))


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 7, 8])
def test_a_cell_among_silent_neighbours_is_the_single_cell(seed):
    keywords = network_mix(seed) | {"load": 0.0, "network_reward": 0.0, "action": "flexible"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has no effect here")
        network = BeamSchedNetworkEnv(**keywords)
        single = BeamSchedEnv(**keywords | {"channels": FirstCell(keywords["channels"]), "cells": 1})
    network.reset(seed=seed), single.reset(seed=seed)
    rng, total = np.random.default_rng(seed), 0.0
    for _ in range(60):
        actions = np.zeros(network.action_space.shape)
        actions[0] = rng.uniform(-0.5, 1, single.action_space.shape)
        ours, theirs = network.step(actions)[4], single.step(actions[0])[4]
        np.testing.assert_allclose(ours["rates"][0], theirs["rates"], rtol=1e-9, atol=1e-12)
        total += theirs["rates"].sum()
    assert total > 0
