"""The quick check of an observation's bounds, against the plain one."""

import gymnasium as gym
import numpy as np
import pytest

from beamgym.policies.layers import Bounds, out_of_bounds


@pytest.mark.parametrize("value", [0.5, 1e7, -1e7, np.nan])
@pytest.mark.parametrize("key", ["estimate", "weights"])
def test_one_bad_value_is_found_in_a_large_or_a_small_entry(key, value):
    env = gym.make("BeamSched-NR-v0").unwrapped
    observation, space = env.reset(seed=0)[0], env.observation_space
    observation[key].flat[-1] = value
    assert Bounds(space).broken_by(observation) == out_of_bounds(observation, space) == (value != 0.5)
