"""The whole step against its plain NumPy twin, and the properties that hold for every config."""

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from beamgym import BeamSchedEnv
from beamgym.engine.config import CHOICES
from tests.oracles.downlink import PlainDownlink
from tests.oracles.fixed_channels import FixedChannels, complex_normal

pytestmark = pytest.mark.filterwarnings("ignore:.* has no effect here")

SIZE = {"antennas": 8, "users": 6, "streams": 3, "coherence_steps": 3}
# WMMSE and the coordinated precoder have twins of their own, in radio/test_wmmse.py and network/.
OWN_TWINS = ("wmmse", "robust-wmmse", "coordinated-rzf")
STAGES = {
    "precoder": [name for name in CHOICES["precoder"] if name not in OWN_TWINS],
    "action": CHOICES["action"],
}
QUEUES = {
    "pf": {},
    "pf with offset": {"pf_offset": 3.0},
    "pf with own constants": {"lyapunov_v": 2.0, "max_admission": 0.7},
    "pf in paper units": {"queue_units": "paper", "pf_offset": 0.5},
    "sum": {"utility": "sum", "lyapunov_v": 20.0, "max_admission": 2.0},
    "sum in paper units": {"utility": "sum", "queue_units": "paper"},
    "light traffic": {"traffic": "bernoulli", "intensity": 0.15},
    "full traffic": {"traffic": "bernoulli", "intensity": 1.0, "utility": "sum"},
}


def follow_twin(keywords, seed, steps, shift=0.0):
    """Play random actions, a third of them full of ties, in the env and in the twin. Yields each step.

    ``shift`` is added to the scores, so that more or fewer of them are above 0.
    """
    env, rng = BeamSchedEnv(**keywords), np.random.default_rng(seed)
    observation, _ = env.reset(seed=seed)
    twin = PlainDownlink(env.config, env.covariance())
    for step in range(steps):
        for key, expected in twin.observation().items():
            np.testing.assert_allclose(observation[key], expected, rtol=1e-5, atol=1e-6, err_msg=key)
        action = rng.normal(size=env.action_space.shape) * 3 + shift
        action = action.round() if step % 3 == 0 else action
        channel = env.channel
        observation, reward, terminated, truncated, info = env.step(action)
        expected_reward, expected_info = twin.step(action, channel, info["arrived"][:: twin.width] > 0)
        assert info.keys() == expected_info.keys()
        for key, expected in expected_info.items():
            np.testing.assert_allclose(info[key], expected, rtol=1e-6, atol=1e-9, err_msg=f"{key} {keywords}")
        assert reward == pytest.approx(expected_reward, rel=1e-6, abs=1e-6)
        np.testing.assert_allclose(env.queues, twin.rows(twin.queues), rtol=1e-6, atol=1e-7)
        np.testing.assert_allclose(env.weights, twin.rows(twin.weights()), rtol=1e-6, atol=1e-7)
        assert (terminated, truncated) == (False, False)
        yield env, channel, observation, reward, info


@pytest.mark.parametrize("reward", CHOICES["reward"])
@pytest.mark.parametrize("queues", QUEUES)
@pytest.mark.parametrize("extra", [{}, {"user_antennas": 2, "beams": 5, "power": "per_user"}])
def test_step_matches_the_twin(queues, reward, extra):
    assert len(list(follow_twin({**SIZE, **QUEUES[queues], **extra, "reward": reward}, 1, 14))) == 14


@pytest.mark.parametrize("snr_db", [-20, 30, 80])
@pytest.mark.parametrize("power", CHOICES["power"])
def test_default_size_matches_the_twin(snr_db, power):
    assert len(list(follow_twin({"snr_db": snr_db, "power": power, "coherence_steps": 1}, 2, 12))) == 12


@pytest.mark.parametrize("precoder", STAGES["precoder"])
@pytest.mark.parametrize("action", CHOICES["action"])
@pytest.mark.parametrize("extra", [{}, {"snr_db": 60, "beams": 24, "power": "per_user", "weighting": "pf"}])
def test_each_precoder_and_action_matches_the_twin_at_the_default_size(precoder, action, extra):
    assert len(list(follow_twin({"precoder": precoder, "action": action, **extra}, 3, 6, -1.0))) == 6


@pytest.mark.parametrize("precoder", STAGES["precoder"])
@pytest.mark.parametrize("action", ["flexible", "powers"])
def test_no_user_no_beam_and_fewer_beams_than_users_match_the_twin(precoder, action):
    keywords, met = {**SIZE, "streams": 4, "precoder": precoder, "action": action}, set()
    for *_, info in follow_twin(keywords, 0, 80, -2.5):
        users, beams = (info["users"] >= 0).sum(), (info["beams"] >= 0).sum()
        met |= {"no user"} if not users else {"no beam"} if not beams else {np.sign(beams - users)}
    assert met == {"no user", "no beam", -1, 0, 1}


