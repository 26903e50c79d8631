"""The standard schedulers in the envs."""

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from baselines.problem import problem_of
from baselines.standard import GreedyInstant, PFGreedy, RobustGreedy
from baselines.standard.policies import RESEND_SHARE
from baselines.standard.scored import Scored
from baselines.standard.search import Compiled, greedy_plan
from baselines.standard.slot import NO_ERROR
from beamgym.errors import InputError
from beamgym.mac.priorities import RESEND_PRIORITY
from beamgym.policies.view import View
from beamgym.seeds import VALIDATION_SEED

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
NAMES = ["single-user", "sus", "pf-greedy", "robust-greedy", "greedy-instant"]
TINY = {"antennas": 12, "users": 8, "streams": 4}
AGED = {"fading": "doppler", "speed_mps": 0.5, "csi_period": 4, "csi_delay": 1, "csi_error_db": -15}
NR = {"users": 10, "streams": 4, "beams": 8, "subbands": 3}


def play(name, env_id="BeamSched-v0", steps=10, options=None, **keywords):
    """Each step's view beforehand, as (weights, backlog), and its info."""
    env = gym.make(env_id, **keywords)
    policy, view = beamgym.make_policy(name, env, **options or {}), view_of(env)
    env.reset(seed=VALIDATION_SEED)
    return [(view.weights, view.backlog, env.step(policy.predict(None)[0])[4]) for _ in range(steps)]


def view_of(env):
    return View(env.unwrapped.simulator, 0, "instantaneous")


def first_value(name, **keywords):
    [(weights, _, info)] = play(name, steps=1, **keywords)
    return weights @ info["rates"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "keywords",
    [
        {"action": "flexible", "user_antennas": 2, "subbands": 2, "pilot_cost": 0.05},
        {"action": "powers", "precoder": "zf", **AGED},
        {"action": "flexible", "precoder": "mrt", "link": "nr", "traffic": "bernoulli", **AGED},
        {"action": "flexible", "link": np.sqrt, "pilot_cost": 1 / 12},
        {"streams": 1},
    ],
)
def test_they_serve_in_every_kind_of_env_and_never_a_user_of_weight_0(name, keywords):
    slots = play(name, **TINY | keywords)
    assert sum(info["served"].sum() for *_, info in slots) > 1
    for weights, _, info in slots:
        assert (weights[info["users"][info["users"] >= 0]] > 0).all()


@pytest.mark.parametrize("name", NAMES[1:])
def test_under_scores_they_fill_every_sub_band(name):
    for *_, info in play(name, **TINY, **AGED, subbands=2, traffic="bernoulli", intensity=0.1):
        assert (info["users"] >= 0).all()


def test_single_user_refuses_an_action_that_needs_more():
    with pytest.raises(InputError, match='action="flexible"'):
        beamgym.make_policy("single-user", gym.make("BeamSched-v0"))


@pytest.mark.parametrize(
    ("name", "option"), [("sus", "alpha"), ("pf-greedy", "margin_db"), ("greedy-instant", "rounds")]
)
def test_bad_options_are_refused(name, option):
    with pytest.raises(InputError, match=option):
        beamgym.make_policy(name, gym.make("BeamSched-Small-v0"), **{option: -100})


@pytest.mark.parametrize("name", NAMES)
def test_a_short_queue_gets_one_sub_band(name):
    def trickle(rng, step, users):
        return np.full(users, 1e-4)

    slots = play(name, **TINY, action="flexible", subbands=4, traffic=trickle, pathloss=False)
    counts = np.array([np.bincount(info["users"].ravel() + 1, minlength=9)[1:] for *_, info in slots])
    assert counts.max() == 1


def test_a_queue_gets_just_the_sub_bands_that_empty_it():
    def one_file(rng, step, users):
        return np.full(users, 4.0 * (step == 0))

    keywords = {"users": 1, "streams": 1, "beams": 8, "antennas": 8, "subbands": 16, "pathloss": False}
    _, (_, backlog, info) = play("pf-greedy", steps=2, action="flexible", traffic=one_file, **keywords)
    bands = np.count_nonzero(info["users"] >= 0)
    assert info["served"] == backlog == 4 and 1 < bands < 16
    assert info["rates"] * (bands - 1.5) / bands < 4


def test_dear_pilots_make_for_fewer_beams():
    def beams(cost):
        [(*_, info)] = play("pf-greedy", steps=1, **TINY, beams=12, action="flexible", pilot_cost=cost)
        return np.count_nonzero(info["beams"] >= 0)

    assert beams(0.0) == 12 > beams(0.03) > beams(0.08)


