"""Trained models, functions and networks get the return of a loop written by hand."""

import json
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import FilterObservation, FlattenObservation, FrameStackObservation, RescaleAction
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import beamgym
from agents.pairs.ppo import PairPolicy
from agents.sb3.shared import SharedPolicy
from beamgym import InputError, compare
from beamgym.cli import main
from beamgym.reports import report_text
from beamgym.wrappers import OnePickPerStep, OrderedPicks, PerUser, UsersOnly, VectorUsersOnly

sb3_contrib = pytest.importorskip("sb3_contrib")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ID, STEPS, SEED = "BeamSched-Small-v0", 6, 3
OPTIONS = {"episodes": 1, "seed": SEED, "optimum": False, "allow_pickle": True, "max_episode_steps": STEPS}


def evaluate(policy, **options):
    return beamgym.evaluate(policy, ID, **{**OPTIONS, **options})


def wrapped(*wrappers):
    env = gym.make(ID, max_episode_steps=STEPS)
    for wrapper in wrappers:
        env = wrapper(env)
    return env


def by_hand(env, act):
    """The return and the sum rate of ``act(observation)``."""
    observation, total, served, over = env.reset(seed=SEED)[0], 0.0, 0.0, False
    torch.manual_seed(SEED)
    while not over:
        observation, reward, _, over, info = env.step(act(observation))
        total, served = total + reward, served + np.sum(info.get("served", 0))
    return pytest.approx((total, served / STEPS), rel=1e-9)


def player(model, env, deterministic=True, normalise=lambda observation: observation):
    state = [None]

    def act(observation):
        masks = {}
        if isinstance(model, sb3_contrib.MaskablePPO):
            masks["action_masks"] = env.get_wrapper_attr("action_masks")()
        starts = np.array([state[0] is None])
        action, state[0] = model.predict(normalise(observation), state[0], starts, deterministic, **masks)
        return action

    return act


def score(result):
    return result.episode_return, result.sum_rate


SMALL_BUFFER = {"buffer_size": 20}
RECURRENT = partial(sb3_contrib.RecurrentPPO, "MlpLstmPolicy", policy_kwargs={"lstm_hidden_size": 8})
TRAINED_UNDER = [
    (partial(PPO, "MultiInputPolicy"), []),
    (partial(PPO, "MultiInputPolicy"), [UsersOnly]),
    (partial(PPO, SharedPolicy), [PerUser]),
    (partial(PPO, PairPolicy), [OrderedPicks]),
    (partial(A2C, "MlpPolicy"), [PerUser, FlattenObservation]),
    (partial(SAC, "MlpPolicy", **SMALL_BUFFER), [UsersOnly, FlattenObservation]),
    (partial(sb3_contrib.MaskablePPO, "MultiInputPolicy"), [OnePickPerStep]),
    (partial(sb3_contrib.MaskablePPO, "MlpPolicy"), [OnePickPerStep, FlattenObservation]),
    (partial(sb3_contrib.ARS, "MlpPolicy", zero_policy=False), [FlattenObservation]),
    (RECURRENT, [FlattenObservation]),
    (partial(PPO, "MultiInputPolicy"), [partial(FilterObservation, filter_keys=["beam_power", "weights"])]),
]


@pytest.mark.parametrize(("algorithm", "wrappers"), TRAINED_UNDER)
@pytest.mark.slow
def test_wrappers_are_worked_out_for_objects_and_zips(algorithm, wrappers, tmp_path):
    env = wrapped(*wrappers)
    model = algorithm(wrapped(*wrappers), seed=0)
    model.save(tmp_path / "model")
    for deterministic in (True, False):
        expected = by_hand(env, player(model, env, deterministic))
        for form in (model, tmp_path / "model.zip"):
            assert score(result := evaluate(form, deterministic=deterministic)) == expected
    assert result.wrappers == [getattr(each, "func", each).__name__ for each in wrappers]
    assert result.episode_steps == [STEPS]
    assert score(evaluate(model.policy, wrappers=wrappers, deterministic=False)) == expected


def test_a_zip_samples_repeatably_and_leaves_the_generator_alone(tmp_path):
    PPO("MultiInputPolicy", wrapped(), use_sde=True).save(path := tmp_path / "model.zip")
    state, first = torch.get_rng_state(), evaluate(path, deterministic=False)
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(1)
    assert score(evaluate(path, deterministic=False)) == score(first) != score(evaluate(path))


