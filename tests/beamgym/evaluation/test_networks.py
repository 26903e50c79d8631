"""Evaluation on a network, against plain loops over its central env."""

import csv
import io
import json
import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest

from beamgym import InputError, LayerPolicy, PartialSchedule, compare, evaluate, make_policy
from beamgym.cli import main
from beamgym.reports import FORMATS, charts, report_text
from beamgym.wrappers import OnePickPerStep, PerLayer, PerUser, UsersOnly, VectorPerUser
from tests.beamgym.evaluation.test_batches import Picker, Recurrent, figures, scores
from tests.oracles.network import small_network

ID, SLOTS = "BeamSched-Network-v0", 10
pytestmark = [
    pytest.mark.filterwarnings("ignore:The (BLER|outer loop)"),
    pytest.mark.filterwarnings("ignore:BeamSched-Network-v0 assumes"),
    pytest.mark.filterwarnings("error:Despite num_envs"),
]


def tiny(**keywords):
    return small_network(**{"max_episode_steps": SLOTS, "subbands": 1, **keywords})


def run(policy, **keywords):
    return evaluate(policy, ID, **tiny(**{"episodes": 1, **keywords}))


def played(decide, seed=0, **keywords):
    """The users' mean rates (cells, users) and the cells' returns, under the function ``decide(env)`` makes."""
    env = gym.make(ID, **tiny(**keywords))
    act, observation, infos = decide(env), env.reset(seed=seed)[0], []
    for _ in range(env.spec.max_episode_steps):
        observation, *_, info = env.step(act(observation))
        infos.append(info)
    rates = np.mean([info["served"] for info in infos], axis=0)
    return rates.reshape(3, env.unwrapped.config.users, -1).sum(axis=2), sum(
        info["rewards"] for info in infos
    )


def by(*policies):
    """Cell c takes its action from the c-th policy, or from the last."""

    def decide(env):
        made = [make_policy(policy, env) for policy in policies]
        return lambda seen: [made[min(cell, len(made) - 1)].predict(seen)[0][cell] for cell in range(3)]

    return decide


@pytest.mark.parametrize(
    "policy", ["robust-greedy", scores, pytest.param("pretrained", marks=pytest.mark.slow)]
)
def test_users_metrics_are_over_the_network_and_sums_are_per_cell(policy):
    result, (rates, returns) = run(policy, seed=4), played(by(policy), seed=4)
    np.testing.assert_allclose(result.user_rates, [rates.ravel()], rtol=1e-12)
    assert result.sum_rate == pytest.approx(rates.sum(axis=1).mean()) and result.sum_rate > 0
    assert result.p5_rate == pytest.approx(np.percentile(rates, 5))
    assert result.jain == pytest.approx(rates.mean() ** 2 / np.mean(rates**2))
    assert result.episode_return == pytest.approx(returns.mean()) and result.cells == 3


class Counting:
    """Its action depends on how often it has been asked, and it takes no batch."""

    def __init__(self):
        self.calls = 0

    def predict(self, observation):
        self.calls += 1
        return np.roll(np.concatenate([observation["weights"], observation["beam_power"][0]]), self.calls)


def test_each_cell_has_its_own_copy_and_its_own_state():
    def by_hand(env):
        copies = [Counting() for _ in range(3)]
        return lambda seen: [copies[c].predict({k: v[c] for k, v in seen.items()}) for c in range(3)]

    def by_make_policy(env):
        policy = make_policy(Counting(), env)
        return lambda seen: policy.predict(seen)[0]

    expected = played(by_hand)[0]
    np.testing.assert_allclose(run(Counting()).user_rates[0], expected.ravel(), rtol=1e-12)
    np.testing.assert_array_equal(played(by_make_policy)[0], expected)

    env = gym.make(ID, **tiny())
    policy, seen = make_policy(Recurrent, env), env.reset(seed=0)[0]
    state = policy.predict(seen, None, np.array([True]))[1]
    np.testing.assert_allclose(
        policy.predict(seen, state, np.array([False]))[0], 0.1 * scores(seen), rtol=1e-4
    )


def of_rows(observation):
    return np.exp(observation[..., PerUser.FEATURES.index("weighted_rate")])


def test_a_cells_wrappers_do_what_their_vector_forms_do():
    envs = VectorPerUser(gym.make_vec(ID, 3, **tiny()))
    observation, served = envs.reset(seed=0)[0], 0
    for _ in range(SLOTS):
        observation, *_, info = envs.step(of_rows(observation))
        served += info["served"].sum(axis=1) / SLOTS
    found = np.reshape(run(of_rows, wrappers=[PerUser]).user_rates, (3, -1)).sum(axis=1)
    np.testing.assert_allclose(found, served, rtol=1e-12)
    assert served.all()


