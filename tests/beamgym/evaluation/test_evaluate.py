import math
import pickle
import time
from collections import deque

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from beamgym.errors import InputError
from beamgym.evaluation import SUITES, Scenario, compare, compare_scenarios, evaluate
from beamgym.policies import registry

TINY = {"antennas": 8, "users": 6, "streams": 2, "max_episode_steps": 30}
QUICK = {**TINY, "optimum": False}


class FirstTwo:
    def schedule(self, view):
        return [0, 1], [0, 1]


class Counting:
    """Its choices depend on how often it was called, and on the global generator."""

    calls = 0

    def schedule(self, view):
        self.calls += 1
        return [self.calls % 6, (self.calls + 1) % 6], np.random.permutation(8)[:2]  # noqa: NPY002


class Crashing:
    def schedule(self, view):
        return 1 / 0


def by_hand(policy, seed, **keywords):
    """Each step's served and arrived bits (steps, receivers), and the return."""
    env = gym.make("BeamSched-v0", **TINY, **keywords)
    agent, (observation, _) = beamgym.make_policy(policy, env), env.reset(seed=seed)
    served, arrived, total, over = [], [], 0.0, False
    while not over:
        observation, reward, _, over, info = env.step(agent.predict(observation)[0])
        served.append(info["served"])
        arrived.append(info["arrived"])
        total += reward
    return np.array(served), np.array(arrived), total


@pytest.mark.parametrize("width", [1, 2])
def test_episode_i_is_the_env_reset_with_seed_plus_i(width):
    result = evaluate("random", episodes=2, seed=5, user_antennas=width, **QUICK)
    for episode in range(2):
        served, _, total = by_hand("random", 5 + episode, user_antennas=width)
        rates = served.mean(axis=0).reshape(6, width).sum(axis=1)
        np.testing.assert_allclose(result.user_rates[episode], rates)
        assert result.per_episode["utility"][episode] == pytest.approx(np.log(rates).sum())
        assert result.per_episode["episode_return"][episode] == pytest.approx(total)
    assert result.sum_rate == result["sum_rate"] == pytest.approx(np.mean(result.per_episode["sum_rate"]))
    assert result.delay is None and result.knows == "statistical"
    assert pickle.loads(pickle.dumps(result)) == result


@pytest.mark.parametrize("width", [1, 2])
def test_delay_is_the_mean_wait_of_a_bit(width):
    keywords = {"traffic": "bernoulli", "intensity": 0.6, "user_antennas": width}
    result = evaluate("max-weight", episodes=1, **keywords, **TINY)
    served, arrived = (
        part.reshape(30, 6, width).sum(axis=2) for part in by_hand("max-weight", 0, **keywords)[:2]
    )
    waited = np.zeros(6)
    for user in range(6):
        line = deque()
        for slot in range(30):
            capacity = served[slot, user]
            while line and capacity > 1e-12:
                since, bits = line.popleft()
                sent = min(bits, capacity)
                waited[user], capacity = waited[user] + sent * (slot - since), capacity - sent
                if bits > sent:
                    line.appendleft((since, bits - sent))
            line.append((slot, arrived[slot, user]))
        waited[user] += sum(bits * (30 - since) for since, bits in line)
    assert result.delay == pytest.approx(waited.sum() / arrived.sum())
    assert result.p95_delay == pytest.approx(np.percentile(waited / arrived.sum(axis=0), 95))
    assert result.backlog == pytest.approx(waited.sum() / 30 / 6)
    assert result.served_share == pytest.approx(served.sum() / arrived.sum())
    assert result.optimum_share is None


def test_warm_up_and_earlier_episodes_leave_no_trace():
    instance, state = Counting(), np.random.get_state()[1].copy()  # noqa: NPY002
    both = compare({"class": Counting, "instance": instance}, episodes=2, **QUICK)
    assert both["class"].user_rates == both["instance"].user_rates
    assert evaluate(instance, episodes=1, seed=1, **QUICK).user_rates == both["class"].user_rates[1:]
    assert instance.calls == 0
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_compilation_is_not_timed(monkeypatch):
    clock = [0.0]

    class Compiling(FirstTwo):
        def schedule(self, view):
            clock[0] += 0.002 if clock[0] else 60.0
            return super().schedule(view)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    for form in (Compiling, lambda downlink: Compiling()):
        clock[0] = 0.0
        assert evaluate(form, episodes=1, **QUICK).decision_ms == pytest.approx(2)


