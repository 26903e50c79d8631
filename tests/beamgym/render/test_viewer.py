"""The three render modes, with no display."""

import pickle

import gymnasium as gym
import matplotlib
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from matplotlib.backend_bases import FigureManagerBase
from matplotlib.backends.backend_agg import FigureCanvasAgg

from beamgym import BeamSchedEnv
from beamgym.render.picture import RATES
from beamgym.sb3 import make_sb3_env
from tests.oracles.fixed_channels import FixedChannels

SMALL = "BeamSched-Small-v0"
SHAPE = (576, 960, 3)
ACTION = np.array([0, 1, 0, 1, 1, 0, 0, 1, 1, 1, 0, 0, 0, 0, 1, 1], np.float32)
ORANGE = (0xD5, 0x5E, 0x00)


def stepped(mode, seed=0, **keywords):
    env = gym.make(SMALL, render_mode=mode, **keywords)
    env.reset(seed=seed)
    return env, env.step(ACTION)[4]


def bar_heights(frame):
    """The orange pixels over the middle of each of eight users' places in the rate panel."""
    left, bottom, width, height = RATES
    columns = (left + (np.arange(8) + 0.95) / 8.4 * width).astype(int)
    return (frame[-bottom - height : -bottom, columns] == ORANGE).all(axis=2).sum(axis=0)


def test_frames_show_the_rates_and_nothing_of_an_earlier_episode():
    env = gym.make(SMALL, render_mode="rgb_array")
    env.reset(seed=0)
    opening = env.render()
    kept = opening.copy()
    assert opening.shape == SHAPE and opening.dtype == np.uint8 and not bar_heights(opening).any()
    rates = env.step(ACTION)[4]["rates"]
    heights = bar_heights(env.render())
    np.testing.assert_allclose(heights, rates / rates.max() * heights.max(), atol=3)
    assert heights.max() > 30
    np.testing.assert_array_equal(opening, kept)
    for _ in range(60):
        env.step(ACTION)
    env.render()
    env.reset(seed=0)
    np.testing.assert_array_equal(env.render(), opening)


@pytest.mark.parametrize(
    "keywords",
    [
        {"antennas": (2, 4), "user_antennas": 2, "traffic": "bernoulli", "beams": 6},
        {"codebook": "eigen", "speed_mps": 9e4, "snr_db": -60},
        {"antennas": 300, "users": 150, "channels": "munich", "bearing_deg": 120.0},
        {"users": 4, "codebook": "identity", "channels": FixedChannels(np.zeros((4, 8, 1), complex))},
        {"antennas": 1, "users": 1, "streams": 1},
    ],
)
@pytest.mark.filterwarnings("error")
def test_unusual_systems_render_at_the_same_size(keywords):
    for mode in ("rgb_array", "ansi"):
        env = gym.make(SMALL, render_mode=mode, **keywords)
        env.reset(seed=0)
        before = env.render()
        env.step(np.zeros(env.action_space.shape))
        after = env.render()
        if mode == "ansi":
            assert before != after and after.isascii() and max(map(len, after.splitlines())) < 120
        else:
            assert before.shape == after.shape == SHAPE and (before != after).any()


def test_text_holds_the_schedule_and_the_numbers():
    env, info = stepped("ansi")
    headline, _, heading, *rows = env.render().splitlines()
    assert headline.startswith("Slot 1: 4 of 8 users on 4 of 8 beams")
    assert heading.split("|")[1] == "vv    vv"
    assert [user for user, row in enumerate(rows) if row.startswith(">")] == [1, 3, 4, 7]
    numbers = np.array([row.split("|")[2].split() for row in rows], float).T
    np.testing.assert_allclose(numbers, [env.unwrapped.queues, info["rates"], info["rates"]], atol=0.0051)
    user, beam = divmod(int(np.einsum("nmm->nm", env.unwrapped.covariance()).real.argmax()), 8)
    assert rows[user].split("|")[1][beam] == "@"


def test_each_sub_env_has_its_own_frame_whatever_the_users_style():
    vector = make_sb3_env(SMALL, 2, seed=0, render_mode="rgb_array")
    vector.reset()
    vector.step(np.stack([ACTION] * 2))
    with matplotlib.rc_context({"figure.facecolor": "black", "font.size": 30}):
        tiled = vector.render()
    np.testing.assert_array_equal(tiled[SHAPE[0] :], stepped("rgb_array", seed=1)[0].render())


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_an_autoreset_shows_no_schedule(mode):
    env = gym.make_vec(SMALL, 1, render_mode="ansi", max_episode_steps=1, autoreset_mode=mode)
    env.reset(seed=0)
    for _ in range(2):
        env.step(ACTION[None])
    (text,) = env.render()
    assert text.startswith("After the reset") and "\n>" not in text


def test_rendering_changes_nothing_and_a_rendered_env_pickles():
    env, twin = stepped("rgb_array")[0], stepped(None)[0]
    env.render()
    np.testing.assert_equal(pickle.loads(pickle.dumps(env)).step(ACTION), twin.step(ACTION))
    with pytest.raises(ResetNeeded):
        BeamSchedEnv(render_mode="ansi").render()


def test_record_video(tmp_path):
    moviepy = pytest.importorskip("moviepy")
    env = gym.wrappers.RecordVideo(gym.make(SMALL, render_mode="rgb_array"), str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(3):
        env.step(ACTION)
    env.close()
    with moviepy.VideoFileClip(next((tmp_path / "videos").glob("*.mp4"))) as clip:
        assert (clip.size, clip.n_frames) == ([960, 576], 4)


@pytest.mark.filterwarnings("error")
def test_human_mode_prints_where_there_is_no_display(capsys):
    matplotlib.use("agg")
    env = stepped("human")[0]
    printed = capsys.readouterr()
    assert (
        printed.err.count("no display") == 1 and "After the reset" in printed.out and "Slot 1" in printed.out
    )
    assert env.render() is None
    env.close()


def test_human_mode_draws_until_its_window_is_closed(monkeypatch):
    matplotlib.use("agg")
    from matplotlib import pyplot

    monkeypatch.setattr(FigureCanvasAgg, "required_interactive_framework", "headless", raising=False)
    monkeypatch.setattr(FigureManagerBase, "show", lambda manager: None)
    monkeypatch.setitem(BeamSchedEnv.metadata, "render_fps", 1000)
    before = pyplot.get_fignums()
    env = stepped("human")[0]
    np.testing.assert_array_equal(pyplot.gca().images[0].get_array(), stepped("rgb_array")[0].render())
    pyplot.close()
    env.step(ACTION)
    assert pyplot.get_fignums() == before
    env.close()
    env.reset()
    assert len(pyplot.get_fignums()) == len(before) + 1
    env.close()
    assert pyplot.get_fignums() == before