class Dawdling(gym.Wrapper):
    """Asks for a slot's action one to three times, differently in each cell, and plays the last answer."""

    def reset(self, *, seed=None, options=None):
        self.seen, info = self.env.reset(seed=seed, options=options)
        return self.seen, info

    def step(self, action):
        np.testing.assert_allclose(
            self.unwrapped.weights / self.unwrapped.weights.max(), self.seen["weights"], 1e-5
        )
        if self.np_random.random() < 0.5:
            return self.seen, 0.0, False, False, {}
        self.seen, *rest = self.env.step(action)
        return self.seen, *rest


def test_cells_may_take_different_numbers_of_steps_for_a_slot():
    threads, expected = threading.active_count(), figures(run(scores))
    for num_envs in (None, 3):
        np.testing.assert_equal(figures(run(scores, wrappers=[Dawdling], num_envs=num_envs)), expected)
    with pytest.warns(UserWarning, match="it is recurrent"):
        recurrent = run(Recurrent, wrappers=[Dawdling], num_envs=3)
    np.testing.assert_equal(figures(recurrent), figures(run(Recurrent, wrappers=[Dawdling])))
    assert threading.active_count() == threads


@pytest.mark.slow
def test_a_batch_holds_the_cells_of_several_networks():
    alone, batched = (run(Picker, wrappers=[OnePickPerStep], episodes=2, num_envs=n) for n in (None, 6))
    np.testing.assert_equal(figures(batched), figures(alone))
    assert batched.batch_size == 6 and batched.sum_rate > 0


def best_picks(features, mask):
    """In each sub-band, the allowed row with the largest gain, or else to stop."""
    gains = np.insert(features[..., PerLayer.FEATURES.index("gain")], features.shape[-2], 0, axis=-1)
    return np.where(mask.reshape(gains.shape), gains, -np.inf).argmax(axis=-1)


class ByLayer:
    def predict(self, observation, action_masks):
        return best_picks(observation, action_masks)


class BySchedule:
    def __init__(self, view):
        self.partial = PartialSchedule(view)

    def predict(self, observation):
        self.partial.begin(observation)
        while not self.partial.done:
            self.partial.pick(best_picks(self.partial.features, self.partial.mask))
        return self.partial.action


@pytest.mark.slow
def test_layers_are_picked_alike_in_a_wrapper_or_a_model_and_alone_or_in_batches():
    expected = played(lambda env: BySchedule(env).predict, subbands=2)[0].ravel()
    for policy, wrappers in ((BySchedule, []), (ByLayer, [PerLayer])):
        for num_envs in (None, 3):
            result = run(policy, wrappers=wrappers, num_envs=num_envs, subbands=2)
            np.testing.assert_allclose(result.user_rates[0], expected, rtol=1e-12)
            assert result.batch_size == (num_envs or 1) and result.sum_rate > 0


class Central:
    central = True

    def predict(self, observation):
        return scores({key: value[::-1] for key, value in observation.items()})


def test_a_central_model_gets_the_whole_network():
    expected, result = played(lambda env: Central().predict)[0], run(Central)
    np.testing.assert_allclose(result.user_rates[0], expected.ravel(), rtol=1e-12)
    np.testing.assert_array_equal(played(by(Central))[0], expected)
    assert result.central and result.cells == 3


def test_one_cell_is_scored_among_neighbours(tmp_path):
    rates, returns = played(by("round-robin", scores, "round-robin"))
    result = run(scores, neighbours="round-robin", scored_cell=1, store=tmp_path)
    np.testing.assert_allclose(result.user_rates[0], rates[1], rtol=1e-12)
    assert result.sum_rate == pytest.approx(rates[1].sum()) and result.episode_return == pytest.approx(
        returns[1]
    )
    assert result.neighbours_sum_rate == pytest.approx(rates[[0, 2]].sum() / 2)
    assert (result.cells, result.neighbours["policy"], result.neighbours["scored_cell"]) == (
        1,
        "round-robin",
        1,
    )
    for changed in ({}, {"neighbours": "random", "scored_cell": 1}, {"neighbours": "round-robin"}):
        with pytest.raises(InputError, match=r"other settings.*neighbours"):
            run(scores, store=tmp_path, **changed)


