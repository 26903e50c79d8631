"""Users' own envs, and stores that must notice a change to anything of a user's."""

import sys
import threading
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from beamgym import InputError, compare
from beamgym.evaluation import Scenario, planning
from beamgym.evaluation.policy_specs import PolicyInfo, policy_specs
from beamgym.reports import report_text
from beamgym.wrappers import OnePickPerStep

SMALL = {"antennas": 4, "users": 4, "streams": 2, "coherence_steps": 1}
MODULE = f"""
import gymnasium as gym, beamgym
class Mine(beamgym.BeamSchedEnv):
    def __init__(self, penalty=0.0, **keywords):
        super().__init__(**keywords)
        self.penalty = penalty
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward - self.penalty, *rest
gym.register("Mine-v0", "someones_env:Mine", kwargs={SMALL}, max_episode_steps=20)
"""


@pytest.fixture(autouse=True)
def own_registry(tmp_path, monkeypatch):
    before = dict(gym.registry)
    (tmp_path / "someones_env.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    gym.registry.clear()
    gym.registry.update(before)
    sys.modules.pop("someones_env", None)


def register(entry, name="Mine-v0"):
    gym.registry.pop(name, None)
    gym.register(name, entry, kwargs=SMALL, max_episode_steps=20)
    return name


def stock(policy="max-weight", **options):
    return beamgym.evaluate(policy, "BeamSched-v0", 1, **{**SMALL, "max_episode_steps": 20, **options})


def test_module_id_and_own_keywords():
    comparison = compare(["max-weight"], "someones_env:Mine-v0", 1, penalty=0.5)
    mine, plain = comparison["max-weight"], stock()
    assert mine.episode_return == pytest.approx(plain.episode_return - 10)
    assert mine.optimum_share == plain.optimum_share is not None
    assert "penalty=0.5" in report_text(comparison)
    swept = compare(["max-weight"], "Mine-v0", 1, sweep={"penalty": [0, 0.5]}, optimum=False)
    assert [each.episode_return for each in swept] == [plain.episode_return, mine.episode_return]


@pytest.mark.parametrize(
    ("env_id", "keywords", "message"),
    [
        ("someones_env:Mien-v0", {}, "Did you mean 'Mine-v0'"),
        ("nobodys_env:Mine-v0", {}, "Cannot import"),
        ("someones_env.py:Mine-v0", {}, "Cannot import|module:id"),
        ("someones_env:Mine-v0", {"penalti": 1}, "penalti"),
        ("Fixed-v0", {"snr_db": 1}, "takes no keyword 'snr_db'"),
    ],
)
def test_mistakes(env_id, keywords, message):
    gym.register("Fixed-v0", lambda: gym.make("BeamSched-Small-v0"))
    with pytest.raises(InputError, match=message):
        beamgym.evaluate("random", env_id, 1, **keywords)


def test_workers_get_envs_that_only_this_process_has_registered():
    register("beamgym.env:BeamSchedEnv", "Inner-v0")
    register(lambda scale, **k: gym.wrappers.TransformReward(gym.make("Inner-v0", **k), lambda r: scale * r))
    there = beamgym.evaluate("max-weight", "Mine-v0", 1, scale=3, jobs=2, optimum=False)
    assert there.episode_return == pytest.approx(3 * stock().episode_return)


class Stops(beamgym.BeamSchedEnv):
    """Ends after 5 or 6 slots, by the seed, and remembers how often it was reset."""

    resets = 0

    def reset(self, *, seed=None, options=None):
        self.left, self.resets = 5 + seed, self.resets + 1
        return super().reset(seed=seed)

    def step(self, action):
        observation, _, _, truncated, info = super().step(action)
        self.left -= 1
        return observation, float(self.resets), self.left <= 0, truncated, info


def test_an_episode_ends_when_it_terminates():
    comparison = compare(["max-weight"], register(Stops), 2)
    result, short = comparison["max-weight"], stock(max_episode_steps=5)
    assert result.per_episode["episode_return"] == result.episode_steps == [5, 6]
    assert result.user_rates[0] == short.user_rates[0] and result.optimum_share is None
    assert (
        result.queue_trace["steps"] == [1, 2, 3, 4, 5, 6]
        and np.isfinite(result.queue_trace["mean_queue"]).all()
    )
    assert "of up to 20 steps" in report_text(comparison)


def test_the_optimum_is_left_out_under_another_rate_model():
    class Capped(beamgym.BeamSchedEnv):
        def step(self, action):
            *rest, info = super().step(action)
            return *rest, {**info, "served": np.minimum(info["served"], 1.0)}

    assert beamgym.evaluate("max-weight", register(Capped), 1).optimum_share is None
    with pytest.raises(InputError, match="serves others"):
        beamgym.evaluate("max-weight", "Mine-v0", 1, best_known=True)
    unchanged = register(lambda **keywords: beamgym.BeamSchedEnv(**keywords))
    for keywords in ({"user_antennas": 2, "users": 2}, {"power": "per_user", "beams": 3}, {"snr_db": 100}):
        assert beamgym.evaluate("max-weight", unchanged, 1, **keywords).optimum_share is not None


def test_an_env_that_spreads_a_slot_over_steps():
    gym.register("Picks-v0", lambda: OnePickPerStep(gym.make("BeamSched-v0", **SMALL, max_episode_steps=20)))

    def pick(observation):
        return 5 * int(observation["picked_users"].sum())

    mine, plain = beamgym.evaluate(pick, "Picks-v0", 1), stock(lambda observation: -np.arange(8.0))
    assert (mine.user_rates, mine.episode_return) == (plain.user_rates, plain.episode_return)
    with pytest.raises(InputError, match="env's own action"):
        beamgym.evaluate("max-weight", "Picks-v0", 1)


def in_a_notebook(source):
    scope = {"__name__": "__main__", "gym": gym, "np": np}
    exec(source, scope)
    return scope["Mine"]


def scheduler(first):
    return in_a_notebook(f"class Mine:\n def schedule(self, view): return [{first}, 3], [0, 1]")


def scaling(scale):
    return in_a_notebook(f"class Mine(gym.RewardWrapper):\n def reward(self, r): return {scale + 1} * r")


def with_codebook(k, folder):
    np.save(folder / "beams.npy", np.eye(4) if k else np.fft.fft(np.eye(4), norm="ortho"))
    return {"codebook": str(folder / "beams.npy")}


def reading_a_file(k, folder):
    (folder / "first").write_text(str(k))
    reads = f"def __init__(self): self.k = int(open({str(folder)!r} + '/first').read())"
    return {
        "policy": in_a_notebook(f"class Mine:\n {reads}\n def schedule(self, v): return [self.k, 3], [0, 1]")
    }


def named_stage(k, folder):
    sys.modules.pop("someones_env", None)
    (folder / "someones_env.py").write_text(f"def rate(sinr): return sinr / {10**k}")
    return {"link": "someones_env:rate"}


EDITS = {
    "a notebook's class": lambda k, _: {"policy": scheduler(k)},
    "a class behind partial": lambda k, _: {"policy": partial(scheduler(k))},
    "a function": lambda k, _: {"policy": lambda observation: np.roll(np.arange(8), 3 * k)},
    "what a constructor reads": reading_a_file,
    "a policy's wrapper": lambda k, _: {"wrappers": [scaling(k)]},
    "an env's wrapper": lambda k, _: {
        "env_id": register(lambda **given: scaling(k)(beamgym.BeamSchedEnv(**given)))
    },
    "an env's keyword": lambda k, _: {"env_id": "someones_env:Mine-v0", "penalty": k},
    "a codebook's file": with_codebook,
    "a stage's function": lambda k, _: {"link": lambda sinr: np.log2(1 + sinr) / (1 + k)},
    "a stage's class": lambda k, _: {
        "reward": in_a_notebook(f"class Mine:\n def __call__(self, step): return {k}")
    },
    "a stage's object": lambda k, _: {
        "traffic": partial(lambda k, rng, step, users: np.full(users, 1 + 9 * k), k)
    },
    "a stage by name": named_stage,
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_a_store_resumes_until_something_is_edited(edit, tmp_path):
    def run(k, **options):
        given = {"policy": "max-weight", "episodes": 1, "max_episode_steps": 5, **edit(k, tmp_path)}
        return beamgym.evaluate(**given, **SMALL, optimum=False, **options)

    first = run(0, store=tmp_path / "store")
    assert run(0, store=tmp_path / "store") == first  # The timings too, so nothing ran again.
    assert run(1, store=tmp_path / "store").episode_return == run(1).episode_return != first.episode_return


def test_what_cannot_be_identified_is_played_again(tmp_path):
    class Opaque:
        def __init__(self):
            self.turns, self.lock = (turn for turn in played), threading.Lock()

        def schedule(self, view):
            played.append(view.step)
            return [0, 1], [0, 1]

    for _ in range(2):
        played = []
        with pytest.warns(UserWarning, match="will play Opaque again"):
            stock(Opaque, store=tmp_path / "store", optimum=False)
        assert played[-1] == 19


@pytest.mark.parametrize(("name", "pinned"), [("igs", True), ("pretrained", False)])
def test_only_a_solver_is_known_across_releases_by_its_name(name, pinned):
    (spec,) = policy_specs([name])
    assert PolicyInfo(spec).is_pinned_as({"source": spec.source}) == pinned
    assert not PolicyInfo(spec).is_pinned_as({"source": "baselines.heuristics:MaxWeight"})


def test_workers_get_absolute_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("beams.npy", "munich", "eigen"):
        (tmp_path / name).touch()
    anchored = Scenario(keywords={"channels": "munich"}, sweep={"codebook": "beams.npy"}).anchored()
    assert anchored.keywords == {"channels": "munich", "codebook": str(tmp_path / "beams.npy")}
    assert Scenario(keywords={"codebook": "eigen"}).anchored().keywords == {"codebook": "eigen"}


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_cost_of_a_huge_run_is_told_before_its_first_reset(monkeypatch):
    monkeypatch.setattr(beamgym.BeamSchedEnv, "reset", lambda *_, **__: pytest.fail("work began"))
    with pytest.raises(UserWarning, match=r"32,768 times as many pairs .* 2,000 decisions"):
        beamgym.evaluate("igs", antennas=2048, users=1280, streams=640)
    planning._warn_of_cost(Scenario(), beamgym.Config(antennas=256, users=100, streams=40), 200, 15)
