"""A score of −inf means never."""

import numpy as np
import pytest

from beamgym import BeamSchedEnv, BeamSchedVectorEnv, Config, InputError
from beamgym.mac.schedule import decode_action, top_indices
from beamgym.wrappers import PerUser, UsersOnly

SIZE = {"antennas": 6, "users": 5, "streams": 3}
# The first runs the fused step, and the others the pipeline.
FIXED = [{}, {"precoder": "robust-rzf"}, {"subbands": 2}]


def test_the_top_indices_are_those_of_a_stable_sort():
    rng = np.random.default_rng(0)
    for _ in range(500):
        scores = rng.choice([-np.inf, -np.inf, -1e308, 0.0, 1.0, 2.0], rng.integers(1, 9))
        out = np.full(rng.integers(1, len(scores) + 1), -7)
        top_indices(scores, out)
        assert out.tolist() == sorted(np.argsort(-scores, kind="stable")[: len(out)])


@pytest.mark.parametrize("keywords", [*FIXED, {"action": "flexible"}, {"action": "powers", "subbands": 2}])
def test_it_plays_as_the_lowest_score_and_is_never_taken(keywords):
    env, twin = (BeamSchedVectorEnv(2, **SIZE, **keywords) for _ in range(2))
    rng, bands = np.random.default_rng(1), env.config.subbands
    for each in (env, twin):
        each.reset(seed=0)
    for _ in range(20):
        most = [5] * bands + [6] if "action" in keywords else [2] * bands + [3]
        parts = zip([5] * bands + [6], most, strict=True)
        never = np.hstack([rng.permutation(size) < rng.integers(limit + 1) for size, limit in parts])
        scores = rng.normal(size=env.action_space.shape)
        played = env.step(np.where(never, -np.inf, scores))
        np.testing.assert_equal(played, twin.step(np.where(never, -99, scores)))
        assert not np.isin(played[4]["beams"], np.flatnonzero(never[-6:])).any()
        assert not played[4]["rates"][:, never[:-6].reshape(bands, 5).all(axis=0)].any()


@pytest.mark.parametrize("action", ["flexible", "powers"])
def test_a_flexible_action_may_allow_nothing(action):
    env = BeamSchedEnv(**SIZE, action=action)
    env.reset(seed=0)
    info = env.step(np.full(11, -np.inf))[4]
    assert (info["users"] == -1).all() and (info["beams"] == -1).all()
    assert not info["rates"].any() and not info.get("powers", np.zeros(1)).any()


@pytest.mark.parametrize("keywords", FIXED)
@pytest.mark.parametrize("what", ["users", "beams"])
def test_too_few_for_a_full_schedule_is_an_error_that_changes_nothing(keywords, what):
    env, twin = (BeamSchedVectorEnv(3, **SIZE, **keywords) for _ in range(2))
    for each in (env, twin):
        each.reset(seed=0)
    good = np.zeros(env.action_space.shape)
    bad = good.copy()
    bad[2, slice(-9, -6) if what == "users" else slice(-4, None)] = -np.inf
    band = " in sub-band 1" * (what == "users" and "subbands" in keywords)
    with pytest.raises(
        InputError, match=f'Too few {what}{band} of sub-env 2 .*: 2, .* takes 3.*action="flexible"'
    ):
        env.step(bad)
    np.testing.assert_equal(env.step(good), twin.step(good))
    with pytest.raises(InputError, match=f"Too few {what}{band} have"):
        decode_action(bad[2], Config(**SIZE, **keywords))


@pytest.mark.parametrize("wrapper", [UsersOnly, PerUser])
@pytest.mark.parametrize("action", ["scores", "flexible", "powers"])
def test_the_wrappers_that_take_scores_follow_it(wrapper, action):
    env = wrapper(BeamSchedEnv(**SIZE, action=action))
    env.reset(seed=0)
    assert env.step([-np.inf, 1, 2, -np.inf, 3])[4]["users"].tolist() == [1, 2, 4]
    only_one = [-np.inf, -np.inf, 1, -np.inf, -np.inf]
    if action == "scores":
        with pytest.raises(InputError, match=r"Too few users .*: 1,"):
            env.step(only_one)
    else:
        assert env.step(only_one)[4]["users"].tolist() == [2, -1, -1]
    for bad in (np.nan, np.inf):
        with pytest.raises(InputError, match=r"NaN or \+inf"):
            env.step([bad, 1, 2, 3, 4])
