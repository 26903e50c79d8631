"""A policy sees what the base station has heard: no block's fate before its ACK or NACK, and all of the observation."""

import copy

import numpy as np
import pytest

from beamgym import BeamSchedEnv, InputError, View
from beamgym.engine.config import CHOICES
from beamgym.radio.nr import MAX_TRIES, next_process
from tests.oracles.nr_link import next_uplink

CELL = {
    **{
        "antennas": 4,
        "users": 3,
        "streams": 3,
        "beams": 4,
        "link": "nr",
        "ack_delay": 3,
        "action": "flexible",
    },
    **{"csi": "instantaneous", "csi_period": 4, "fading": "doppler", "speed_mps": 0.1, "bandwidth_mhz": 1},
}


def small_packets(rng, step, users):
    return rng.exponential(2.0, users) * (rng.random(users) < 0.5)


def every_account(accounts):
    """A weighting that changes with each field that it is given."""
    return sum(np.sqrt(np.minimum(field, 1e6)) for field in accounts) + 1.0


# The queues are short and the deadline is near, so that packets are turned away or dropped while blocks are unheard.
TRAFFIC = {
    "full": {"traffic": "full"},
    "bernoulli": {"traffic": "bernoulli", "intensity": 0.3, "queue_limit": 2},
    "ftp3": {"traffic": "ftp3", "files_per_s": 400, "file_mb": 4e-4, "queue_limit": 2},
    "xr": {"traffic": "xr", "video_mbps": 0.4, "slot_ms": 4, "delay_budget_ms": 70, "queue_limit": 3},
    "own": {"traffic": small_packets, "queue_limit": 1},
}
FRAMES = {"FDD": {}, "TDD": {"frame": "DDSU", "receiver": "irc", "user_antennas": 2, "user_layers": 2}}
CASES = [
    (traffic, weighting)
    for traffic in TRAFFIC
    for weighting in (*CHOICES["weighting"], every_account)
    if traffic != "full" or weighting in ("queues", "pf", every_account)
]
# These are fixed when the env is made.
FIXED = {"config", "scorer", "action_space", "observation_space"}
IN_NETWORKS = {"interference", "leakage"}
ATTRIBUTES = (
    {name for name in dir(View) if not name.startswith("_")} - FIXED - IN_NETWORKS - {"weights_under"}
)

pytestmark = pytest.mark.filterwarnings("ignore:.* has no effect here")


def all_that_is_seen(env, observation):
    view, seen = (
        View(env.simulator, 0, "instantaneous"),
        {f"observed {key}": observation[key] for key in observation},
    )
    seen |= {name: getattr(view, name) for name in ATTRIBUTES}
    for weighting in (*CHOICES["weighting"], every_account):
        try:
            seen[weighting] = view.weights_under(weighting)
        except InputError:
            assert not env.config.follows_packets
    return seen


def differences(one, other):
    def flat(value):
        return np.concatenate(value, axis=None) if isinstance(value, tuple) else value

    return [name for name in one if not np.array_equal(flat(one[name]), flat(other[name]))]


def step_with_fate(env, action, is_decoded):
    """Play a slot whose blocks all arrive with an SINR of 60 dB, or of 0. The channel itself is left alone."""
    link = env.simulator.pipeline.link
    link.transmit = lambda offer: type(link).transmit(
        link, offer._replace(sinrs=offer.sinrs * 0 + 1e6 * is_decoded)
    )
    try:
        return env.step(action)
    finally:
        del link.transmit


def is_last_try_next(env):
    blocks, step = env.simulator.pipeline.link.processes[0], env.simulator.steps[0]
    return any(own["tries"][next_process(own, step)] == MAX_TRIES - 1 for own in blocks)


def require_no_early_fate(env, rng):
    """Two copies get opposite fates from this slot on. Returns whether they differ once the first are heard."""
    config, step, pair = env.config, env.simulator.steps[0], (copy.deepcopy(env), copy.deepcopy(env))
    heard_at = next_uplink(config.frame, step + config.ack_delay - 1) + 1
    for slot in range(step + 1, heard_at + 1):
        action = rng.uniform(0.1, 1, config.action_size)
        seen = [
            all_that_is_seen(each, step_with_fate(each, action, fate)[0]) for fate, each in enumerate(pair)
        ]
        assert slot == heard_at or not differences(*seen), (step, slot)
    return "ack" in differences(*seen)


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize(("traffic", "weighting"), CASES)
def test_nothing_that_a_policy_sees_depends_on_an_unheard_fate(traffic, weighting, frame):
    seed = CASES.index((traffic, weighting))
    env, rng = (
        BeamSchedEnv(**CELL | FRAMES[frame] | TRAFFIC[traffic], weighting=weighting),
        np.random.default_rng(seed),
    )
    env.reset(seed=seed)
    forks, last_tries = [], 0
    for step in range(60):
        is_last = is_last_try_next(env) and last_tries < 3
        if is_last or step % 13 == 7:
            forks.append(require_no_early_fate(env, rng))
            last_tries += is_last
        step_with_fate(env, rng.uniform(-0.2, 1, env.config.action_size), step % 30 > 22)
    assert last_tries and any(forks) and env.simulator.metrics(0)["lost_share"] > 0


def pairs(values):
    return np.stack([values.real, values.imag], axis=-1)


# How an entry of the observation follows from the view's attribute of that name, where the two differ.
SCALES = {
    **dict.fromkeys(
        ("queues", "head_age", "head_left", "rate_age", "csi_age"), lambda value: np.log2(1 + value)
    ),
    **dict.fromkeys(("channel", "estimate", "factors"), pairs),
    "weights": lambda weights: weights / (weights.max() or 1),
}


@pytest.mark.parametrize(
    "keywords",
    [
        FRAMES["TDD"] | TRAFFIC["xr"] | {"subbands": 2, "overhead": 0.2},
        FRAMES["TDD"] | TRAFFIC["ftp3"] | {"csi": "covariance", "weighting": "shortest-first"},
        {"fading": "block", "speed_mps": 0, "coherence_steps": 7, "user_antennas": 2, "csi": "reported"},
    ],
)
def test_the_view_has_all_that_the_observation_has(keywords):
    env, rng, moved = BeamSchedEnv(**CELL | keywords), np.random.default_rng(0), set()
    first, view = env.reset(seed=0)[0], View(env.simulator, 0, "instantaneous")
    for step in range(30):
        observation = step_with_fate(env, rng.uniform(-0.5, 1, env.config.action_size), step % 3 > 0)[0]
        moved.update(differences(first, observation))
        for key, entry in observation.items():
            expected = SCALES.get(key, np.asarray)(getattr(view, key))
            np.testing.assert_allclose(entry, expected, rtol=1e-6, atol=1e-7, err_msg=key)
    assert set(first) - moved <= {"beam_power", "factors", "block_phase"}
