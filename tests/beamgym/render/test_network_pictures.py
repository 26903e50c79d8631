"""A network's map, in each mode and through each face."""

import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from PIL import Image

import beamgym
from beamgym import BeamSchedNetworkEnv, BeamSchedVectorEnv, InputError
from beamgym.channels.model import Drop
from beamgym.cli import main
from beamgym.radio.arrays import steering_vectors
from beamgym.render.network_layout import network_layout
from beamgym.render.network_map import SINR_COLOURS, SINR_SCALE
from beamgym.render.network_slot import latest_network_slot
from beamgym.sb3 import make_sb3_env
from tests.oracles.network import small_network

NETWORK = "BeamSched-Network-v0"
SMALL = small_network(polarisations=1, carrier_ghz=4, subbands=2)
SITES, BEARINGS = np.array([[0.0, 0.0], [200.0, 0.0]]), np.radians([90, 180])
AZIMUTHS = np.arcsin([0.5, -0.25, 0.25, -0.5])  # of each user from its own array, each on one of eight beams
OWN = 60 * np.exp(1j * AZIMUTHS)
USERS = (SITES @ [1, 1j]).repeat(2) + np.exp(1j * BEARINGS).repeat(2) * OWN


def pairs(points):
    return np.column_stack([points.real, points.imag])


@dataclasses.dataclass
class TwoCells:
    """Each user has one path from each array."""

    on_map: tuple = (SITES, BEARINGS, pairs(USERS))
    positions: object = None
    cells, rank, reference_gain = 2, 1, 1.0

    def draw(self, rng):
        paths = steering_vectors((1, 8), np.sin(AZIMUTHS))[..., None]
        gains = np.array([[3, 1, 0.1, 0.1], [0.1, 0.1, 2, 0.5]])[..., None, None]
        return beamgym.NetworkDrop([Drop(each * paths, self.positions) for each in gains], 2, *self.on_map)


def two_cells(*arguments, mode="rgb_array"):
    sizes = {"antennas": 8, "users": 2, "streams": 1, "beams": 1, "snr_db": 20}
    env = BeamSchedNetworkEnv(channels=TwoCells(*arguments), render_mode=mode, **sizes)
    env.reset(seed=0)
    return env


def slot_of(simulator, first=0):
    return latest_network_slot(simulator, first, network_layout(simulator, first))


def test_a_lobe_points_at_its_user_who_has_the_colour_of_its_sinr():
    env = two_cells()
    opening = env.render()
    strongest = env.simulator.beam_gain[[0, 1], [0, 1]].argmax(axis=1)
    info = env.step(np.hstack([np.eye(2), np.eye(8)[strongest]]))[4]
    frame, panel = env.render(), env._viewer._picture._map
    assert frame.shape == (576, 960, 3) and frame.dtype == np.uint8
    for cell, user in enumerate(USERS[[0, 3]]):
        lobe = (panel._lobes.get_paths()[cell].vertices - SITES[cell]) @ [1, 1j]
        assert abs(np.angle(lobe[np.abs(lobe).argmax()] / (user - SITES[cell] @ [1, 1j]))) < 0.03
        x, y = panel._axes.transData.transform([user.real, user.imag]).astype(int)
        colour = SINR_COLOURS(SINR_SCALE(10 * np.log10(info["sinr"][cell, cell])), bytes=True)[:3]
        np.testing.assert_allclose(frame[-1 - y, x], colour, atol=1)
        assert (opening[-1 - y, x] == 255).all()
    env.reset(seed=0)
    np.testing.assert_array_equal(env.render(), opening)


@pytest.mark.parametrize(
    ("arguments", "title"),
    [
        ([(SITES, BEARINGS, None), pairs(OWN)], "The network from above"),
        ([(SITES, BEARINGS, None)], "The cells from above"),
        ([(SITES, None, pairs(USERS * np.nan))], "The cells from above"),
        ([(0 * SITES, BEARINGS, None)], "The cells from above"),
        ([(None, BEARINGS, pairs(USERS))], "no positions known"),
    ],
)
def test_users_of_unknown_position_lie_in_their_direction(arguments, title):
    env = two_cells(*arguments, mode="ansi")
    layout = network_layout(env.simulator, 0)
    own = (layout.users - layout.arrays[:, None]) / layout.facing[:, None]
    np.testing.assert_allclose(np.angle(own).ravel(), AZIMUTHS, atol=0.01)
    assert title in env.render()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("on_map", [(None, None, None), (SITES, None, None), (0 * SITES, None, pairs(USERS))])
def test_a_picture_needs_no_positions(on_map):
    env = two_cells(on_map)
    opening = env.render()
    env.step(np.ones((2, 10)))
    assert (env.render()[80:530, 70:580] != opening[80:530, 70:580]).any()