@pytest.mark.slow
def test_a_store_follows_the_neighbours_code_and_wrappers(tmp_path):
    class Scaled:
        def __init__(self, scale):
            self.scale = scale

        def predict(self, observation):
            return self.scale * observation["weights"]

    options = {"wrappers": {"neighbours": [UsersOnly]}, "store": tmp_path}
    loud, again, silent = (run("round-robin", neighbours=Scaled(x), **options) for x in (1, 1, -1))
    assert again.decision_ms == loud.decision_ms
    assert silent.neighbours_sum_rate == 0 < loud.neighbours_sum_rate and silent.sum_rate != loud.sum_rate


@pytest.mark.parametrize(
    "traffic",
    [
        {"traffic": "ftp3", "files_per_s": 100, "file_mb": 0.002},
        {"traffic": "xr", "video_mbps": 3, "slot_ms": 1},
    ],
)
def test_stage_metrics_are_pooled_and_not_averaged(traffic):
    env = gym.make(ID, **tiny(**traffic)).unwrapped
    env.reset(seed=0)
    rng, infos = np.random.default_rng(0), []
    for _ in range(120):  # The cells differ greatly in how much they send.
        infos.append(
            env.step(rng.uniform(0, 1, env.action_space.shape) - np.array([[0.0], [0.5], [0.7]]))[-1]
        )
    pooled, cells = env.simulator.metrics(np.arange(3)), [env.simulator.metrics(row) for row in range(3)]

    def of(name):
        return np.array([cell[name] for cell in cells])

    tries, adapted = of("first_tries"), of("first_tries") * (1 - of("lowest_mcs_share"))
    served, lost = (sum(info[key].sum() for info in infos) for key in ("served", "lost"))
    assert len(set(tries)) == 3 and pooled["first_tries"] == tries.sum()
    assert pooled["bler"] == pytest.approx(of("bler") @ tries / tries.sum())
    assert pooled["adapted_bler"] == pytest.approx(np.nansum(of("adapted_bler") * adapted) / adapted.sum())
    assert pooled["lost_share"] == pytest.approx(lost / (lost + served))
    for name in ("layers", "utilisation", "saturated_share"):  # Their denominators are the same in all cells.
        assert pooled[name] == pytest.approx(of(name).mean())
    delays = [cell["packet_delays"] for cell in cells]
    assert sum(pooled["packet_delays"]["packets"]) == sum(sum(each["packets"]) for each in delays) > 0
    assert pooled["packet_delays"]["unfinished"] == sum(each["unfinished"] for each in delays)
    if traffic["traffic"] == "ftp3":
        users = of("active_throughputs").ravel()
        assert pooled["active_throughput"] == pytest.approx(np.exp(np.nanmean(np.log(users))))
        assert pooled["p5_active_throughput"] == pytest.approx(np.nanpercentile(users, 5))
        assert pooled["p5_active_throughput"] != pytest.approx(of("p5_active_throughput").mean())
    else:
        buffers = env.simulator.pipeline.traffic.buffers
        late, frames = buffers["failed"].ravel(), (buffers["failed"] + buffers["finished"]).ravel()
        assert 0 < pooled["late_share"] == pytest.approx(late.sum() / frames.sum())
        assert pooled["p95_late_share"] == pytest.approx(np.percentile(late / frames, 95))
        assert pooled["satisfied_share"] == pytest.approx(np.mean(late == 0))


class Uncopyable(Counting):
    def __init__(self):
        self.calls, self.lock = 0, threading.Lock()


class Restarting(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.reset()


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (scores, {"num_envs": 4}, "multiple of 3, such as 6"),
        ("igs", {"best_known": True}, "assumes a single cell"),
        ("igs", {"neighbours": "igs", "scored_cell": 3}, "scored_cell"),
        ("igs", {"scored_cell": 1}, "Add neighbours="),
        ("igs", {"neighbours": "all"}, "takes one policy"),
        ("igs", {"neighbours": "igz"}, "igs"),
        (Central, {"neighbours": "igs"}, "model of the whole network"),
        ("igs", {"neighbours": Central}, "model of the whole network"),
        (Uncopyable(), {}, "cannot be copied"),
        (scores, {"wrappers": [Restarting]}, "cannot reset"),
    ],
)
def test_mistakes(policy, options, message):
    threads = threading.active_count()
    with pytest.raises(InputError, match=message):
        run(policy, **options)
    assert threading.active_count() == threads


