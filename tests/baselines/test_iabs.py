import gymnasium as gym
import numpy as np
import pytest

import beamgym
from baselines.iabs import REGULARISER, iabs


def plain_iabs(channels, streams, beams, power):
    users = np.sort(np.argsort(-np.linalg.norm(channels, axis=1))[:streams])
    rows = channels[users]
    strongest = abs(rows).argmax(axis=1).tolist()
    chosen = [beam for beam in strongest if strongest.count(beam) == 1]
    shift = REGULARISER * streams / power * np.eye(streams)

    def trace_with(beam):
        h = rows[:, [*chosen, beam]]
        return np.trace(np.linalg.inv(h @ h.conj().T + shift)).real

    while len(chosen) < beams:
        chosen.append(min(set(range(rows.shape[1])) - set(chosen), key=trace_with))
    return users.tolist(), sorted(chosen)


@pytest.mark.parametrize(("seed", "beams"), [(0, 7), (1, 7), (2, 9), (3, 11)])
def test_matches_explicit_inverses_at_any_scale(seed, beams):
    channels = np.random.default_rng(seed).normal(size=(10, 12, 2)) @ [1, 1j]
    for scale in (1e-9, 1.0, 1e6):
        schedule = iabs(scale * channels, np.ones(10), 7, beams, power=1e3 / scale**2)
        assert (schedule.users.tolist(), schedule.beams.tolist()) == plain_iabs(channels, 7, beams, 1e3)


def test_by_weight_serves_the_largest_weights_and_breaks_ties_by_strength():
    schedule = iabs(np.diag([4.0, 1, 2, 3]), [0, 5, 1, 1], 2, power=1.0, by_weight=True)
    assert schedule.users.tolist() == schedule.beams.tolist() == [1, 3]


@pytest.mark.parametrize("traffic", ["full", "bernoulli"])
def test_policy_serves_the_strongest_or_the_longest_queues(traffic):
    env = gym.make("BeamSched-Small-v0", traffic=traffic, intensity=0.9)
    policy = beamgym.make_policy("ia-bs", env)
    observation, _ = env.reset(seed=0)
    for _ in range(8):
        merit = (
            env.unwrapped.queues.copy()
            if traffic == "bernoulli"
            else np.linalg.norm(env.unwrapped.channel, axis=1)
        )
        observation, *_, info = env.step(policy.predict(observation)[0])
        assert merit[info["users"]].min() >= np.delete(merit, info["users"]).max()