def test_starving_shows_as_minus_infinity():
    result = evaluate(FirstTwo, episodes=2, **QUICK)
    assert (result.utility, result.geomean_rate, result.starved_users) == (-math.inf, 0, 4)


def test_a_crash_loses_no_other_result():
    comparison = compare([Crashing, "random"], episodes=2, **QUICK)
    assert [(crash.policy, crash.seeds) for crash in comparison.crashes] == [("Crashing", [0, 1])]
    assert comparison["random"].user_rates == evaluate("random", episodes=2, **QUICK).user_rates
    with pytest.raises(ZeroDivisionError):
        evaluate(Crashing, episodes=1, **QUICK)


def test_a_registered_policy_runs_in_workers(monkeypatch):
    class Local:
        def schedule(self, view):
            return np.argsort(-view.weights)[:2], [0, 1]

    monkeypatch.setattr(registry, "_entries", dict(registry._entries))
    beamgym.register_policy("local", Local)
    here, there = (evaluate("local", episodes=1, jobs=jobs, **QUICK) for jobs in (1, 2))
    assert here.user_rates == there.user_rates


def test_bounds_are_solved_once_a_drop_under_their_own_names(monkeypatch):
    calls = []

    def solver(entry):
        def solve(view):
            calls.append((entry, view.knows, view.step))
            rates = view.beam_gain.sum(axis=1) * (2 if entry.endswith(":optimum") else 1)
            return type("Mix", (), {"rates": rates, "gap": 0.25 if entry.endswith(":optimum") else None})

        return (lambda config: True) if entry.endswith("can_list") else solve

    for module in ("planning", "episode"):
        monkeypatch.setattr(f"beamgym.evaluation.{module}.load_entry", solver)
    comparison = compare(["random", "max-weight"], episodes=3, best_known=True, **TINY)
    assert len(calls) == 6 and {call[1:] for call in calls} == {("statistical", 0)}
    ours, best = (np.array(comparison[name].per_episode["geomean_rate"]) for name in ("random", "optimum"))
    np.testing.assert_allclose(comparison["random"].per_episode["optimum_share"], ours / best)
    np.testing.assert_allclose(comparison["random"].per_episode["best_known_share"], 2 * ours / best)
    assert (comparison["optimum"].gap, comparison["best known"].gap) == (0.25, None)
    assert evaluate("random", episodes=1, speed_mps=3, **TINY).optimum_share is None


def test_exhaustive_search_comes_near_the_real_optimum():
    system = {"antennas": 4, "users": 4, "streams": 2, "coherence_steps": 1, "max_episode_steps": 1500}
    comparison = compare(["exhaustive", "random"], episodes=1, **system)
    assert comparison["random"].optimum_share < 0.9 < comparison["exhaustive"].optimum_share < 1.05


def test_a_sweep_is_the_product_of_its_lists():
    sweep = {"snr_db": np.array([10, 20]), "power": ["total", "per_user"]}
    comparison = compare(["random", "max-weight"], episodes=2, sweep=sweep, reference="max-weight", **QUICK)
    assert len(comparison.standings) == 4
    result = comparison["random", "BeamSched-v0 snr_db=20 power=total"]
    alone, reference = (evaluate(name, episodes=2, snr_db=20, **QUICK) for name in ("random", "max-weight"))
    assert result.user_rates == alone.user_rates
    assert result.paired["sum_rate"]["ratio"] == pytest.approx(alone.sum_rate / reference.sum_rate)


def test_version_2_of_the_suite_is_version_1_and_the_realistic_radios():
    first, second = SUITES["standard"].scenarios, SUITES["standard-v2"].scenarios
    assert second[: len(first)] == first and SUITES["standard-v2"].version == 2
    assert [(s.title, s.env_id, s.keywords, s.episodes, s.seed) for s in second[len(first) :]] == [
        ("steady", "BeamSched-v0", {"los": "steady"}, 20, 100_000),
        ("doppler", "BeamSched-v0", {"fading": "doppler", "speed_mps": 0.43}, 20, 100_000),
        ("nr", "BeamSched-NR-v0", {}, 10, 100_000),
        ("nr-ftp", "BeamSched-NR-FTP-v0", {}, 10, 100_000),
        ("nr-xr", "BeamSched-NR-XR-v0", {}, 10, 100_000),
    ]