def test_a_single_cell_has_no_neighbours(capsys):
    assert main(["bench", "--policies", "igs", "--neighbours", "igs"]) == 2
    assert "this env has a single cell" in capsys.readouterr().err


@pytest.mark.slow
def test_the_default_number_of_episodes_follows_how_many_users_are_scored():
    whole, one = (
        evaluate("random", ID, neighbours=each, **tiny(max_episode_steps=1)) for each in (None, "random")
    )
    assert (whole.episodes, len(whole.user_rates), one.episodes) == (3, 3, 10)


@pytest.mark.slow
def test_reports_show_the_distribution_and_throughput_against_utilisation():
    keywords = tiny(traffic="ftp3", file_mb=0.002, max_episode_steps=60)
    comparison = compare(["pf-greedy"], ID, 2, sweep={"files_per_s": [100, 20]}, **keywords)
    (heavy, light), points = comparison.results, comparison.standings
    users = np.sort(np.ravel(heavy.active_throughputs))
    users = users[~np.isnan(users)]
    assert heavy.throughput_percentiles["p50"] == pytest.approx(np.median(users))
    np.testing.assert_array_equal(charts.throughput_cdf(points[0]).axes[0].lines[0].get_xdata()[1:], users)
    curve = charts.against_utilisation(points, "active_throughput").axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(curve, [[100 * x.utilisation, x.active_throughput] for x in (light, heavy)])
    texts = {kind: report_text(comparison, kind) for kind in FORMATS} | {"notebook": comparison._repr_html_()}
    assert (
        json.loads(texts.pop("json"))["results"][0]["throughput_percentiles"] == heavy.throughput_percentiles
    )
    row = next(csv.DictReader(io.StringIO(texts.pop("csv"))))
    assert float(row["pooled_throughput_p5"]) == heavy.throughput_percentiles["p5"]
    for kind, text in texts.items():
        assert "3 cells, each with" in text and "by user" in text, kind
        assert ("throughput against utilisation" in text) == (kind in ("html", "notebook"))


@pytest.mark.slow
@pytest.mark.parametrize("central", [False, True])
def test_a_model_of_sb3_is_played_as_it_was_trained(central, tmp_path):
    from stable_baselines3 import PPO

    from beamgym.sb3 import make_sb3_env

    env = gym.make(ID, **tiny()) if central else make_sb3_env(ID, 3, wrappers=[PerUser], **tiny())
    with warnings.catch_warnings(action="ignore"):
        model = PPO("MultiInputPolicy" if central else "MlpPolicy", env, seed=0)
    model.save(path := tmp_path / "model.zip")

    def by_hand(env):
        if central:
            return lambda seen: model.predict(seen, deterministic=True)[0]
        envs = gym.make_vec(ID, 3, **tiny())
        envs.simulator = env.unwrapped.simulator
        wrapper = VectorPerUser(envs)
        return lambda seen: wrapper.actions(model.predict(wrapper.observations(seen), deterministic=True)[0])

    expected = played(by_hand)[0].ravel()
    for result in (run(model), run(path, allow_pickle=True, num_envs=3)):
        np.testing.assert_allclose(result.user_rates[0], expected, rtol=1e-5)
        assert result.central == central and result.sum_rate > 0


@pytest.mark.slow
def test_results_are_identical_on_workers_and_on_dask():
    distributed = pytest.importorskip("distributed")

    def results(**options):
        policies = {"mine": lambda observation: observation["weights"] - 0.5, "solver": "round-robin"}
        comparison = compare(policies, ID, 2, wrappers={"mine": [UsersOnly]}, num_envs=6, **options, **tiny())
        assert not comparison.crashes
        return [figures(result) for result in comparison]

    expected = results()
    np.testing.assert_equal(results(jobs=2), expected)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        np.testing.assert_equal(results(scheduler=cluster), expected)
        np.testing.assert_equal(results(scheduler=cluster, neighbours="random"), results(neighbours="random"))


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "num_envs"), [(ID, 6), ("BeamSched-Small-v0", 2)])
def test_a_layer_policy_takes_batches(env_id, num_envs):
    policy = LayerPolicy(lambda features: features[..., PerLayer.FEATURES.index("gain")])
    keywords = tiny() if env_id == ID else {"max_episode_steps": SLOTS, "optimum": False}
    alone, batched = (evaluate(policy, env_id, 2, num_envs=size, **keywords) for size in (None, num_envs))
    np.testing.assert_equal(figures(batched), figures(alone))
    assert batched.batch_size == num_envs and batched.sum_rate > 0
