"""``beamgym render``."""

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

from beamgym import make_policy
from beamgym.cli import main

COMMAND = ["render", "--env", "BeamSched-Small-v0", "--policy", "round-robin"]


@pytest.mark.slow
def test_the_gif_and_the_png_hold_the_envs_frames(tmp_path):
    gif, png = tmp_path / "new" / "a.gif", tmp_path / "a.PNG"
    command = [*COMMAND, "--set", "snr_db=10", "--seed", "3", "--skip", "2"]
    assert main([*command, "--steps", "3", "--fps", "4", "--out", str(gif)]) == 0
    assert main([*command, "--out", str(png)]) == 0
    env = gym.make("BeamSched-Small-v0", snr_db=10, render_mode="rgb_array")
    policy, observation, frames = make_policy("round-robin", env), env.reset(seed=3)[0], []
    for step in range(5):
        observation = env.step(policy.predict(observation)[0])[0]
        frames += [env.render().astype(int)] if step >= 2 else []
    with Image.open(png) as still, Image.open(gif) as film:
        np.testing.assert_array_equal(still, frames[0])
        assert (film.n_frames, film.info["duration"], film.info["loop"]) == (3, 250, 0)
        for index in range(3):
            film.seek(index)
            errors = [np.abs(np.array(film.convert("RGB")) - frame).mean() for frame in frames]
            assert np.argmin(errors) == index and errors[index] < 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--out", "a.mp4"], ".gif or .png"),
        (["--out", "a.png", "--steps", "5"], "one slot"),
        (["--steps", "0"], "--steps=0"),
        (["--steps", "100000"], "past the limit"),
        (["--skip", "-1"], "--skip=-1"),
        (["--fps", "nan"], "--fps=nan"),
        (["--seed", "-1"], "seed=-1"),
        (["--policy", "isg"], "Did you mean 'igs'"),
        (["--env", "BeamSched"], "Did you mean 'BeamSched-v0'"),
        (["--set", "snr=3"], "Did you mean 'snr_db'"),
        (["--set", "max_episode_steps=5"], "ends after 5 slots"),
    ],
)
def test_mistakes_write_nothing(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main([*COMMAND, *words]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
