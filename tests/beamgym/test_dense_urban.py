"""Every shipped policy, wrapper and view on the ids whose rows are layers."""

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from beamgym import InputError, wrappers
from beamgym.policies.registry import SHIPPED

SMALL = {"antennas": (1, 3), "users": 3, "streams": 3, "beams": 4, "subbands": 2}
BUSY = {
    "BeamSched-NR-v1": SMALL,
    "BeamSched-NR-FTP-v1": SMALL | {"files_per_s": 900, "file_mb": 0.001},
    "BeamSched-NR-XR-v1": SMALL | {"slot_ms": 2},
}
ERGODIC_SEARCHES = ("rzf-search", "exhaustive")


@pytest.mark.slow
@pytest.mark.parametrize("env_id", BUSY)
@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_policy_serves_users_or_says_why_it_cannot(name, env_id):
    if name.startswith("pretrained"):
        pytest.importorskip("torch")
    env = gym.make(env_id, **BUSY[env_id])
    if name in ERGODIC_SEARCHES:
        with pytest.raises(InputError, match=r"each is a receiver of its own.*Use a policy such as"):
            beamgym.make_policy(name, env)
        return
    policy, (observation, _), served = beamgym.make_policy(name, env), env.reset(seed=0), 0.0
    for _ in range(12):
        observation, *_, info = env.step(policy.predict(observation)[0])
        served += info["served"].sum()
    assert served > 0


@pytest.mark.parametrize("env_id", BUSY)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("PerLayer" in name)) for name in wrappers.__all__]
)
def test_a_wrapper_keeps_to_its_spaces_and_serves_users(name, env_id):
    keywords = BUSY[env_id] | {"max_episode_steps": 13}
    inner = gym.make_vec(env_id, 2, **keywords) if name.startswith("Vector") else gym.make(env_id, **keywords)
    env, served = getattr(wrappers, name)(inner), 0.0
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(48 if hasattr(env, "action_masks") else 12):
        masks = [env.action_masks().astype(np.int8)] if hasattr(env, "action_masks") else []
        if "PerLayer" in name:  # The first choice that is allowed, on each sub-band.
            action = masks[0].reshape(*env.action_space.shape, -1).argmax(axis=-1)
        else:
            action = env.action_space.sample(*masks)
        observation, *_, info = env.step(action)
        assert observation in env.observation_space
        served += np.sum(info.get("served", 0.0))
    assert served > 0


@pytest.mark.parametrize("mode", ["ansi", "rgb_array"])
@pytest.mark.parametrize("env_id", BUSY)
def test_downlink_and_uplink_slots_are_rendered(env_id, mode):
    env = gym.make(env_id, **BUSY[env_id], render_mode=mode)
    env.reset(seed=0)
    frames = [env.render()]
    for step in range(5):
        env.step(np.ones(env.action_space.shape, np.float32))
        frames += [env.render()] if step > 2 else []
    assert len({np.asarray(frame).tobytes() for frame in frames}) == 3
