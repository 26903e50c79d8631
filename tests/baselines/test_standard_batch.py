"""Deciding for a whole batch in one call gives what deciding for each downlink does."""

import warnings

import numpy as np
import pytest

from baselines.standard import PFGreedy, RobustGreedy
from beamgym import BeamSchedVectorEnv, View, make_policy
from beamgym.mac.schedule import schedule_action
from beamgym.policies.view import BatchView
from tests.beamgym.engine.test_nr_twin import random_mix
from tests.beamgym.network.test_network_twin import network_mix


def batch(keywords):
    """Sub-envs that are at different slots of their episodes, unless they are one network."""
    with warnings.catch_warnings(action="ignore"):
        envs = BeamSchedVectorEnv(keywords.get("cells", 3), **keywords)
    envs.reset(seed=0)
    if envs.config.cells == 1:
        for _ in range(7):
            envs.step(np.ones(envs.action_space.shape))
        envs.reset(options={"reset_mask": np.array([False, True, False])})
    return envs


@pytest.mark.parametrize("seed", range(16))
def test_the_actions_are_those_of_each_downlinks_schedule(seed):
    mix = (random_mix if seed % 3 else network_mix)(seed)
    envs = batch(mix | {"pilot_cost": 0, "precoder": ("rzf", "robust-rzf")[seed % 2]})
    solver = PFGreedy() if seed % 5 == 0 else RobustGreedy(drafts=seed % 4 // 2)
    views = [View(envs.simulator, row, "reported") for row in range(envs.num_envs)]
    together, alone = BatchView.of(views), BatchView.of(views[:1])
    for step in range(15):
        actions = solver.batch_actions(together)
        np.testing.assert_array_equal(together.estimate, [view.estimate for view in views])
        np.testing.assert_array_equal(actions, [schedule_action(solver.schedule(v), v.config) for v in views])
        np.testing.assert_array_equal(solver.batch_actions(alone), actions[:1])
        envs.step(actions)
        if step == 8 and envs.config.cells == 1:
            envs.reset(options={"reset_mask": np.array([True, False, False])})


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_batch_view_stacks_every_property_of_the_views(seed):
    envs = batch(network_mix(seed) | {"link": "nr"} if seed == 3 else random_mix(seed) | {"link": "nr"})
    views = [View(envs.simulator, row, "instantaneous") for row in (2, 0)]
    names = {name for name, member in vars(View).items() if isinstance(member, property)}
    names -= {"config", "power", "scorer", "action_space", "observation_space", "estimate_error"}
    for name in names - (set() if envs.config.cells > 1 else {"interference", "leakage"}):
        expected = [np.atleast_1d(getattr(view, name)) for view in views]
        np.testing.assert_array_equal(getattr(BatchView.of(views), name), expected, name)


def test_a_subclass_or_a_changed_scheduler_is_asked_for_its_own_downlink():
    class FirstOnly(RobustGreedy):
        def weights(self, view):
            return np.eye(len(view.weights))[0]

    envs = batch(random_mix(0) | {"pilot_cost": 0, "precoder": "rzf", "action": "flexible", "frame": "D"})
    users = make_policy(FirstOnly, envs).predict(None)[0][:, : envs.config.receivers]
    assert users[:, 0].all() and not users[:, 1:].any()
    policy = make_policy("robust-greedy", envs)
    usual = policy.predict(None)[0]
    policy.schedulers[2] = FirstOnly()
    changed = policy.predict(None)[0]
    assert (changed[:2] == usual[:2]).all() and not changed[2, 1 : envs.config.receivers].any()
