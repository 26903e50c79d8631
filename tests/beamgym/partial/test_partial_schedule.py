"""PartialSchedule: its values against the env itself, what its features may know, its masks, and bad input."""

import copy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from beamgym import InputError, LayerPolicy, PartialSchedule
from beamgym.partial import FEATURES
from beamgym.partial.knowledge import Knowledge
from beamgym.partial.memory import Memory
from tests.oracles.network import small_network
from tests.oracles.pick_values import nr_slot_worth

# Its kernels take 20 s to compile, which the quick tests cannot spare.
pytestmark = pytest.mark.slow

SMALL = {"antennas": 8, "users": 5, "streams": 3, "beams": 4, "action": "flexible", "weighting": "pf"}
AGED = {"fading": "doppler", "speed_mps": 0.5, "csi_period": 3, "csi_error_db": -12.0, "csi": "reported"}
PHONES = {"user_antennas": 3, "user_layers": 2, "receiver": "irc"}
NR = {**SMALL, **AGED, "subbands": 3, "link": "nr", "full_observation": True}


def make(batch=2, slots=4, seed=0, **keywords):
    """A vector env that has played some slots, its present observations, and a schedule that has seen them all."""
    envs = gym.make_vec("BeamSched-v0", batch, **{**SMALL, **keywords})
    observations, schedule = envs.reset(seed=seed)[0], PartialSchedule(envs)
    for _ in range(slots):
        observations = envs.step(play_greedily(schedule, observations))[0]
    schedule.begin(observations)
    return envs, observations, schedule


def feature(schedule, name):
    return schedule.features[..., FEATURES.index(name)]


def play_greedily(schedule, observations):
    schedule.begin(observations)
    while not schedule.done:
        scores = np.pad(feature(schedule, "gain"), [(0, 0), (0, 0), (0, 1)])
        schedule.pick(np.where(schedule.mask, scores, -np.inf).argmax(axis=2))
    return schedule.action


def random_rows(schedule, rng):
    """An allowed row for each sub-band that has one."""
    mask = schedule.mask
    return (mask * np.append(1 + rng.random(mask.shape[2] - 1), 0.5)).argmax(axis=2)


def played(envs, action):
    """The weighted sum (B,) of what a copy of the env delivers under this action."""
    return (envs.weights * copy.deepcopy(envs).step(action)[4]["served"]).sum(axis=1)


def matched_filter(H, power, weights):
    return H.conj().swapaxes(1, 2) * weights[:, None] * np.arange(1, H.shape[1] + 1)


def first_antennas(g, Z):
    return g * [1.0, 1.0, 0.0]


