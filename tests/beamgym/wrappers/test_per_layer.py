"""PerLayer, single and vector: its rewards, its masks, its autoreset modes, and MaskablePPO on it."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded

import beamgym
from beamgym import InputError
from beamgym.wrappers import PerLayer, PerUser, VectorPerLayer

pytestmark = pytest.mark.slow  # PartialSchedule's kernels take 20 s to compile.

SMALL = {"antennas": 8, "users": 5, "streams": 3, "action": "flexible", "reward": "weighted_rate"}
BANDS = {**SMALL, "subbands": 2, "csi": "reported", "max_episode_steps": 3}


def greedy(features, masks):
    scores = np.append(
        features[..., PerLayer.FEATURES.index("gain")], np.zeros_like(features[..., :1, 0]), axis=-1
    )
    return np.where(masks.reshape(scores.shape), scores, -np.inf).argmax(axis=-1)


def slots_of_single(seed, count):
    """The first features, the picks' total reward and the env's own, for each slot of one env across episodes."""
    env, slots, total = PerLayer(gym.make("BeamSched-v0", **BANDS)), [], 0.0
    first = features = env.reset(seed=seed)[0]
    while len(slots) < count:
        features, reward, _, truncated, info = env.step(greedy(features, env.action_masks()))
        total += reward
        assert features in env.observation_space and reward == info["values"].sum()
        if "slot_reward" in info:
            slots.append((first, total, info["slot_reward"], features))
            first = features = env.reset()[0] if truncated else features
            total = 0.0
    return slots


def test_the_rewards_of_a_slots_picks_add_up_to_its_weighted_rate():
    for _, total, slot_reward, _ in slots_of_single(0, 5):
        assert total == pytest.approx(slot_reward, rel=1e-9) and total > 0


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_each_sub_env_plays_the_single_envs_slots(mode):
    envs = VectorPerLayer(gym.make_vec("BeamSched-v0", 2, autoreset_mode=mode, **BANDS))
    expected, features, totals, slot = (
        [slots_of_single(seed, 7) for seed in (0, 1)],
        envs.reset(seed=0)[0],
        0.0,
        0,
    )
    while slot < 7:
        features, rewards, _, truncated, info = envs.step(greedy(features, envs.action_masks()))
        totals += rewards
        if "slot_reward" in info:
            last = np.stack(info["final_obs"]) if "final_obs" in info else features
            np.testing.assert_allclose(totals, [each[slot][1] for each in expected])
            assert np.array_equal(last, [each[slot][3] for each in expected])
            assert truncated.all() == (slot % 3 == 2)
            totals, slot = 0.0, slot + 1
        if truncated.any() and mode == "Disabled":
            with pytest.raises(ResetNeeded):
                envs.step(greedy(features, envs.action_masks()))
            features = envs.reset(options={"reset_mask": truncated})[0]


def test_sub_envs_can_be_reset_and_end_apart():
    envs = VectorPerLayer(gym.make_vec("BeamSched-v0", 2, **BANDS))
    features, ends = envs.reset(seed=0)[0], []
    while envs.unwrapped.simulator.steps[0] < 1:
        features = envs.step(greedy(features, envs.action_masks()))[0]
    kept = envs.step(greedy(features, envs.action_masks()))[0]
    features = envs.reset(options={"reset_mask": np.array([False, True])})[0]
    picked = PerLayer.FEATURES.index("picked")
    assert (
        np.array_equal(features[0], kept[0])
        and kept[..., picked].any()
        and not features[1, ..., picked].any()
    )
    while len(ends) < 3:
        features, _, _, truncated, _ = envs.step(greedy(features, envs.action_masks()))
        if truncated.any():
            ends.append(truncated.tolist())
            features, rewards, *_ = envs.step(greedy(features, envs.action_masks()))
            assert not rewards[truncated].any() and rewards[~truncated].all()
            assert (
                not envs.unwrapped.simulator.steps[truncated].any()
                and not features[truncated, ..., picked].any()
            )
    assert ends == [[True, False], [False, True], [True, False]]


def test_a_slot_with_nothing_to_pick_takes_one_step():
    env = PerLayer(gym.make("BeamSched-v0", frame="UD", **SMALL))
    env.reset(seed=0)
    assert env.action_masks().tolist() == [False] * 5 + [True]
    _, reward, *_, info = env.step([5])
    assert reward == 0 and info["slot_reward"] == 0 and env.action_masks().all()


def test_bad_input_is_refused_and_changes_nothing():
    env = PerLayer(gym.make("BeamSched-v0", **BANDS))
    with pytest.raises(ResetNeeded):
        env.step([0, 0])
    env.reset(seed=0)
    env.step([0, 1])
    masks = env.action_masks()
    for action, message in ([2, 1], "sub-env 0, sub-band 1"), ([2], "shape"):
        with pytest.raises(InputError, match=message):
            env.step(action)
    assert np.array_equal(env.action_masks(), masks)
    with pytest.raises(InputError, match="one action wrapper"):
        PerLayer(PerUser(gym.make("BeamSched-v0")))


def test_maskable_ppo_trains_on_it_and_is_evaluated_under_it():
    sb3_contrib = pytest.importorskip("sb3_contrib")
    envs = beamgym.sb3.make_sb3_env("BeamSched-v0", 2, wrappers=[PerLayer], **BANDS)
    model = sb3_contrib.MaskablePPO("MlpPolicy", envs, n_steps=16, batch_size=32, n_epochs=1, seed=0).learn(
        64
    )
    given = beamgym.evaluate(model, episodes=2, wrappers=[PerLayer], optimum=False, **BANDS)
    inferred = beamgym.evaluate(model, episodes=2, optimum=False, **BANDS)
    assert given.sum_rate == inferred.sum_rate > 0
