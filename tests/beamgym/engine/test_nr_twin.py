"""The NR envs, and mixes of the radio's keywords, against the plain twin of a slot."""

import math
import warnings

import gymnasium as gym
import numpy as np
import pytest

from beamgym import path_table
from beamgym.policies.view import View
from benchmarks.plain_nr import PlainNR
from tests.oracles.nr_cell import PlainCell
from tests.oracles.radio_draws import EnvDraws
from tests.oracles.receiver import diagonal_whitening


def close(found, expected, name, tolerance=2e-4):
    """The env's sinusoids are good to 10⁻⁶, which a precoder magnifies."""
    found, expected = np.asarray(found, complex), np.asarray(expected, complex)
    assert (abs(found - expected) <= tolerance * (abs(expected) + 0.1)).all(), (name, found, expected)


def check_state(env, twin, observation):
    config, view, radio = env.config, View(env.simulator, 0, "instantaneous"), twin.radio
    expected = {
        "link_offset_db": [link.offset_db for link in twin.links],
        "link_rate": twin.carried / twin.granted,
        "ack": [link.ack for link in twin.links],
        "resend": [bool(link.waiting(twin.slot)) for link in twin.links],
        "head_age": np.log2(1 + twin.heads()[0]),
        "head_left": np.log2(1 + twin.heads()[1]),
        "average_rate": twin.acked / twin.symbols / max(twin.slot, 1),
    }
    expected = {name: np.repeat(values, config.rows_per_user) for name, values in expected.items()}
    estimate, known = radio.estimate(twin.slot), ~np.isnan(twin.last_rate)
    expected |= {
        "csi_age": math.log2(1 + twin.slot - radio.measured_at(twin.slot)),
        "csi_agreement": 1.0 if config.stages.sounding.exact else radio.agreement(),
        "last_rate": np.nan_to_num(twin.last_rate),
        "rate_known": known,
        "rate_age": np.log2(1 + twin.slot - twin.heard_in) * known,
    }
    for name in expected.keys() & observation.keys():
        close(observation[name], expected[name], name)
    close(view.weights, twin.weights()[radio.owner], "weights")
    scale = np.sqrt(radio.mean_gain)[:, None]
    close(observation["estimate"].view(np.complex64)[..., 0] / scale, estimate / scale, "estimate")
    close(view.channel / scale, radio.channel_by_row(twin.slot) / scale, "channel")
    close(view.beam_gain.sum(axis=1) / radio.mean_gain, 1.0, "mean gain")
    correlation, error = radio.errors(twin.slot)
    close(view.estimate_error.correlation, correlation, "correlation", 2e-3)
    close(view.estimate_error.power / scale**2, error / scale**2, "error", 2e-3)
    if config.stages.traffic.real:
        close(view.backlog, twin.backlog()[radio.owner] / twin.symbols, "backlog")
        close(env.simulator.pipeline.traffic.in_flight[0], twin.in_flight() / twin.symbols, "in flight")


def check_metrics(metrics, twin, served, lost):
    first_tries = [decoded for link in twin.links for decoded in link.first_tries]
    frames = [own for own in twin.on_time() if own]
    measures = {
        "bler": lambda: 1 - np.mean(first_tries),
        "layers": lambda: np.mean(twin.layers),
        "rank_shares": lambda: [
            np.mean(np.equal(twin.ranks, rank + 1)) for rank in range(twin.config.user_layers)
        ],
        "lost_share": lambda: lost / (lost + served),
        "user_throughput": lambda: np.exp(np.log(np.maximum(twin.throughputs(), 0.01)).mean()),
        "p5_user_throughput": lambda: np.percentile(twin.throughputs(), 5),
        "active_throughput": lambda: np.exp(np.log(twin.active_throughputs()).mean()),
        "p5_active_throughput": lambda: np.percentile(twin.active_throughputs(), 5),
        "utilisation": lambda: np.mean(np.array(twin.layers) > 0),
        "p95_late_share": lambda: np.percentile([1 - np.mean(own) for own in frames], 95),
        "late_share": lambda: 1 - np.concatenate(frames).mean(),
        "satisfied_share": lambda: np.mean([np.mean(own) > 0.99 for own in frames]),
    }
    for name in measures.keys() & metrics.keys():
        close(metrics[name], measures[name](), name)
    if "packet_delays" in metrics:
        found, slot_ms = metrics["packet_delays"], twin.config.slot_ms
        delays = (
            np.sort([p.ended - p.born for queue in twin.queues for p in queue.history if p.whole]) * slot_ms
        )
        edges = np.repeat(found["ms"], found["packets"])
        assert len(edges) == len(delays) and (delays <= edges).all() and (edges <= 1.1 * delays).all()