def test_each_policy_has_its_own_wrappers():
    wrappers = [UsersOnly, FlattenObservation, partial(FrameStackObservation, stack_size=2)]
    env = wrapped(*wrappers)
    model = PPO("MlpPolicy", wrapped(*wrappers), seed=0)
    both = compare({"mine": model, "igs": "igs"}, ID, wrappers={"mine": wrappers}, **OPTIONS)
    assert score(both["mine"]) == by_hand(env, player(model, env))
    assert score(both["igs"]) == score(evaluate("igs"))
    assert "mine was played under UsersOnly, FlattenObservation," in report_text(both)
    with pytest.raises(InputError, match="give its wrappers as wrappers="):
        evaluate(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wrappers": [UsersOnly]}, "own policy alone"),
        ({"wrappers": ["UserOnly"]}, "Did you mean 'UsersOnly'"),
        ({"wrappers": [VectorUsersOnly]}, "single env"),
        ({"wrappers": [VecNormalize]}, "single env"),
        ({"wrappers": [FrameStackObservation]}, "functools.partial"),
        ({"wrappers": [lambda env: None]}, "Return the wrapped env"),
        ({"wrappers": ["missing.pkl"]}, "no file of normalisation"),
        ({"wrappers": {"igz": []}}, "Did you mean 'igs'"),
        ({"deterministic": "no"}, "True or False"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(InputError, match=message):
        evaluate("igs", **options)


def test_a_wrapper_that_keeps_the_shapes_is_missed_aloud(tmp_path):
    rescaled = partial(RescaleAction, min_action=np.float32(0), max_action=np.float32(1))
    model = PPO("MultiInputPolicy", wrapped(rescaled))
    model.save(tmp_path / "model")
    with pytest.warns(UserWarning, match="trained under RescaleAction"):
        evaluate(model)
    with pytest.warns(UserWarning, match="other bounds"):
        evaluate(tmp_path / "model")
    assert evaluate(model, wrappers=rescaled).warnings == []


def behind_vec_normalize(wrappers=(), algorithm=None, callback=None, **settings):
    """A briefly trained model, its normaliser, and its score by hand."""
    envs = VecNormalize(DummyVecEnv([partial(wrapped, *wrappers)] * 2), **settings)
    policy = "MultiInputPolicy" if isinstance(envs.observation_space, gym.spaces.Dict) else "MlpPolicy"
    algorithm = algorithm or partial(A2C, n_steps=4)
    model = algorithm(policy, envs, seed=0).learn(8, callback)
    env = wrapped(*wrappers)
    return model, envs, by_hand(env, player(model, env, normalise=envs.normalize_obs))


@pytest.mark.parametrize(
    "training",
    [
        {},
        {"norm_obs_keys": ["beam_power"], "clip_obs": 1.0},
        {"wrappers": [PerUser]},
        {"wrappers": [FlattenObservation], "algorithm": partial(SAC, **SMALL_BUFFER)},
    ],
)
def test_normalisation_is_applied_or_its_lack_is_told(training, tmp_path):
    model, envs, expected = behind_vec_normalize(**training)
    assert score(evaluate(model)) == expected
    model.save(path := tmp_path / "model.zip")
    envs.save(tmp_path / "statistics.pkl")
    for form in (path, type(model).load(path)):
        with pytest.warns(UserWarning, match="behind VecNormalize"):
            raw = compare({"mine": form}, ID, **OPTIONS)
        assert score(raw["mine"]) != expected and "Warning for mine" in report_text(raw)
        for statistics in (envs, tmp_path / "statistics.pkl"):
            assert score(evaluate(form, wrappers=[statistics])) == expected
    envs.save(tmp_path / "vec_normalize.pkl")
    assert score(evaluate(path)) == expected
    with pytest.raises(InputError, match="allow_pickle"):
        evaluate(model, wrappers=[tmp_path / "statistics.pkl"], allow_pickle=False)


def test_statistics_beside_a_zip_must_be_its_own(tmp_path):
    saving = CheckpointCallback(4, str(tmp_path), save_vecnormalize=True)
    model, envs, _ = behind_vec_normalize(callback=saving)
    assert evaluate(tmp_path / "rl_model_8_steps.zip").wrappers == ["VecNormalize"]
    model.save(tmp_path / "best_model.zip")
    model.learn(8)
    envs.save(tmp_path / "vecnormalize.pkl")
    with pytest.warns(UserWarning, match="another moment"):
        evaluate(tmp_path / "best_model.zip")
    with pytest.warns(UserWarning, match="normalised observations"):
        beamgym.make_policy(tmp_path / "best_model.zip", wrapped(), allow_pickle=True)


def test_damaged_statistics_are_named(tmp_path):
    VecNormalize(DummyVecEnv([partial(wrapped, FlattenObservation)])).save(
        path := tmp_path / "statistics.pkl"
    )
    whole = path.read_bytes()
    for content, message in ((whole, "do not fit"), (whole[:99], "not a whole"), (b"N.", "holds a NoneType")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            evaluate(scores, wrappers=path)


def test_a_zip_with_no_trace_of_its_training(tmp_path):
    model, envs, expected = behind_vec_normalize()
    model.save(tmp_path / "model", exclude=["_last_obs", "_last_original_obs"])
    with pytest.warns(UserWarning, match="may have been trained on normalised"):
        evaluate(tmp_path / "model")
    envs.save(tmp_path / "model_vecnormalize.pkl")
    assert score(evaluate(tmp_path / "model")) == expected


@pytest.mark.parametrize("wrappers", [[], [PerUser]])
def test_normalised_rewards_need_no_statistics(wrappers, tmp_path):
    model, _, expected = behind_vec_normalize(wrappers, norm_obs=False)
    model.save(tmp_path / "model")
    assert score(evaluate(model)) == score(evaluate(tmp_path / "model")) == expected


def test_an_off_policy_zip_is_not_taken_for_a_normalised_one(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the masked picks
        DQN("MultiInputPolicy", wrapped(OnePickPerStep), exploration_final_eps=1.0, **SMALL_BUFFER).learn(
            8
        ).save(tmp_path / "model")
        greedy, exploring = (evaluate(tmp_path / "model", deterministic=each) for each in (True, False))
    assert greedy.warnings == [] and score(greedy) != score(exploring)


def test_a_store_follows_the_weights_and_the_statistics(tmp_path):
    model, envs, expected = behind_vec_normalize()
    stored = partial(evaluate, model, store=tmp_path / "store")
    first = stored()
    assert stored() == first and score(first) == expected  # the timings too, so nothing ran again
    envs.obs_rms["beam_power"].mean += 1
    assert score(stored()) == score(evaluate(model)) != expected
    model.policy.action_net.bias.data += torch.arange(16)
    assert score(stored()) == score(evaluate(model))
    assert score(stored(deterministic=False)) == score(evaluate(model, deterministic=False))


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, envs, _ = behind_vec_normalize([UsersOnly])
    model.save("model")
    envs.save("statistics.pkl")
    command = (
        f"bench --env {ID} --set max_episode_steps={STEPS} --episodes 1 --seed {SEED} --no-optimum --allow-pickle "
        "--policies igs,mine=model.zip --wrappers mine=UsersOnly,statistics.pkl --stochastic mine --json out.json"
    )
    assert main(command.split()) == 0
    document = json.loads((tmp_path / "out.json").read_text())
    assert document["results"][1]["episode_return"] == evaluate(model, deterministic=False).episode_return
    assert [each["deterministic"] for each in document["results"]] == [True, False]
    assert "--wrappers mine=UsersOnly,statistics.pkl --seed" in document["command"].replace(
        " --episodes 1", ""
    )
    assert "--stochastic mine" in document["command"]


def scores(observation):
    return np.concatenate([observation["weights"], observation["beam_power"].sum(0)])


class Batched(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.dropout = torch.nn.Dropout(0.9)

    def forward(self, x):
        return self.dropout(torch.cat([x["weights"], x["beam_power"].sum(1)], -1))


class Unbatched(torch.nn.Module):
    def forward(self, x):
        return torch.cat([x["weights"], x["beam_power"].sum(0)]), "a value"


class Called:
    def __call__(self, x):
        return scores(x).tolist()


FORMS = [scores, lambda o: scores(o), partial(scores), Called(), Called, Batched(), Batched, Unbatched()]


@pytest.mark.parametrize("form", FORMS)
def test_a_function_or_a_network_is_a_policy(form):
    assert score(evaluate(form)) == by_hand(wrapped(), scores)
    assert getattr(form, "training", True)


def test_a_network_on_flat_input_may_return_a_distribution():
    class Gaussian(torch.nn.Sequential):
        def forward(self, x):
            return torch.distributions.Normal(super().forward(x), 1.0)

    env = wrapped(FlattenObservation)
    network = Gaussian(torch.nn.Flatten(), torch.nn.Linear(env.observation_space.shape[0], 16))
    for deterministic, choose in ((True, lambda each: each.mean), (False, lambda each: each.sample())):
        expected = by_hand(env, lambda x: choose(network(torch.tensor(x)[None]))[0].detach())  # noqa: B023
        assert (
            score(evaluate(network, wrappers="FlattenObservation", deterministic=deterministic)) == expected
        )
    with pytest.raises(InputError, match="FlattenObservation"):
        evaluate(torch.nn.Linear(3, 16))


def test_a_faulty_function_shows_its_own_error():
    with pytest.raises(KeyError, match="wieghts"):
        evaluate(lambda x: x["wieghts"])
    with pytest.raises(ZeroDivisionError):
        evaluate(lambda downlink: downlink.config.users / 0)


def test_the_declared_level_holds_under_wrappers():
    def flat(observation):
        seen.append(gym.spaces.unflatten(wrapped().observation_space, observation)["rate_known"].any())
        return np.arange(16)

    for flat.knows in ("statistical", "feedback"):
        seen = []
        evaluate(flat, wrappers=[FlattenObservation], coherence_steps=5)
        assert len(seen) == STEPS and any(seen) == (flat.knows == "feedback")
