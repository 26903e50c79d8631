"""Demonstrations, read back by Minari and replayed in the env that it recovers."""

import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from beamgym import InputError, make_policy
from beamgym.cli import main
from beamgym.jobs import runner
from beamgym.seeds import TRAINING_SEED
from beamgym.wrappers import UsersOnly
from tests.oracles.fixed_channels import FixedChannels

minari = pytest.importorskip("minari")
from beamgym.datasets import record_dataset  # noqa: E402

SMALL = "BeamSched-Small-v0"
COMMAND = ["dataset", "--env", SMALL, "--episodes", "3", "--set", "max_episode_steps=5"]


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    return tmp_path / "minari"


def contents(dataset):
    return [vars(episode) for episode in dataset]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "keywords",
    [
        {"coherence_steps": 2, "csi": "covariance", "speed_mps": 900.0},
        {"antennas": (2, 4), "user_antennas": np.int64(2), "traffic": "bernoulli", "csi": "instantaneous"},
        {"channels": "munich", "beams": 6},
    ],
)
def test_every_episode_replays_in_the_recovered_env(keywords, root):
    record_dataset("igs-feedback", SMALL, episodes=2, max_episode_steps=5, **keywords)
    assert list(minari.list_local_datasets()) == ["beamgym/BeamSched-Small/igs-feedback-v0"]
    assert not list(root.rglob(".*"))
    dataset = minari.load_dataset("beamgym/BeamSched-Small/igs-feedback-v0")
    assert (dataset.total_episodes, dataset.total_steps) == (2, 10)
    assert dataset.storage.metadata["beamgym"]["knows"] == "feedback"
    env = dataset.recover_environment()
    assert (dataset.observation_space, dataset.action_space) == (env.observation_space, env.action_space)
    policy = make_policy("igs-feedback", env)
    for index, (episode, about) in enumerate(
        zip(dataset, dataset.storage.get_episode_metadata([0, 1]), strict=True)
    ):
        assert about["seed"] == TRAINING_SEED + index
        observation, _ = env.reset(seed=about["seed"])
        assert (episode.infos["users"][0] == -1).all() and not episode.infos["rates"][0].any()
        np.testing.assert_equal({key: rows[0] for key, rows in episode.observations.items()}, observation)
        for step, action in enumerate(episode.actions):
            np.testing.assert_array_equal(action, policy.predict(observation)[0], strict=True)
            result = env.step(action)
            stored = (
                {key: rows[step + 1] for key, rows in episode.observations.items()},
                episode.rewards[step],
                episode.terminations[step],
                episode.truncations[step],
                {key: rows[step + 1] for key, rows in episode.infos.items()},
            )
            np.testing.assert_equal(stored, result)
            observation = result[0]


@pytest.mark.parametrize(("policy", "score"), [("random", 0), ("igs", 1)])
def test_normalised_scores_run_from_random_to_igs(policy, score):
    dataset = record_dataset(policy, SMALL, episodes=2, max_episode_steps=5)
    returns = np.array([episode.rewards.sum() for episode in dataset])
    assert minari.get_normalized_score(dataset, returns).mean() == pytest.approx(score, abs=1e-9)


def test_repeated_statistical_csi_takes_little_room():
    dataset = record_dataset("greedy-pair", episodes=1)
    stored = sum(path.stat().st_size for path in dataset.storage.data_path.iterdir())
    assert stored < dataset[0].observations["beam_power"].nbytes / 4


class Careless:
    """Scores outside the box, from the global generator, and scribbles on its observation."""

    def predict(self, observation):
        observation["queues"][:] = -1
        return 100 * np.random.normal(size=16)  # noqa: NPY002


def test_any_policy_gives_repeatable_masks_and_clean_observations():
    first, second = (record_dataset(Careless, SMALL, dataset_id=f"mine-v{n}", episodes=1) for n in range(2))
    np.testing.assert_equal(contents(first), contents(second))
    assert set(first[0].actions.ravel()) == {0, 1} and (first[0].actions.sum(axis=1) == 8).all()
    assert (first[0].observations["queues"] > 0).all()


@pytest.mark.slow
def test_processes_and_a_cluster_record_the_same():
    distributed = pytest.importorskip("distributed")
    assert main([*COMMAND, "--id", "one-v0"]) == 0
    assert main([*COMMAND, "--id", "two-v0", "--jobs", "2"]) == 0
    local = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**local) as cluster:
        assert main([*COMMAND, "--id", "dask-v0", "--scheduler", cluster.scheduler_address]) == 0
    for other in ("two-v0", "dask-v0"):
        np.testing.assert_equal(*(contents(minari.load_dataset(name)) for name in (other, "one-v0")))


NOTES = SimpleNamespace(fingerprint="no part of the policy", drops=set(), patience=None)