def capped(sinr):
    return np.minimum(np.sqrt(sinr), 3.0)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"csi": "instantaneous", "power": "per_user", "snr_db": 60.0, "streams": 4},
        {"csi": "instantaneous", "snr_db": 110.0},
        {"snr_db": -30.0, "weighting": "queues", "user_antennas": 2},
        {**AGED, **PHONES, "subbands": 2, "precoder": "robust-rzf", "streams": 4, "full_observation": True},
        {**AGED, **PHONES, "action": "powers", "frame": "DDSU", "overhead": 0.2, "pilot_cost": 0.02},
        {**AGED, **PHONES, "receiver": "mrc", "precoder": "zf", "action": "powers"},
        {**PHONES, "receiver": first_antennas, "precoder": matched_filter, "link": capped},
        {**AGED, "precoder": "robust-wmmse"},
        {"precoder": "mrt", "subbands": 2, "traffic": "bernoulli", "intensity": 0.9},
        {"subbands": 3, "traffic": "bernoulli", "intensity": 0.6, "user_antennas": 2, "csi": "reported"},
    ],
    ids=lambda keywords: "-".join(getattr(value, "__name__", str(value)) for value in keywords.values()),
)
def test_a_value_is_what_the_pick_adds_in_a_copy_of_the_env(keywords):
    envs, _, schedule = make(slots=6, **keywords)
    rng, rows, checked = np.random.default_rng(1), envs.config.receivers, 0
    while not schedule.done:
        values, before = schedule.values(), played(envs, schedule.action)
        assert not values[~schedule.mask[..., :-1]].any()
        for band, row in np.argwhere(schedule.mask[..., :-1].any(axis=0))[:: 1 + rows // 4]:
            action, allowed = schedule.action, schedule.mask[:, band, row]
            action[allowed, band * rows + row] = 1.0
            added = played(envs, action) - before
            np.testing.assert_allclose(
                values[:, band, row], added, rtol=1e-6, atol=1e-7 * before.max() + 1e-12
            )
            checked += np.count_nonzero(added)
        schedule.pick(random_rows(schedule, rng))
    assert checked >= 8


def test_the_values_of_the_picks_add_up_to_the_papers_reward():
    envs = gym.make_vec("BeamSched-v0", 2, reward="weighted_rate")
    schedule, rng, total = PartialSchedule(envs), np.random.default_rng(0), 0.0
    schedule.begin(envs.reset(seed=3)[0])
    for _ in range(envs.config.streams):
        assert not schedule.mask[..., -1].any()
        choices = random_rows(schedule, rng)
        total += schedule.values(choices)[:, 0]
        schedule.pick(choices)
    assert schedule.done
    np.testing.assert_allclose(envs.step(schedule.action)[1], total, rtol=1e-8)


@pytest.mark.parametrize("keywords", [NR, {**NR, "full_observation": False}])
def test_values_do_not_depend_on_which_were_asked_for_before(keywords):
    _, _, schedule = make(streams=4, **{key: value for key, value in keywords.items() if key != "streams"})
    rng = np.random.default_rng(0)
    late = copy.deepcopy(schedule)
    for turn in range(3):
        choices, values = random_rows(schedule, rng), schedule.values()
        chosen = np.take_along_axis(np.pad(values, [(0, 0), (0, 0), (0, 1)]), choices[..., None], axis=2)
        np.testing.assert_allclose(schedule.values(choices), chosen[..., 0], atol=1e-12)
        if turn == 2:
            np.testing.assert_allclose(late.values(), values, atol=1e-12)
        schedule.pick(choices)
        late.pick(choices)
    assert np.count_nonzero(values) > 5


def test_the_sinr_features_are_those_that_link_adaptation_predicts():
    envs, _, schedule = make(**{**NR, **PHONES, "streams": 4}, slots=8)
    for _ in range(2):
        schedule.pick(random_rows(schedule, np.random.default_rng(0)))
    view, beams, found = (
        beamgym.View(envs.simulator, 1, "reported"),
        schedule.beams[1],
        feature(schedule, "sinr"),
    )
    correlation, power = view.estimate_error
    for band, row in np.argwhere(schedule.mask[1, :, :-1]):
        rows = [*schedule.rows[1, band, :2], row]
        matrix = view.estimate[band][np.ix_(rows, beams)].conj()
        sinr = view.scorer.predicted_sinrs(matrix, (correlation[rows], power[np.ix_(rows, beams)]))[-1]
        assert found[1, band, row] == pytest.approx(np.log2(1 + sinr) / 4, rel=1e-4)
    assert schedule.mask[1, :, :-1].sum() > 10


def test_the_general_path_gives_the_compiled_features_and_values(monkeypatch):
    keywords = {**NR, **PHONES, "slots": 8}
    schedules = [make(**keywords)[2]]
    monkeypatch.setattr("beamgym.partial.sinrs.MAX_SNR", 0.0)
    schedules.append(make(**keywords)[2])
    for schedule in schedules:
        schedule.pick(random_rows(schedule, np.random.default_rng(0)))
    np.testing.assert_allclose(schedules[0].features, schedules[1].features, atol=1e-5)
    np.testing.assert_allclose(schedules[0].values(), schedules[1].values(), atol=1e-9)


@pytest.mark.parametrize(
    "keywords", [{}, NR, {**NR, "full_observation": False}, {**NR, **PHONES, "traffic": "xr", "slot_ms": 4.0}]
)
def test_features_come_from_the_observations_alone(keywords):
    envs, other = (gym.make_vec("BeamSched-v0", batch, **{**SMALL, **keywords}) for batch in (2, 1))
    own, foreign = PartialSchedule(envs, "tuned"), PartialSchedule(other, "tuned")
    observations, rng = envs.reset(seed=0)[0], np.random.default_rng(0)
    for _ in range(10):
        own.begin(observations)
        foreign.begin(observations)
        while not own.done:
            own.values()
            assert np.array_equal(own.features, foreign.features) and np.array_equal(own.mask, foreign.mask)
            assert np.isfinite(own.features).all() and own.features.dtype == np.float32
            choices = random_rows(own, rng)
            own.pick(choices)
            foreign.pick(choices)
        assert np.array_equal(own.action, foreign.action)
        observations = envs.step(own.action)[0]
    other.reset(seed=5)
    with pytest.raises(InputError, match="another env's"):
        foreign.values()


@pytest.mark.parametrize("keywords", [{}, {**NR, "full_observation": False}])
def test_it_forgets_an_episode_by_itself_and_counts_a_slot_once(keywords):
    envs, observations, used = make(slots=8, **keywords)
    features = used.features
    used.begin(observations)
    assert np.array_equal(used.features, features)
    fresh = PartialSchedule(envs)
    fresh.begin(observations)
    assert not np.array_equal(fresh.features, features)
    for seed in (0, 7):  # the same drops again, and others
        fresh, observations = PartialSchedule(envs), envs.reset(seed=seed)[0]
        for _ in range(8):
            action = play_greedily(used, observations)
            play_greedily(fresh, observations)
            assert np.array_equal(used.features, fresh.features)
            observations = envs.step(action)[0]


def test_without_the_estimators_output_it_finds_about_the_same_errors():
    envs = gym.make_vec("BeamSched-NR-v0", 1, users=12, subbands=3, csi_period=10)
    observations, memory = envs.reset(seed=0)[0], Memory(envs.config, 1)
    for _ in range(98):
        observations = envs.step(np.zeros(envs.action_space.shape))[0]
        found = Knowledge(observations, envs.config, envs.total_power, memory).errors
    expected = beamgym.View(envs.simulator, 0, "reported").estimate_error
    assert np.ptp(expected.correlation) > 0.3
    np.testing.assert_allclose(found.correlation[0], expected.correlation, atol=0.15)


def test_the_nr_values_add_up_to_about_what_the_link_delivers():
    envs, observations, schedule = make(
        batch=4, slots=40, **{**NR, "reward": "weighted_rate", "speed_mps": 0.1}
    )
    valued = paid = 0.0
    for _ in range(100):
        schedule.begin(observations)
        while not schedule.done:
            scores = np.pad(feature(schedule, "gain"), [(0, 0), (0, 0), (0, 1)])
            choices = np.where(schedule.mask, scores, -np.inf).argmax(axis=2)
            valued += schedule.values(choices).sum()
            schedule.pick(choices)
        observations, rewards, *_ = envs.step(schedule.action)
        paid += rewards.sum()
    assert 0.85 < valued / paid < 1.35


@pytest.mark.parametrize(
    "keywords", [{"full_observation": False}, {**PHONES, "traffic": "xr", "slot_ms": 4.0}]
)
def test_the_nr_value_is_the_documented_formula(keywords):
    envs, observations, schedule = make(slots=8, **{**NR, "speed_mps": 2.0, **keywords})
    rng, rows, resends, checked = np.random.default_rng(0), envs.config.receivers, 0, 0
    for _ in range(6):
        resends += observations["resend"].sum()
        while not schedule.done:
            values, before = schedule.values(), nr_slot_worth(envs, schedule.action)
            for band, row in np.argwhere(schedule.mask[0, :, :-1])[::4]:
                action = schedule.action
                action[0, band * rows + row] = 1.0
                added = nr_slot_worth(envs, action)[0] - before[0]
                assert values[0, band, row] == pytest.approx(added, rel=1e-4, abs=1e-5 * abs(before[0]))
                checked += 1
            schedule.pick(random_rows(schedule, rng))
        observations = envs.step(schedule.action)[0]
        schedule.begin(observations)
    assert resends and checked > 20


@pytest.mark.parametrize("keywords", [{}, {**PHONES, "subbands": 2, "csi": "reported"}])
def test_in_a_network_a_value_holds_if_the_neighbours_send_as_before(keywords):
    sizes = small_network(action="flexible", coherence_steps=50, report_beta=0.5, weighting="pf", **keywords)
    envs = gym.make_vec("beamgym:BeamSched-v0", 3, cells=3, **sizes)
    schedule = PartialSchedule(envs)
    before = play_greedily(schedule, envs.reset(seed=0)[0])
    for _ in range(40):  # until the users' reports, on which the precoders depend, have settled
        observations = envs.step(before)[0]
    schedule.begin(observations)
    total, rng = 0.0, np.random.default_rng(0)
    while not schedule.done:
        choices = random_rows(schedule, rng)
        total += schedule.values(choices)[1].sum()
        schedule.pick(choices)
    before[1] = schedule.action[1]
    assert total == pytest.approx(played(envs, before)[1], rel=1e-3) and total > 0


def test_a_link_with_state_gets_a_warning():
    class Counting:
        def reset(self, rng):
            self.calls = 0

        def __call__(self, sinr):
            return np.log2(1 + sinr) / 2

    _, _, schedule = make(link=Counting())
    with pytest.warns(UserWarning, match="Shannon's rate in its place"):
        assert schedule.values().all()


def test_every_feature_is_in_the_manual():
    page = (Path(__file__).parents[3] / "docs" / "learning.md").read_text(encoding="utf-8")
    assert [name for name in FEATURES if f"`{name}`" not in page] == []


def test_a_short_queue_is_not_offered_on_every_sub_band():
    keywords = {
        "subbands": 8,
        "traffic": "ftp3",
        "file_mb": 1e-4,
        "files_per_s": 400.0,
        "csi": "instantaneous",
    }
    envs, _, schedule = make(batch=3, slots=1, **keywords)
    queued, offers = envs.simulator.pipeline.traffic.queues.copy(), schedule.mask[..., :-1].sum(axis=1)
    assert np.array_equal(offers > 0, queued > 0) and offers.max() < 8 and (queued == 0).any()
    served = envs.step(play_greedily(schedule, envs.simulator.observe()))[4]["served"]
    np.testing.assert_allclose(served, queued, rtol=1e-6)


def test_a_stop_is_final_and_an_uplink_slot_needs_no_pick():
    envs, _, schedule = make(slots=0, subbands=2, frame="DU")
    schedule.pick([[5, 0], [1, 1]])
    assert schedule.mask[0, 0].tolist() == [False] * 5 + [True] and not schedule.mask[0, 1, 0]
    assert schedule.rows[:, :, 0].tolist() == [[-1, 0], [1, 1]]
    schedule.begin(envs.step(schedule.action)[0])
    assert schedule.done and not schedule.values().any() and np.isfinite(schedule.features).all()


def test_given_beams_and_weights_are_used():
    envs, observations, schedule = make(pilot_cost=0.05)
    weights = np.array([[3.0, 0.0, 1.0, 2.0, 5.0]] * 2)
    schedule.begin(observations, beams=[[7, 0, 3, 1], [-1, 6, -1, 2]], weights=weights)
    assert schedule.beams.tolist() == [[0, 1, 3, 7], [2, 6, -1, -1]]
    values = schedule.values([[0], [3]])
    schedule.pick([[0], [3]])
    info = envs.step(schedule.action)[4]
    assert np.array_equal(info["beams"], schedule.beams)
    np.testing.assert_allclose(values[:, 0], (weights * info["rates"]).sum(axis=1))


def test_values_in_their_unit_are_the_gains_where_the_channel_is_known():
    _, _, schedule = make(csi="instantaneous", subbands=2, overhead=0.3)
    schedule.pick([[0, 1], [2, 3]])
    np.testing.assert_allclose(
        schedule.values() / schedule.unit[:, None, None], feature(schedule, "gain"), atol=1e-4
    )


def test_a_single_env_and_separate_sub_envs_give_the_vector_envs_numbers():
    _, _, native = make(slots=0, **NR)
    for envs in (
        gym.make("BeamSched-v0", **NR),
        gym.make_vec("BeamSched-v0", 2, vectorization_mode="sync", **NR),
    ):
        schedule = PartialSchedule(envs)
        schedule.begin(envs.reset(seed=0)[0])
        batch = len(schedule.features)
        assert np.array_equal(schedule.features, native.features[:batch])
        assert np.array_equal(schedule.values(), native.values()[:batch])
        assert schedule.action.shape == envs.action_space.shape


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ([[1, 5], [2, 0]], "sub-env 1, sub-band 1, the choice 0 is masked: that row is already picked"),
        ([[1, 2], [2, 1]], "sub-env 0, sub-band 1, the choice 2 is masked: that sub-band takes no further"),
        ([[1, 5], [6, 1]], "sub-env 1, sub-band 0, the choice 6 is masked: it is no row"),
        ([[-1, 5], [2, 1]], "sub-env 0, sub-band 0, the choice -1"),
        ([1, 2], r"shape \(2, 2\): one for each sub-env and sub-band"),
        ([[1.0, 5.0], [2.0, 1.0]], "whole numbers"),
        ([[1], [2, 1]], "no array"),
    ],
)
def test_a_bad_pick_is_named_and_changes_nothing(choices, message):
    _, _, schedule = make(slots=0, subbands=2)
    schedule.pick([[0, 5], [1, 0]])
    before = schedule.features, schedule.mask, schedule.action, schedule.values()
    for call in (schedule.pick, schedule.values):
        with pytest.raises(InputError, match=message):
            call(choices)
    assert all(
        map(np.array_equal, before, (schedule.features, schedule.mask, schedule.action, schedule.values()))
    )