@pytest.mark.parametrize("scheduler", [PFGreedy, RobustGreedy, GreedyInstant])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"action": "powers", "pilot_cost": 0.01},
        {"link": "shannon"},
        {"link": "shannon", "frame": "DDDSU", "overhead": 0.3, "file_mb": 0.004},
        {"receiver": "irc", "user_antennas": 4, "user_layers": 2},
    ],
)
def test_the_scorers_search_makes_the_compiled_choice(scheduler, keywords):
    env = gym.make("BeamSched-NR-FTP-v0", **NR | {"files_per_s": 500, "file_mb": 0.001} | keywords)
    env.reset(seed=VALIDATION_SEED)
    policy, view = beamgym.make_policy("pf-greedy", env), view_of(env)
    for _ in range(30):
        env.step(policy.predict(None)[0])
    slot = scheduler().slot(problem_of(view), view)
    if keywords.get("link") == "shannon":  # There, the scorer's search takes a mean over draws of the error.
        slot = slot._replace(error=NO_ERROR)
    searches = Compiled(slot), Scored(slot, view)
    ours, theirs = (greedy_plan(search, 8) for search in searches)
    assert ours.users.max() >= 0
    np.testing.assert_equal(tuple(ours), tuple(theirs))
    chosen = ours.users[0, :1]
    np.testing.assert_allclose(
        *(np.delete(s.with_each_user(0, chosen, ours.beams), chosen) for s in searches), rtol=1e-6
    )
    exact = slot._replace(error=NO_ERROR, caution=0)  # The kernel tries beams without their errors.
    ours, theirs = (greedy_plan(search, 8, rounds=1) for search in (Compiled(exact), Scored(exact, view)))
    np.testing.assert_equal(tuple(ours), tuple(theirs))


@pytest.mark.parametrize("keywords", [{}, {"precoder": "mrt"}, {"link": np.sqrt}, AGED])
def test_greedy_instant_ends_where_no_single_exchange_helps(keywords):
    env = gym.make("BeamSched-v0", **TINY, **keywords)
    env.reset(seed=VALIDATION_SEED)
    policy, view = beamgym.make_policy("greedy-instant", env, rounds=6), view_of(env)
    for _ in range(3):
        weights, channel, estimate = view.weights, view.channel, view.estimate
        info = env.step(policy.predict(None)[0])[4]
    users, beams = info["users"].tolist(), info["beams"].tolist()
    trials = [([*users[:i], n, *users[i + 1 :]], beams) for i in range(4) for n in {*range(8)} - {*users}]
    trials += [(users, [*beams[:i], b, *beams[i + 1 :]]) for i in range(4) for b in {*range(12)} - {*beams}]
    for trial in trials:
        rates = view.scorer.rates(channel[np.ix_(*trial)].conj(), None, estimate[np.ix_(*trial)].conj())
        assert weights[trial[0]] @ rates <= weights @ info["rates"] * (1 + 1e-6)


def test_knowing_the_channel_beats_igs_on_it():
    assert first_value("greedy-instant") > first_value("pf-greedy") > 1.03 * first_value("igs-instant")


def learned(env, steps):
    scheduler, view = RobustGreedy(), view_of(env)
    env.reset(seed=VALIDATION_SEED)
    for _ in range(steps):
        slot = scheduler.slot(problem_of(view), view)
        env.step(np.zeros(env.action_space.shape, np.float32))
    return slot


def test_the_learned_correlation_is_that_of_the_fading():
    def markov(rng, step, shape):
        fresh = rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)
        gains[0] = rho * gains[0] + np.sqrt(1 - rho**2) * fresh if step else fresh
        return gains[0]

    gains, rho = [None], np.repeat([1.0, 0.95, 0.7], 20)[:, None]
    keywords = {"users": 60, "paths": 12, "subbands": 2, "csi_delay": 1, "csi_error_db": -12}
    learned(env := gym.make("BeamSched-v0", fading=markov, **keywords), 40)
    found = env.unwrapped.simulator.pipeline.sounding.ageing.correlation.reshape(3, 20).mean(axis=1)
    np.testing.assert_allclose(found, [1.0, 0.95**2, 0.7**2], atol=0.06)


def test_a_line_of_sight_that_only_turns_is_trusted():
    env = gym.make("BeamSched-v0", **TINY, **AGED | {"speed_mps": 30}, paths=1, los="steady")
    slot = learned(env, 20)
    assert view_of(env).csi_agreement.min() < 0.5
    np.testing.assert_array_equal(slot.kept, 1.0)