def follow(env_id, seed, steps, **keywords):
    """Play random actions, now and then sparse or empty, in the env and in its twin."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has no effect here")
        env = gym.make(env_id, **keywords).unwrapped
    config, simulator, rng = env.config, env.simulator, np.random.default_rng(seed)
    env.reset(seed=seed + 1)
    for _ in range(8):  # Nothing of an earlier episode may stay.
        env.step(rng.uniform(-1, 1, config.action_size))
    observation, _ = env.reset(seed=seed)
    twin = PlainCell(config, simulator.drops[0], simulator.power, EnvDraws(simulator))
    served = lost = 0.0
    for _ in range(steps):
        check_state(env, twin, observation)
        action = rng.uniform(-1, 1, config.action_size) - rng.choice([0, 0, 0.6, 0.9])
        action[-config.num_antennas :] += simulator.beam_gain[0].sum(axis=0).argsort().argsort() / 100
        observation, reward, _, _, info = env.step(action)
        expected, users, beams, amounts = twin.step(action)
        assert [[n for n in row if n >= 0] for row in np.atleast_2d(info["users"]).tolist()] == users
        assert [beam for beam in info["beams"].tolist() if beam >= 0] == beams
        close(reward, expected, "reward", 2e-3)
        close(info["rates"], amounts["rates"], "rates")
        for name in ("served", "lost", "arrived")[: 2 + config.stages.traffic.real]:
            found = info.get(name, np.zeros(config.receivers)).reshape(config.users, -1).sum(axis=1)
            close(found, amounts[name], name)
        served, lost = served + amounts["served"].sum(), lost + amounts["lost"].sum()
    check_metrics(simulator.metrics(0), twin, served, lost)
    assert served > 0
    return twin


@pytest.mark.parametrize(
    ("env_id", "steps", "keywords"),
    [
        ("BeamSched-NR-v0", 45, {}),
        ("BeamSched-NR-FTP-v0", 70, {"files_per_s": 40, "file_mb": 0.002}),
        ("BeamSched-NR-XR-v0", 130, {}),
        ("BeamSched-NR-v1", 50, {}),
        ("BeamSched-NR-FTP-v1", 70, {"users": 8, "files_per_s": 80, "file_mb": 0.004}),
        ("BeamSched-NR-XR-v1", 130, {"users": 6}),
    ],
)
def test_the_nr_envs_follow_the_twin(env_id, steps, keywords):
    twin = follow(env_id, 3, steps, **keywords)
    assert 0.02 < np.mean([decoded for link in twin.links for decoded in link.first_tries]) < 0.98


def random_mix(seed):
    rng = np.random.default_rng(seed)

    def pick(*values):
        return values[rng.integers(len(values))]

    traffic, fading = ("full", "bernoulli", "ftp3", "xr")[seed % 4], pick("doppler", "doppler", "block")
    source = pick({"paths": 3}, {"paths": 10, "scenario": "clustered"}, {"channels": "umi"})
    streams = pick(1, 2, 3)
    return source | {
        **{"antennas": pick(6, (2, 4)), "users": pick(3, 5), "user_antennas": pick(1, 1, 2)},
        **{"streams": streams, "beams": streams + pick(0, 2), "subbands": pick(1, 2, 5, 9)},
        **{"fading": fading, "los": pick("steady", "rayleigh"), "coherence_steps": pick(1, 7)},
        **({"speed_mps": pick(2.0, (0.0, 1.0, 9.0)), "carrier_ghz": 3.5} if fading == "doppler" else {}),
        **{"csi_period": pick(1, 3, 8), "csi_delay": pick(0, 1, 3, 10), "csi_error_db": pick(None, -20, -5)},
        **{"pilot_cost": pick(0, 0.03), "snr_db": pick(15, 25, 40), "csi": "reported"},
        **{"link": pick("nr", "nr", "nr", "shannon"), "ack_delay": pick(1, 2, 6)},
        **{"action": pick("scores", "flexible", "powers"), "precoder": pick("rzf", "robust-rzf", "mrt")},
        **{"power": pick("total", "per_user"), "pf_beta": pick(0.98, 0.7)},
        **{"bandwidth_mhz": pick(0.4, 5, 38.16), "slot_ms": pick(0.5, 1, 2)},
        **{"traffic": traffic, "queue_limit": pick(1, 3, 256), "delay_budget_ms": pick(5, 10, 40)},
        **{"files_per_s": pick(100, 900), "file_mb": pick(1e-4, 2e-3), "video_mbps": pick(0.2, 3)},
        "weighting": "pf"
        if traffic == "full"
        else pick("queues", "pf", "m-lwdf", "exp-pf", "shortest-first", "deadline"),
        **{"frame": pick("D", "D", "DDDSU", "UDSUD", "D" * 19 + "U"), "overhead": pick(0, 0.3)},
    }


@pytest.mark.parametrize("seed", range(48))
def test_mixes_of_keywords_follow_the_twin(seed):
    follow("BeamSched-v0", seed, 70, **random_mix(seed))


def street():
    """A path table with angles of arrival."""
    rng, shape = np.random.default_rng(0), (12, 5)
    return path_table(
        rng.normal(0, 3, shape) - 2.0 * np.arange(5),
        rng.uniform(-60, 60, shape),
        rng.uniform(85, 110, shape),
        delay_s=rng.uniform(1e-7, 8e-7, shape),
        los=np.tile(np.arange(5) == 0, (12, 1)),
        arrival_deg=rng.uniform(-180, 180, shape),
        arrival_zenith_deg=rng.uniform(60, 120, shape),
    )


def receiver_mix(seed):
    """The same with users who combine their antennas, on each kind of source."""
    rng, keywords = np.random.default_rng([seed, 1]), random_mix(seed)
    for name in ("channels", "paths", "scenario"):
        keywords.pop(name, None)
    antennas, kind = int(rng.choice([1, 2, 3, 4, 4])), seed % 5
    keywords |= {"receiver": ("irc", "mrc", diagonal_whitening)[seed % 3], "user_antennas": antennas}
    keywords["user_layers"] = int(rng.integers(1, min(antennas, 3) + 1))
    if kind < 2:
        return keywords | {"paths": 6, "polarisations": 1 + kind}
    if kind == 2:
        return keywords | {"channels": street()}
    del keywords["snr_db"]
    keywords |= {
        "channels": "38901-uma" if kind == 3 else "38901-umi",
        "carrier_ghz": 4.0,
        "load": seed % 7 / 6,
    }
    keywords |= {"tx_power_dbm": 44.0, "noise_figure_db": 7.0, "polarisations": int(rng.integers(1, 3))}
    if keywords["fading"] == "doppler":
        keywords["speed_mps"] = "place"
    return keywords | ({"receiver": "separate", "user_layers": 1} if seed % 4 == 3 else {})


@pytest.mark.parametrize("seed", range(30))
def test_receivers_and_layers_follow_the_twin(seed):
    follow("BeamSched-v0", seed, 45, **receiver_mix(seed))


@pytest.mark.parametrize("env_id", ["BeamSched-NR-v0", "BeamSched-NR-v1"])
def test_the_benchmarks_yardstick_plays_the_same_slots(env_id):
    env = gym.make(env_id).unwrapped
    env.reset(seed=5)
    plain, rng = PlainNR(env.simulator, EnvDraws(env.simulator)), np.random.default_rng(0)
    for step in range(50):
        action = rng.uniform(-1, 1, env.config.action_size) - step % 3 * 0.35
        served = env.step(action)[4]["served"].reshape(env.config.users, -1).sum(axis=1)
        close(served, plain.step(action), "served")
    close(plain.offset_db, env.simulator.pipeline.link.offsets_db(0), "offsets")
    assert plain.offset_db.max() > 2
