"""A model that gets batches scores as it does alone, or else gets none."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from beamgym import BeamSchedEnv, InputError, compare, evaluate
from beamgym.cli import main
from beamgym.jobs import Job, Store, run_jobs
from beamgym.jobs.job import Merging
from beamgym.reports import report_text
from beamgym.wrappers import OnePickPerStep

TINY = {"antennas": 8, "users": 6, "streams": 2, "max_episode_steps": 12, "optimum": False, "episodes": 5}
pytestmark = pytest.mark.filterwarnings("error:Despite num_envs")


def scores(observation):
    weighted = observation["weights"][..., None] * observation["beam_power"]
    return np.concatenate([weighted.max(axis=-1), weighted.max(axis=-2)], axis=-1)


def figures(result):
    per_episode = {name: each for name, each in result.per_episode.items() if name != "decision_ms"}
    return per_episode, result.user_rates, result.episode_steps, result.queue_trace


class Recurrent:
    def predict(self, observation, state=None, episode_start=None):
        assert episode_start.all() == (state is None) == episode_start.any()
        state = scores(observation) - (0 if state is None else 0.9 * state)
        return state, state


class Picker:
    def predict(self, observation, action_masks):
        values = observation["weights"][..., None] * observation["beam_power"]
        return np.where(action_masks, values.reshape(action_masks.shape), -1).argmax(axis=-1)


class Network(torch.nn.Module):
    def forward(self, observation):
        weighted = observation["weights"][..., None] * observation["beam_power"]
        return torch.cat([weighted.amax(dim=2), weighted.amax(dim=1)], dim=1)


class EndsEarly(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        self.left = 3 + 2 * seed
        return self.env.reset(seed=seed, options=options)

    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        self.left -= 1
        return observation, reward, not self.left, truncated, info


@pytest.mark.parametrize(
    ("policy", "options"),
    [
        (scores, {"traffic": "bernoulli"}),
        (Recurrent, {"wrappers": [EndsEarly]}),
        (Picker(), {"wrappers": [OnePickPerStep, EndsEarly]}),
        (Network(), {}),
        ("pretrained", {}),
    ],
)
def test_the_results_are_the_same(policy, options):
    alone, batched = (evaluate(policy, num_envs=size, **TINY, **options) for size in (None, 3))
    np.testing.assert_equal(figures(batched), figures(alone))
    assert (alone.batch_size, batched.batch_size) == (1, 3)


def test_a_model_for_batches_alone_always_gets_one_and_shares_its_time(monkeypatch):
    sizes, clock = [], [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])

    def batches_only(observation):
        size, _, _ = observation["beam_power"].shape
        sizes.append(size)
        clock[0] += 0.004
        return scores(observation)

    comparison = compare({"mine": batches_only, "igs": "igs"}, num_envs=4, **TINY)
    assert sizes[-24:] == [4] * 12 + [1] * 12 and comparison["igs"].batch_size == 1
    assert comparison["mine"].user_rates == evaluate(scores, **TINY).user_rates
    assert comparison["mine"].per_episode["decision_ms"] == pytest.approx([1, 1, 1, 1, 4])
    assert "mine made up to 4 decisions at once" in report_text(comparison)


def sampling(observation):
    return scores(observation) + torch.randn(scores(observation).shape).numpy()


def mixing(observation):
    return np.sin(scores(observation) * observation["beam_power"].mean())


def single(observation):
    return np.concatenate([observation["weights"], observation["beam_power"].max(axis=0)])


class OwnGenerator:
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def predict(self, observation):
        return self.rng.random(scores(observation).shape)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (sampling, "a batch of one observation, since it draws random numbers"),
        (mixing, "a batch of one observation, since it acts differently"),
        (OwnGenerator, "a batch of one observation, since it acts differently"),
        (single, "no batch axis, since it failed on a batch"),
    ],
)
def test_a_model_that_batches_would_change_is_played_alone(policy, message):
    with pytest.warns(UserWarning, match=message):
        result = evaluate(policy, num_envs=3, **TINY)
    np.testing.assert_equal(figures(result), figures(evaluate(policy, **TINY)))
    assert result.batch_size == 1


class Late:
    """Does something else from the tenth slot on, which is after the trial."""

    def __init__(self):
        self.slot = 0

    def predict(self, observation):
        self.slot += 1
        return scores(observation) if self.slot < 10 else self.later(observation)

    def later(self, observation):
        return sampling(observation)


def test_draws_that_begin_late_are_noticed_too():
    np.testing.assert_equal(figures(evaluate(Late, num_envs=3, **TINY)), figures(evaluate(Late, **TINY)))


def test_a_crash_in_a_batch_names_its_own_episode():
    class FailsOnce(EndsEarly):
        def step(self, action):
            if self.left == 3 + 2 * 3 and self.np_random_seed == 3:
                raise RuntimeError("broken")
            return super().step(action)

    assert compare([scores], num_envs=5, wrappers=[FailsOnce], **TINY).crashes[0].seeds == [3]


def test_a_store_resumes_under_another_batch_size(tmp_path):
    first = evaluate(Recurrent, num_envs=4, store=tmp_path, **TINY)
    for path in sorted(tmp_path.glob("*.job"))[:2]:
        path.unlink()
    again = evaluate(Recurrent, num_envs=3, store=tmp_path, **TINY)
    np.testing.assert_equal(figures(again), figures(first))
    times = [each.per_episode["decision_ms"] for each in (first, again)]
    assert np.count_nonzero(np.equal(*times)) == 3
    assert evaluate(Recurrent, store=tmp_path, **TINY).per_episode["decision_ms"] == times[1]


def test_only_waiting_jobs_of_one_group_are_merged(tmp_path):
    def merge(jobs):
        return Job("any", lambda: [[job.key for job in jobs]] * len(jobs))

    keys = ["a1", "b1", "a2", "a3", "b2", "a4", "a5"]
    jobs = [Job(key, list, ([key],), merging=Merging(key[0], 3, merge)) for key in keys]
    run_jobs(jobs[2:3], store=Store(tmp_path, {}))
    values = run_jobs(jobs, store=Store(tmp_path, {})).require_all()
    assert [values[key] for key in ("a3", "b1", "a2", "a5")] == [
        ["a1", "a3", "a4"],
        ["b1", "b2"],
        ["a2"],
        ["a5"],
    ]


def test_the_flag_is_checked_and_stated(capsys, tmp_path):
    words = "bench --policies pretrained --episodes 2 --set max_episode_steps=3"
    assert main([*words.split(), "--num-envs", "2", "--markdown", str(tmp_path / "out.md")]) == 0
    assert (
        "up to 2 decisions" in capsys.readouterr().out and "--num-envs 2" in (tmp_path / "out.md").read_text()
    )
    with pytest.raises(InputError, match="num_envs"):
        evaluate(scores, num_envs=0, **TINY)


@pytest.mark.slow
def test_batches_run_on_workers():
    found = evaluate(Recurrent, num_envs=2, jobs=2, **TINY)
    np.testing.assert_equal(figures(found), figures(evaluate(Recurrent, **TINY)))
    assert found.batch_size == 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["MaskablePPO", "RecurrentPPO"])
def test_masked_and_recurrent_models_of_sb3_take_batches(kind):
    contrib = pytest.importorskip("sb3_contrib")
    env = gym.make("BeamSched-v0", antennas=8, users=6, streams=2)
    if kind == "MaskablePPO":
        model = contrib.MaskablePPO("MultiInputPolicy", OnePickPerStep(env), seed=0)
    else:
        model = contrib.RecurrentPPO(
            "MultiInputLstmPolicy", env, seed=0, policy_kwargs={"lstm_hidden_size": 8}
        )
    alone, batched = (evaluate(model, num_envs=size, **TINY | {"episodes": 2}) for size in (None, 2))
    assert batched.user_rates == alone.user_rates and batched.batch_size == 2


def test_a_users_env_keeps_keywords_that_have_the_names_of_newer_options(monkeypatch):
    def make(neighbours=0, **keywords):
        return BeamSchedEnv(snr_db=30 - neighbours, **keywords)

    monkeypatch.setitem(gym.registry, "Mine-v0", gym.envs.registration.EnvSpec("Mine-v0", make))
    assert (
        evaluate(scores, "Mine-v0", neighbours=10, **TINY).user_rates
        == evaluate(scores, snr_db=20, **TINY).user_rates
    )
    assert evaluate(scores, "Mine-v0", num_envs=2, **TINY).batch_size == 2
