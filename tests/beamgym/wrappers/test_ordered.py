import gymnasium as gym
import numpy as np
import pytest

from beamgym.wrappers import OrderedPicks, VectorOrderedPicks

SIZES = {"antennas": 8, "users": 6, "streams": 2, "beams": 3}


@pytest.mark.parametrize(
    ("pairs", "users", "beams"),
    [
        ([(4, 7), (1, 2), (5, 3)], [1, 4], [2, 3, 7]),  # The last pick brings only its beam.
        ([(4, 7), (4, 7), (4, 0)], [0, 4], [0, 1, 7]),  # The lowest indices stand in for repeats.
    ],
)
def test_picks_become_the_schedule(pairs, users, beams):
    picks = np.array([user * 8 + beam for user, beam in pairs])
    env = OrderedPicks(gym.make("BeamSched-v0", **SIZES))
    vector = VectorOrderedPicks(gym.make_vec("BeamSched-v0", 2, **SIZES))
    env.reset(seed=0), vector.reset(seed=0)
    assert picks in env.action_space and np.stack([picks] * 2) in vector.action_space
    _, reward, *_, info = env.step(picks)
    assert (info["users"].tolist(), info["beams"].tolist()) == (users, beams)
    assert vector.step(np.stack([picks] * 2))[1][0] == reward


@pytest.mark.parametrize("picks", [[0, 1], [0, 1, 48], [0, 1, -1], [0, 1, 2.5], [0, 1, np.nan], ["a"] * 3])
def test_bad_picks_are_refused(picks):
    env = OrderedPicks(gym.make("BeamSched-v0", **SIZES))
    env.reset(seed=0)
    with pytest.raises(ValueError, match="3 picks"):
        env.step(picks)
