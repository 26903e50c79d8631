"""A scheduler that answers a stored observation reads what it would have read from the live env."""

import gymnasium as gym
import numpy as np
import pytest

from beamgym import InputError, View
from beamgym.policies.observed import NotObserved, ObservedView

HELD = (
    *("beam_power", "queues", "average_rate", "last_rate", "rate_known", "rate_age", "block_phase"),
    *("head_age", "head_left", "link_offset_db", "ack", "resend", "data_share", "frame_phase"),
)
CELL = {"link": "nr", "traffic": "xr", "frame": "DDDSU", "fading": "doppler", "speed_mps": 5, "slot_ms": 2}


def started(knows="feedback", **keywords):
    env = gym.make("BeamSched-Small-v0", csi="covariance", **keywords).unwrapped
    env.action_space.seed(0)
    return env, env.reset(seed=0)[0], View(env.simulator, 0, knows)


@pytest.mark.parametrize("keywords", [{"coherence_steps": 4, "overhead": 0.25}, CELL], ids=["paper", "cell"])
def test_it_agrees_with_the_live_view(keywords):
    env, _, live = started(**keywords)
    other, resends = started(**keywords)[2], 0
    for _ in range(60):
        observed = ObservedView(other, env.step(env.action_space.sample())[0])
        for name in (*HELD, *["link_rate"] * (keywords is CELL), *["backlog"] * (not live.resend.any())):
            found, expected = getattr(observed, name), getattr(live, name)
            assert np.shape(found) == np.shape(expected), name
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6, err_msg=name)
        if live.resend.any():
            resends += 1
            with pytest.raises(NotObserved, match="backlog"):
                _ = observed.backlog
    assert bool(resends) == (keywords is CELL)


def test_it_keeps_the_policys_level_and_invents_no_entry():
    _, observation, view = started("statistical", **CELL)
    with pytest.raises(InputError, match="cannot read ack"):
        _ = ObservedView(view, observation).ack
    del observation["head_age"]
    with pytest.raises(NotObserved, match="head_age"):
        _ = ObservedView(view, observation).head_age