def test_fast_users_are_served_while_their_estimates_are_fresh():
    env = gym.make("BeamSched-NR-v0", users=20, subbands=3, los="rayleigh")
    policy, view, layers = beamgym.make_policy("robust-greedy", env), view_of(env), np.zeros(22)
    env.reset(seed=VALIDATION_SEED)
    fast = np.flatnonzero(env.unwrapped.simulator.pipeline.fading.speeds[0] > 2)
    for step in range(202):
        age, info = view.csi_age, env.step(policy.predict(None)[0])[4]
        layers[age] += np.isin(info["users"], fast).sum() * (step > 41)
    assert layers[2:5].mean() > 3 * layers[10:].mean()


def test_robust_greedy_forgets_the_episode_before():
    env = gym.make("BeamSched-NR-v0", **NR)
    policy, actions = beamgym.make_policy("robust-greedy", env), []
    for seed in (1, 2, 1, 1):
        env.reset(seed=VALIDATION_SEED + seed)
        actions.append([env.step(policy.predict(None)[0])[4]["users"] for _ in range(45)])
    np.testing.assert_array_equal(actions[2:], [actions[0]] * 2)


def after(steps, env_id, **keywords):
    """The view of a small cell, in which every user has been served at random for so many steps."""
    env, rng = gym.make(env_id, **NR | keywords), np.random.default_rng(0)
    env.reset(seed=VALIDATION_SEED)
    for _ in range(steps):
        env.step(rng.uniform(-1, 1, env.action_space.shape).astype(np.float32))
    return view_of(env)


@pytest.mark.parametrize(
    ("keywords", "spare_antennas", "is_robust"),
    [({}, 3, True), ({"receiver": "mrc"}, 0, True), ({"user_antennas": 2, "precoder": "rzf"}, 1, False)],
)
@pytest.mark.parametrize("scheduler", [PFGreedy, RobustGreedy, GreedyInstant])
def test_a_slot_has_the_envs_receiver_and_regulariser(scheduler, keywords, spare_antennas, is_robust):
    view = after(7, "BeamSched-NR-v1", antennas=(2, 4), **keywords)
    slot = scheduler().slot(problem_of(view), view)
    assert slot.spare_antennas == spare_antennas
    np.testing.assert_array_equal(slot.precoder_error, view.estimate_error.power if is_robust else NO_ERROR)


@pytest.mark.parametrize(
    ("env_id", "traffic", "priority"),
    [
        ("BeamSched-NR-XR-v0", {}, RESEND_PRIORITY),
        ("BeamSched-NR-FTP-v0", {"files_per_s": 200}, 1.0),
        ("BeamSched-NR-v0", {}, 1.0),
    ],
)
def test_a_failed_block_is_sized_and_under_a_deadline_goes_first(env_id, traffic, priority):
    view = after(40, env_id, overhead=0.5, **traffic)
    failed, first, plain = view.resend, PFGreedy(), PFGreedy(resend_first=False)
    assert 0 < failed.sum() < len(failed)
    np.testing.assert_allclose(first.weights(view), view.weights * np.where(failed, priority, 1))
    np.testing.assert_array_equal(plain.weights(view), view.weights)
    needs = [each.slot(problem_of(view), view).need * 0.5 / NR["subbands"] for each in (first, plain)]
    np.testing.assert_allclose(
        needs, [np.where(failed, RESEND_SHARE * view.resend_size, view.backlog), view.backlog]
    )


@pytest.mark.parametrize(
    ("env_id", "traffic", "preset", "tuned"),
    [
        ("BeamSched-NR-FTP-v0", {"files_per_s": 200}, "pf", "shortest-first"),
        ("BeamSched-NR-XR-v0", {}, "exp-pf", "deadline"),
    ],
)
@pytest.mark.parametrize("scheduler", [RobustGreedy, GreedyInstant])
def test_a_preset_weighting_is_replaced_and_a_given_one_is_followed(
    scheduler, env_id, traffic, preset, tuned
):
    view, given = after(40, env_id, **traffic), after(40, env_id, weighting=preset, **traffic)
    assert view.config == given.config and not np.allclose(view.weights, view.weights_under(tuned))
    np.testing.assert_array_equal(scheduler(resend_first=False).weights(view), view.weights_under(tuned))
    np.testing.assert_array_equal(scheduler(resend_first=False).weights(given), view.weights)
    np.testing.assert_array_equal(scheduler(preset, resend_first=False).weights(view), view.weights)
    np.testing.assert_array_equal(PFGreedy(resend_first=False).weights(view), view.weights)


def test_with_full_buffers_a_preset_weighting_gets_a_longer_memory():
    view, given = after(40, "BeamSched-NR-v0"), after(40, "BeamSched-NR-v0", weighting="pf")
    np.testing.assert_array_equal(RobustGreedy().weights(given), view.weights)
    rates, ends = 1 / RobustGreedy().weights(view), np.sort([1 / view.weights, view.average_rate], axis=0)
    assert (ends[0] < rates).all() and (rates < ends[1]).all()