def test_a_map_of_the_wrong_shape_or_no_drop_is_reported():
    with pytest.raises(InputError, match=r"user_positions has shape \(2, 2\).*shape \(4, 2\), or None"):
        two_cells((SITES, None, SITES), mode="ansi").render()
    with pytest.raises(ResetNeeded):
        BeamSchedNetworkEnv(render_mode="ansi", **small_network()).render()


def test_the_text_has_each_cells_numbers_and_nothing_in_an_uplink_slot():
    env = gym.make(NETWORK, render_mode="ansi", frame="DDU", **SMALL)
    env.reset(seed=0)
    assert "After the reset" in env.render()
    env.action_space.seed(0)
    infos = [env.step(env.action_space.sample())[4] for _ in range(2)]
    text, info = env.render(), infos[-1]
    assert text.isascii() and all(f"[{cell}]" in text for cell in range(3))
    for cell, line in enumerate(text.splitlines()[-3:]):
        _, beams, numbers = line.split("|")
        rate, average, *sinrs = numbers.split()
        assert {beam for beam, shade in enumerate(beams) if shade != " "} == set(info["beams"][cell]) - {-1}
        assert float(rate) == pytest.approx(info["served"][cell].sum(), abs=0.006)
        assert float(average) == pytest.approx(
            sum(each["served"][cell].sum() for each in infos) / 2, abs=0.006
        )
        for user, shown in enumerate(sinrs):
            own = [
                info["sinr"][cell, band, row]
                for band in (0, 1)
                for row in info["users"][cell, band]
                if row // 2 == user
            ]
            effective = own and np.prod(np.add(1, own)) ** (1 / len(own)) - 1
            assert shown == (str(round(10 * np.log10(effective))) if own else ".")
    env.step(env.action_space.sample())
    assert env.render().startswith("Slot 3: no cell sends data (the TDD frame is DDU)")


def test_a_cell_with_nothing_to_send_shows_no_beams():
    env = BeamSchedNetworkEnv(**small_network(traffic="bernoulli", intensity=0.02))
    env.reset(seed=0)
    seen = set()
    for _ in range(30):
        has_data = (env.queues > 0).any(axis=1)
        env.step(np.ones((3, 9)))
        slot = slot_of(env.simulator)
        assert slot.sending.tolist() == has_data.tolist() == (~np.isnan(slot.sinr_db)).any(axis=1).tolist()
        seen |= set(has_data.tolist())
    assert seen == {False, True}


@pytest.mark.parametrize("mode", ["ansi", pytest.param("rgb_array", marks=pytest.mark.slow)])
def test_every_face_shows_what_the_central_env_does(mode):
    keywords = SMALL | {"render_mode": mode}
    central, cells = gym.make(NETWORK, **keywords), gym.make_vec(NETWORK, 6, **keywords)
    wrapped = make_sb3_env(NETWORK, 6, 0, [gym.Wrapper], **keywords)
    central.reset(seed=1), cells.reset(seed=0), wrapped.reset()
    for _ in range(2):
        actions = cells.action_space.sample()
        central.step(actions[3:]), cells.step(actions), wrapped.step(actions)
        frames, expected = cells.render(), central.render()
        np.testing.assert_equal(frames[3:], [expected] * 3)
        np.testing.assert_equal(wrapped.env.render(), frames)
        assert not np.array_equal(frames[2], expected)
    if mode == "rgb_array":
        np.testing.assert_equal(wrapped.get_images(), frames[::3])
    pickle.loads(pickle.dumps(cells)).step(actions)
    pytest.importorskip("pettingzoo")
    agents = beamgym.parallel_env(NETWORK, **keywords)
    agents.reset(seed=1), central.reset(seed=1)
    np.testing.assert_equal(agents.render(), central.render())


@pytest.mark.slow
def test_human_mode_prints_one_map_a_step_where_there_is_no_display(capsys):
    envs = BeamSchedVectorEnv(6, render_mode="human", **small_network())
    envs.reset(seed=0)
    envs.step(envs.action_space.sample())
    assert capsys.readouterr().out.count("The network from above") == 2
    envs.close()


@pytest.mark.slow
def test_the_command_draws_a_hexagonal_network(tmp_path):
    command = ["render", "--env", NETWORK, "--policy", "round-robin", "--set", "users=2", "streams=2"]
    assert main([*command, "--steps", "2", "--out", str(tmp_path / "a.gif")]) == 0
    with Image.open(tmp_path / "a.gif") as film:
        assert (film.n_frames, film.size) == (2, (960, 576))