def test_calls_out_of_order_and_bad_beginnings_are_refused():
    envs, observations, schedule = make(slots=0, action="scores")
    with pytest.raises(InputError, match="Call begin"):
        PartialSchedule(envs).pick([[0], [0]])
    with pytest.raises(InputError, match="cannot stop yet"):
        schedule.pick([[0], [5]])
    with pytest.raises(InputError, match="Sub-env 0, sub-band 0 has 0 of the 3 layers"):
        _ = schedule.action
    action = play_greedily(schedule, observations)
    nan = {**observations, "weights": observations["weights"] * [[1.0], [np.nan]]}
    for arguments, message in [
        ((observations, [[0, 1, 2, 3], [0, 1, 2, 2]]), "Sub-env 1 was given the beams"),
        ((observations, [[0, 1, 2, -1], [0, 1, 2, 3]]), "Sub-env 0 was given the beams"),
        ((observations, None, [[1.0] * 5, [-1.0] * 5]), "sub-env 1, row 0"),
        ((nan,), "sub-env 1 has a 'weights'"),
        (({**observations, "queues": observations["queues"][:, :3]},), "'queues' has the shape"),
        ((np.zeros(3),), "no dict"),
    ]:
        with pytest.raises(InputError, match=message):
            schedule.begin(*arguments)
    with pytest.raises(InputError, match="is done"):
        schedule.pick([[5], [5]])
    assert np.array_equal(schedule.action, action)
    schedule.values()
    envs.step(action)
    with pytest.raises(InputError, match="moved on"):
        schedule.values()