def test_version_3_of_the_suite_is_version_2_and_the_calibrated_cells_and_networks():
    second, third = SUITES["standard-v2"].scenarios, SUITES["standard-v3"].scenarios
    assert third[: len(second)] == second and SUITES["standard-v3"].version == 3
    assert {s.seed for s in third} == {100_000}
    assert [(s.title, s.env_id, s.episodes, len(s.keywords)) for s in third[len(second) :]] == [
        ("nr-v1", "BeamSched-NR-v1", 30, 0),
        ("nr-v1-umi", "BeamSched-NR-v1", 30, 3),
        ("nr-v1-munich", "BeamSched-NR-v1", 30, 7),
        ("nr-v1-30-kmh", "BeamSched-NR-v1", 30, 1),
        ("nr-v1-ftp", "BeamSched-NR-FTP-v1", 30, 0),
        ("nr-v1-xr", "BeamSched-NR-XR-v1", 30, 0),
        ("network", "BeamSched-Network-v0", 5, 0),
        ("network-ftp", "BeamSched-Network-FTP-v0", 3, 0),
        ("network-xr", "BeamSched-Network-XR-v0", 3, 0),
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*assumes the following")
@pytest.mark.parametrize(
    ("title", "keywords"),
    [
        ("nr-v1-umi", {"channels": "38901-umi"}),
        ("nr-v1-munich", {"channels": "munich"}),
        ("nr-v1-30-kmh", {"speed_mps": 30 / 3.6}),
    ],
)
def test_a_variant_of_the_cell_is_what_its_one_keyword_gives(title, keywords):
    (scenario,) = SUITES["standard-v3"].choose([title])
    envs = scenario.make_env(), Scenario("BeamSched-NR-v1", keywords).make_env()
    np.testing.assert_equal(*(env.reset(seed=0)[0] for env in envs))
    np.testing.assert_equal(*(env.step(np.ones(env.action_space.shape))[:2] for env in envs))


def test_what_an_env_warns_of_is_said_once_and_not_in_every_episode():
    with pytest.warns(UserWarning, match="clusters") as caught:
        compare(["random", "max-weight"], episodes=3, clusters=2, **QUICK)
    assert len(caught) == 1


def test_scenarios_are_chosen_by_title_or_pattern():
    suite = SUITES["standard-v3"]
    chosen = suite.choose(["network*", "nr", "network-xr"])
    assert [each.title for each in chosen] == ["nr", "network", "network-ftp", "network-xr"]
    with pytest.raises(InputError, match="scenario"):
        SUITES["standard-v2"].choose(["network*"])


def test_the_earlier_suites_still_play_every_policy_by_default():
    assert SUITES["standard"].policies == SUITES["standard-v2"].policies == ("all",)


def test_version_1_of_the_suite_is_fixed():
    suite = SUITES["standard"]
    assert suite.version == 1
    assert [(s.title, s.env_id, s.keywords, s.episodes, s.seed) for s in suite.scenarios] == [
        ("small", "BeamSched-Small-v0", {"max_episode_steps": 1000}, 20, 100_000),
        ("default", "BeamSched-v0", {}, 20, 100_000),
        ("large", "BeamSched-Large-v0", {}, 10, 100_000),
        ("traffic", "BeamSched-Traffic-v0", {}, 20, 100_000),
        ("munich", "BeamSched-Munich-v0", {}, 20, 100_000),
        ("clustered", "BeamSched-v0", {"scenario": "clustered", "paths": 6}, 20, 100_000),
    ]


def test_all_leaves_out_what_does_not_fit(monkeypatch):
    shipped = dict.fromkeys(["random", "rzf-search", "exhaustive"])
    monkeypatch.setattr("beamgym.evaluation.policy_specs.SHIPPED", shipped)
    scenario = Scenario("BeamSched-Large-v0", {"max_episode_steps": 1}, episodes=1)
    comparison = compare_scenarios(["all"], [scenario], suite=SUITES["standard"])
    assert [result.policy for result in comparison] == ["random"]
    assert list(comparison.standings[0].left_out) == ["rzf-search", "exhaustive"]
    assert comparison.suite == {"name": "standard", "version": 1, "modified": True}


def test_resuming_checks_a_saved_agents_content(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "load_entry", lambda entry: lambda *given, **options: FirstTwo())
    agent = tmp_path / "agent.safetensors"
    agent.write_bytes(b"first")
    options = {"episodes": 1, "store": tmp_path / "store", **QUICK}
    assert evaluate(agent, **options) == evaluate(agent, **options)  # The timings too, so nothing ran again.
    agent.write_bytes(b"second")
    with pytest.raises(InputError, match="fingerprint was"):
        evaluate(agent, **options)


def test_a_policy_that_follows_another_env_is_refused():
    with pytest.raises(InputError, match="follows the env"):
        evaluate(beamgym.make_policy("random", gym.make("BeamSched-v0")))