class Interrupted:
    """Round robin that notes each drop, and presses Ctrl-C on meeting its ``patience``-th."""

    def schedule(self, view):
        NOTES.drops.add(view.seed)
        if len(NOTES.drops) == NOTES.patience:
            raise KeyboardInterrupt
        return (view.step + np.arange(4)) % 8, np.arange(4)


def test_an_interrupted_run_resumes_under_the_same_settings_only(monkeypatch):
    def record(dataset_id, patience=None, **changes):
        monkeypatch.setattr(NOTES, "drops", set())
        monkeypatch.setattr(NOTES, "patience", patience)
        return record_dataset(
            Interrupted, SMALL, dataset_id=dataset_id, episodes=4, max_episode_steps=3, **changes
        )

    for dataset_id in ("resumed-v0", "restarted-v0"):
        with pytest.raises(KeyboardInterrupt):
            record(dataset_id, patience=4)
    assert not minari.list_local_datasets()
    with pytest.raises(InputError, match=r"snr_db was 30\.0 and is now 10\.0"):
        record("resumed-v0", snr_db=10)
    resumed = record("resumed-v0")
    assert len(NOTES.drops) == 1
    restarted = record("restarted-v0", restart=True)
    assert len(NOTES.drops) == 4
    np.testing.assert_equal(contents(resumed), contents(restarted))


def test_a_data_set_is_never_overwritten(capsys):
    assert main([*COMMAND, "--id", "lab/a-v0"]) == 0
    assert 'minari.load_dataset("lab/a-v0")' in capsys.readouterr().out
    before = contents(minari.load_dataset("lab/a-v0"))
    assert main([*COMMAND, "--id", "lab/a-v0", "--policy", "random", "--restart"]) == 2
    assert "such as lab/a-v1" in capsys.readouterr().err
    assert main([*COMMAND, "--id", "lab/a-v0/inside-v0"]) == 2
    np.testing.assert_equal(contents(minari.load_dataset("lab/a-v0")), before)


def test_test_seeds_get_a_warning(capsys):
    assert main([*COMMAND, "--seed", "0"]) == 0
    assert "beamgym: warning: Seeds under" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--id", "no-version"], "not a Minari id"),
        (["--id", "../up-v0"], "not a Minari id"),
        (["--id", "data/a-v0"], "another namespace"),
        (["--episodes", "0"], "episodes=0"),
        (["--seed", "-1"], "seed=-1"),
        (["--jobs", "0"], "jobs=0"),
        (["--policy", "isg"], "Did you mean 'igs'"),
        (["--policy", "all"], "one policy"),
        (["--set", "seed=3"], "Unknown keyword 'seed'"),
        (["--set", "users=2"], "streams=4 is more than users=2"),
    ],
)
def test_mistakes_write_nothing(words, message, root, capsys):
    assert main([*COMMAND, *words]) == 2
    assert message in capsys.readouterr().err
    assert not list(root.rglob("*"))


def test_an_env_that_could_not_be_recovered_is_refused():
    with pytest.raises(InputError, match="the path of a file"):
        record_dataset("igs", SMALL, channels=FixedChannels(np.ones((8, 8, 1))))


def test_a_channel_file_is_found_from_any_folder(tmp_path, monkeypatch):
    snapshots = np.random.default_rng(0).normal(size=(9, 8, 8, 2)) @ [1, 1j]
    monkeypatch.chdir(tmp_path)
    np.save("covariances.npy", snapshots @ snapshots.conj().transpose(0, 2, 1))
    dataset = record_dataset("random", SMALL, episodes=1, max_episode_steps=2, channels="covariances.npy")
    monkeypatch.chdir(tmp_path / "minari")
    observation, _ = gym.make(dataset.env_spec).reset(seed=TRAINING_SEED)
    np.testing.assert_array_equal(observation["beam_power"], dataset[0].observations["beam_power"][0])


def test_without_minari_the_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "minari", None)
    monkeypatch.delitem(sys.modules, "beamgym.datasets")
    assert main(COMMAND) == 2
    assert '".[minari]"' in capsys.readouterr().err


def test_a_relative_minari_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", "sets")
    assert main([*COMMAND, "--id", "lab/deep/a-v0"]) == 0
    assert str(tmp_path / "sets") in capsys.readouterr().out
    assert minari.load_dataset("lab/deep/a-v0").total_steps == 15
    assert minari.namespace.list_local_namespaces() == ["lab", "lab/deep"]