class Peeking:
    def __init__(self, view):
        self.partial = PartialSchedule(view)

    def predict(self, observation):
        self.partial.begin(observation)
        while not self.partial.done:
            scores = np.pad(self.partial.values(), [(0, 0), (0, 0), (0, 1)])
            self.partial.pick(np.where(self.partial.mask, scores, -np.inf).argmax(axis=2))
        return self.partial.action


class Declared(Peeking):
    knows = "instantaneous"


def by_gain(features):
    return features[..., FEATURES.index("gain")]


def test_a_policy_that_asks_for_values_must_know_the_instantaneous_channel():
    options = {"episodes": 2, "max_episode_steps": 30, "optimum": False, **SMALL, "coherence_steps": 1}
    result = beamgym.compare(
        {"peeks": Peeking, "declared": Declared, "rule": LayerPolicy(by_gain)}, **options
    )
    assert 'Set knows = "instantaneous"' in " ".join(
        str(result).split()
    )  # The text is wrapped to the terminal.
    assert "peeks" not in result.standings[0].results
    assert result["declared"].knows == "instantaneous" and result["rule"].knows == "feedback"
    assert result["declared"].geomean_rate > 1.05 * result["rule"].geomean_rate


def test_a_layer_policy_plays_a_module_as_it_plays_a_function_and_checks_its_scores():
    torch = pytest.importorskip("torch")
    module = torch.nn.Sequential(
        torch.nn.Dropout(0.5), torch.nn.Linear(len(FEATURES), 1, bias=False), torch.nn.Flatten(2)
    )
    module[1].weight.data = torch.eye(len(FEATURES))[None, FEATURES.index("gain")]
    options = {"episodes": 2, "max_episode_steps": 10, **NR}
    expected = beamgym.evaluate(LayerPolicy(by_gain), **options).geomean_rate
    assert (
        beamgym.evaluate(LayerPolicy(module), num_envs=2, **options).geomean_rate == expected
        and module.training
    )
    envs, observations, _ = make(slots=0)
    for network, message in (
        (lambda features: features, "shape"),
        (lambda features: by_gain(features) * np.nan, "NaN"),
    ):
        with pytest.raises(InputError, match=message):
            beamgym.make_policy(LayerPolicy(network), envs).predict(observations)