@pytest.mark.parametrize("seed", range(60))
def test_random_mixes_of_stages_match_the_twin(seed):
    rng = np.random.default_rng(seed)
    stages = {name: rng.choice(STAGES[name]).item() for name in STAGES}
    keywords = {**random_keywords(rng), **stages, "weighting": "pf" if seed % 2 else "queues", "pf_beta": 0.9}
    keywords["snr_db"] = min(keywords["snr_db"], 60)
    for env, _, observation, reward, _ in follow_twin(keywords, seed, 8):
        assert observation in env.observation_space and np.isfinite(reward)


@pytest.mark.parametrize("seed", range(54))
def test_the_fused_step_equals_the_stages(seed):
    keywords = random_keywords(np.random.default_rng(seed))
    keywords |= {"precoder": ("rzf", "zf", "mrt")[seed % 3], "action": CHOICES["action"][seed // 3 % 3]}
    keywords |= {"weighting": ("queues", "pf")[seed % 2]}
    fused, staged = BeamSchedEnv(**keywords), BeamSchedEnv(**keywords)
    assert fused.simulator.fused is not None
    staged.simulator.fused = None
    np.testing.assert_equal(fused.reset(seed=seed), staged.reset(seed=seed))
    for action in np.random.default_rng(seed).normal(size=(12, *fused.action_space.shape)):
        results = []
        for env in (fused, staged):
            observation, reward, _, _, info = env.step(action)
            fair = beamgym.View(env.simulator, 0, "statistical").weights_under("pf")
            results.append({**observation, **info, "reward": reward, "fair": fair})
        assert results[0].keys() == results[1].keys()
        for key, value in results[0].items():
            np.testing.assert_allclose(results[1][key], value, rtol=1e-6, atol=1e-7, err_msg=key)
    assert fused.simulator.metrics(0) == staged.simulator.metrics(0)


def test_a_batch_leaves_only_its_singular_channels_to_the_pipeline(monkeypatch):
    keywords, left = {**SIZE, "streams": 4, "precoder": "zf", "action": "powers"}, []
    envs, singles = beamgym.BeamSchedVectorEnv(6, **keywords), [BeamSchedEnv(**keywords) for _ in range(6)]
    envs.reset(seed=0)
    for seed, env in enumerate(singles):
        env.reset(seed=seed)
    step = envs.simulator.pipeline.step
    monkeypatch.setattr(envs.simulator.pipeline, "step", lambda *given: left.extend(given[1]) or step(*given))
    for actions in np.random.default_rng(0).normal(size=(10, 6, 14)):
        observations, rewards, _, _, info = envs.step(actions)
        more_users = (info["users"] >= 0).sum(axis=1) > (info["beams"] >= 0).sum(axis=1)
        assert left == np.flatnonzero(more_users).tolist()
        left.clear()
        for row, (env, action) in enumerate(zip(singles, actions, strict=True)):
            observation, reward, _, _, own = env.step(action)
            batch = observations | info
            np.testing.assert_equal(observation | own, {key: batch[key][row] for key in observation | own})
            assert reward == rewards[row] and env.simulator.metrics(0) == envs.simulator.metrics(row)
    assert envs.simulator.pipeline.action.use[:, :2].sum() == 60


def random_keywords(rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    antennas = pick(1, 2, 7, 16, 19, (2, 3), (4, 4), (3, 1))
    users, width = pick(1, 2, 5, 11), pick(1, 1, 2, 3)
    streams = int(rng.integers(1, min(users * width, np.prod(antennas)) + 1))
    return {
        "antennas": antennas,
        "users": users,
        "user_antennas": width,
        "streams": streams,
        "beams": int(rng.integers(streams, np.prod(antennas) + 1)),
        "snr_db": rng.uniform(-20, 80),
        "paths": pick(1, 3, 6),
        "pathloss": pick(True, False),
        "coherence_steps": pick(1, 2, 10),
        "codebook": pick("dft", "eigen", "identity"),
        **{name: pick(*CHOICES[name]) for name in ("reward", "power", "scenario")},
        "csi": pick("statistical", "covariance", "instantaneous"),
        **pick(*QUEUES.values()),
    }


@pytest.mark.parametrize("seed", range(80))
def test_properties_of_random_configs(seed):
    keywords = random_keywords(np.random.default_rng(seed))
    runs, surplus = [[], []], 0.0
    # The twin's precoder spends exactly P, so matching its rates is the power constraint.
    for env, channel, observation, reward, info in follow_twin(keywords, seed, 8):
        config = env.config
        assert observation in env.observation_space
        assert len(set(info["users"])) == config.streams and len(set(info["beams"])) == config.beams
        assert not np.delete(info["rates"], info["users"]).any()
        # Without interference, these rates would still need no more than the total power.
        gains = (np.abs(channel[np.ix_(info["users"], info["beams"])]) ** 2).sum(axis=1)
        assert (np.expm1(info["rates"][info["users"]] * np.log(2)) / gains).sum() <= env.total_power * (
            1 + 1e-6
        )
        assert (env.queues >= 0).all() and np.isfinite(reward)
        assert (info["served"] >= 0).all() and (info["served"] <= info["rates"] * (1 + 1e-12)).all()
        if config.traffic == "bernoulli":
            surplus += (info["arrived"] - info["served"]).reshape(config.users, -1).sum(axis=1)
            np.testing.assert_allclose(surplus, env.queues[:: config.user_antennas], atol=1e-9)
        runs[0].append((observation, reward, info))
    runs[1] = [step[2:] for step in follow_twin(keywords, seed, 8)]
    np.testing.assert_equal(*runs)


@pytest.mark.parametrize("snr_db", [-60, -20, 30, 80, 120])
@pytest.mark.parametrize("case", ["identical", "one silent", "all silent", "one faint", "one user"])
@pytest.mark.parametrize(
    "stages", [{}, {"precoder": "zf", "weighting": "pf"}, {"precoder": "mrt", "action": "powers"}]
)
def test_degenerate_users_leave_everything_finite(case, snr_db, stages):
    rng = np.random.default_rng(0)
    factors = complex_normal(rng, 4, 8, 1)
    factors = {
        "identical": factors[[0, 0, 0, 0]],
        "one silent": factors * np.array([1, 0, 1, 1])[:, None, None],
        "all silent": factors * 0,
        "one faint": factors * np.array([1, 1e-150, 1, 1])[:, None, None],
        "one user": factors[:1],
    }[case]
    size = {"antennas": 8, "users": len(factors), "streams": min(len(factors), 3), "beams": 4}
    for queues in (*QUEUES.values(), {"utility": "sum"}):
        for reward, power in zip(CHOICES["reward"], CHOICES["power"] * 2, strict=True):
            env = BeamSchedEnv(
                channels=FixedChannels(factors),
                snr_db=snr_db,
                reward=reward,
                power=power,
                **size,
                **queues,
                **stages,
            )
            env.reset(seed=0)
            for action in rng.normal(size=(4, *env.action_space.shape)):
                observation, value, _, _, info = env.step(action)
                assert observation in env.observation_space
                assert np.isfinite([value, *env.weights, *info["rates"]]).all() and (info["rates"] >= 0).all()


def test_the_utility_reward_sums_to_the_utility():
    env = BeamSchedEnv(**SIZE, reward="utility", pf_offset=1.0)
    env.reset(seed=0)
    steps = [env.step(action) for action in np.random.default_rng(0).normal(size=(30, 14))]
    average = np.mean([step[4]["served"] for step in steps], axis=0)
    assert sum(step[1] for step in steps) == pytest.approx(np.log(average + 1).sum())


class Starving:
    """IGS, except that it never serves the first four users."""

    def __init__(self, env):
        self.igs = beamgym.make_policy("igs", env)

    def predict(self, observation):
        action = self.igs.predict(observation)[0]
        action[:4] = -1
        return action, None


@pytest.mark.parametrize("weighting", ["queues", "pf"])
@pytest.mark.parametrize("seed", range(3))
def test_the_default_return_ranks_policies_as_the_utility_does(seed, weighting):
    env = gym.make("BeamSched-v0", weighting=weighting)
    returns, utilities = {}, {}
    for name in ("random", "max-weight", "igs", "starving"):
        policy = Starving(env) if name == "starving" else beamgym.make_policy(name, env)
        observation, _ = env.reset(seed=seed)
        returns[name], truncated = 0.0, False
        while not truncated:
            observation, reward, _, truncated, _ = env.step(policy.predict(observation)[0])
            returns[name] += reward
        utilities[name] = np.log(observation["average_rate"] + 1e-30).sum()
    for score in (returns, utilities):
        assert score["random"] < score["max-weight"] < score["igs"]
        assert score["starving"] < score["igs"]