def test_a_second_run_cannot_join_in_the_first_ones_first_episode(monkeypatch):
    monkeypatch.setattr("beamgym.jobs.lock.PATIENCE_S", 0.01)
    attempt, seconds = runner.attempt, []

    def meanwhile(job):
        monkeypatch.setattr(runner, "attempt", attempt)
        with ThreadPoolExecutor(1) as other:
            seconds.append(other.submit(record_dataset, "igs", SMALL, episodes=2, snr_db=0))
        return attempt(job)

    monkeypatch.setattr(runner, "attempt", meanwhile)
    dataset = record_dataset("igs", SMALL, episodes=2, max_episode_steps=2)
    with pytest.raises(InputError, match="Another run is recording beamgym/BeamSched-Small/igs-v0"):
        seconds[0].result()
    assert dataset.total_steps == 4 and dataset.storage.metadata["beamgym"]["config"]["snr_db"] == 30


class Fixed:
    def __init__(self, first, hold=None):
        self.first, self.hold = first, hold

    def schedule(self, view):
        return self.first + np.arange(4), np.arange(4)


@pytest.mark.filterwarnings("ignore:.*again")
@pytest.mark.parametrize("hold", [None, (each for each in "what cannot be identified")])
def test_a_changed_policy_leaves_no_stale_episode(hold, monkeypatch):
    def record(first):
        policy = partial(Fixed, first, hold)
        return record_dataset(policy, SMALL, dataset_id="mine-v0", episodes=2, max_episode_steps=2)

    with monkeypatch.context() as patch:
        patch.setattr("beamgym.datasets.recording.write_dataset", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            record(0)
    assert [episode.infos["users"][1].tolist() for episode in record(4)] == [[4, 5, 6, 7]] * 2


FULL_DISK = """
import resource, sys
from beamgym.cli import main
for room in (20_000, 50_000, 90_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    print(main(sys.argv[1:]))
"""


@pytest.mark.skipif(not hasattr(signal, "SIGXFSZ"), reason="This platform cannot limit a file's size.")
@pytest.mark.slow
def test_a_full_disk_gives_one_line_and_loses_no_episode(root, capsys):
    words = [*COMMAND, "--id", "full-v0"]
    done = subprocess.run([sys.executable, "-B", "-c", FULL_DISK, *words], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, ["2"] * 3), done.stderr
    errors = [line for line in done.stderr.splitlines() if not line.startswith("Resuming")]
    assert len(errors) == 3 and all(os.strerror(errno.EFBIG) in line for line in errors)
    workshop = root / ".full-v0.unfinished"
    assert [each.name for each in workshop.iterdir()] == ["episodes"]
    (workshop / "draft" / "data").mkdir(parents=True)  # as a kill leaves it
    assert main(words) == 0
    assert "9 of 9 done" in capsys.readouterr().err
    assert [each.name for each in root.iterdir()] == ["full-v0"]


class EndsEarly(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        self.steps = getattr(self, "steps", 0) % 3 + 1
        return observation, reward, self.steps == 3, truncated, {**info, "note": "text", "count": self.steps}


def users_env():
    return EndsEarly(UsersOnly(gym.make(SMALL).unwrapped))


def test_a_users_env_is_recorded_in_its_own_spaces(monkeypatch):
    spec = gym.envs.registration.EnvSpec("Mine-v0", users_env, max_episode_steps=9)
    monkeypatch.setitem(gym.registry, spec.id, spec)

    class Noise:
        def predict(self, observation):
            return np.random.uniform(-1, 1, 8).astype(np.float32)  # noqa: NPY002

    with pytest.warns(UserWarning, match="not be able to recover Mine-v0"):
        (episode,) = record_dataset(Noise, "Mine-v0", episodes=1)
    env = users_env()
    env.reset(seed=TRAINING_SEED)
    assert [env.step(action)[1] for action in episode.actions] == episode.rewards.tolist()
    assert episode.terminations.tolist() == [False, False, True] and not episode.truncations.any()
    assert episode.infos["count"].tolist() == [-1, 1, 2, 3] and "note" not in episode.infos


class Hesitant:
    """Scores of both signs, so that a flexible env schedules fewer users."""

    def __init__(self, env):
        self.size = env.action_space.shape

    def predict(self, observation):
        return np.random.uniform(-1, 0.6, self.size).astype(np.float32)  # noqa: NPY002


@pytest.mark.parametrize("keywords", [{"action": "powers"}, {"action": "flexible", "subbands": 2}])
def test_powers_and_partial_schedules_replay(keywords):
    dataset = record_dataset(Hesitant, SMALL, episodes=1, max_episode_steps=8, **keywords)
    env, (episode,) = dataset.recover_environment(), dataset
    env.reset(seed=TRAINING_SEED)
    assert (episode.infos["users"][1:] == -1).any()
    for action, rates in zip(episode.actions, episode.infos["rates"][1:], strict=True):
        assert action in env.action_space
        np.testing.assert_array_equal(env.step(action)[4]["rates"], rates)
