"""File and video traffic: their laws, their metrics on cases worked by hand, and the conservation of bits."""

import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from beamgym import BeamSchedEnv

# A scheduled user is served 1,000 bits in each slot of 1 ms, which is 1 Mbit/s.
WIRE = {
    "antennas": 2,
    "users": 2,
    "streams": 2,
    "action": "flexible",
    "link": np.ones_like,
    "bandwidth_mhz": 1,
}


def scripted(packets, **keywords):
    """An env in which ``packets[slot]`` is (each user's size in kbit, how many it gets)."""
    env = BeamSchedEnv(**WIRE | keywords)
    env.reset(seed=0)
    simulator = env.simulator

    def arrivals(envs):
        sizes, counts = packets.get(simulator.steps[0], ([0, 0], [0, 0]))
        return np.array([sizes], float), np.array([counts])

    simulator.pipeline.traffic.arrivals = arrivals
    return env


def play(env, slots, users):
    """The return and the losses of so many slots in which these users are served."""
    steps = [env.step(np.array([0 in users, 1 in users, 1, 1])) for _ in range(slots)]
    return sum(step[1] for step in steps), sum(step[4]["lost"] for step in steps).tolist()


def arrivals(slots, **keywords):
    """The sizes in bits and the counts (slots, 200 users)."""
    env = BeamSchedEnv(antennas=2, users=200, streams=1, slot_ms=0.5, **keywords)
    env.reset(seed=0)
    found = []
    for env.simulator.steps[0] in range(slots):
        found.append(env.simulator.pipeline.traffic.arrivals(np.zeros(1, int)))
    sizes, counts = np.array(found)[:, :, 0].transpose(1, 0, 2)
    return sizes * 38.16e6 * 0.5e-3, counts


@pytest.mark.parametrize("rate", [20.0, 3000.0, 180_000.0])
def test_files_arrive_as_a_poisson_process(rate):
    sizes, counts = arrivals(500, traffic="ftp3", files_per_s=rate)
    np.testing.assert_allclose(sizes, 4e6)
    law, values = stats.poisson(rate * 0.5e-3), np.arange(counts.max() + 1)
    assert counts.mean() == pytest.approx(law.mean(), abs=4 * law.std() / math.sqrt(counts.size))
    assert abs(np.bincount(counts.astype(int).ravel()).cumsum() / counts.size - law.cdf(values)).max() < 0.006
    for axis in (0, 1):
        assert abs(np.corrcoef(counts.ravel(), np.roll(counts, 1, axis).ravel())[0, 1]) < 0.012


def test_frames_come_60_times_a_second_with_cut_gaussian_sizes_and_jitter():
    sizes, counts = arrivals(1400, traffic="xr")
    shares = sizes[counts > 0] / (30e6 / 60)
    assert stats.kstest(shares, stats.truncnorm(-0.5 / 0.105, 0.5 / 0.105, 1, 0.105).cdf).pvalue > 0.01
    times = np.array([np.flatnonzero(own)[:40] for own in counts.T]) * 0.5 - np.arange(40) * 1000 / 60
    assert np.ptp(times, axis=1).max() < 8.5  # So no frame is missed or doubled.
    jitter = math.hypot(stats.truncnorm(-2, 2, 0, 2).std(), 0.5 / math.sqrt(12))
    assert math.sqrt(times.var(axis=1, ddof=1).mean()) == pytest.approx(jitter, rel=0.03)
    assert stats.kstest(times.mean(axis=1), stats.uniform(3.75, 1000 / 60).cdf).pvalue > 0.01


def test_a_files_throughput_counts_its_wait_and_an_unfinished_file_what_it_got():
    env = scripted({0: ([4, 30], [2, 1]), 17: ([4, 30], [0, 1])}, traffic="ftp3")
    total = play(env, 3, ())[0] + play(env, 8, (0, 1))[0] + play(env, 10, ())[0]
    first, second = (4 / 6 + 4 / 10) / 2, 8 / 20  # The second user's last file is too young to count.
    metrics = env.simulator.metrics(0)
    assert metrics["user_throughput"] == pytest.approx(math.sqrt(first * second))
    assert metrics["p5_user_throughput"] == pytest.approx(second + 0.05 * (first - second))
    assert metrics["packet_delays"] == {"ms": [6.0, 10.0], "packets": [1, 1], "unfinished": 2}
    # Each user got 8 kbit. The first had data waiting for 10 ms, and the second for 20.
    assert metrics["active_throughput"] == pytest.approx(math.sqrt(0.8 * 0.4))
    assert metrics["p5_active_throughput"] == pytest.approx(0.4 + 0.05 * 0.4)
    assert total == pytest.approx(math.log(0.8 * 0.4))


def test_a_starved_user_counts_at_the_floor_and_one_without_files_not_at_all():
    env = scripted({0: ([4, 4], [1, 0]), 20: ([4, 4], [0, 1])}, traffic="ftp3")
    assert math.isnan(env.simulator.metrics(0)["user_throughput"])
    total = play(env, 20, (0,))[0]
    assert env.simulator.metrics(0)["user_throughput"] == pytest.approx(1.0)
    total += play(env, 20, (0,))[0]
    assert env.simulator.metrics(0)["user_throughput"] == pytest.approx(0.1)
    starved = 100 / 19e-3 / 1e6  # It counts as having got 100 bits in its 19 ms.
    assert env.simulator.metrics(0)["active_throughput"] == pytest.approx(math.sqrt(starved))
    assert total == pytest.approx(math.log(starved))
    assert play(env, 19, (0,))[0] == pytest.approx(-math.log(2))  # Waiting on still costs.


def test_a_frame_has_exactly_its_budget_and_then_its_rest_is_dropped():
    env = scripted({0: ([10, 10.5], [1, 1]), 5: ([2, 2], [1, 1]), 29: ([2, 2], [1, 1])}, traffic="xr")
    assert play(env, 10, (0, 1)) == (0, [0, 0])
    assert play(env, 1, (0, 1)) == (-1 - 1 / 2, [0, 0.5])  # one user, and one frame of two
    assert play(env, 20, (0, 1)) == (1 / 2 - 1 / 4, [0, 0])
    metrics = env.simulator.metrics(0)  # The last two frames are still within their budget.
    assert (metrics["late_share"], metrics["satisfied_share"]) == (0.25, 0.5)
    assert metrics["packet_delays"] == {"ms": [7.0, 10.0], "packets": [2, 1], "unfinished": 1}


def test_a_user_is_satisfied_with_more_than_99_percent_on_time():
    env = scripted({0: ([0.01, 0.01], [99, 100]), 2: ([50, 50], [1, 1])}, traffic="xr")
    play(env, 14, (0, 1))
    assert env.simulator.metrics(0)["satisfied_share"] == 0.5


@pytest.mark.parametrize("weighting", ["m-lwdf", "exp-pf"])
def test_weights_with_deadlines(weighting):
    env = scripted(
        {0: ([9, 9], [1, 0]), 3: ([9, 9], [0, 1])}, traffic="xr", weighting=weighting, delay_budget_ms=20
    )
    play(env, 2, ())
    assert env.weights[0] > 0 == env.weights[1]
    play(env, 3, ())
    urgency = math.log(100) / 20 * np.array([5, 2])
    factor = (
        urgency if weighting == "m-lwdf" else np.exp((urgency - urgency.mean()) / (1 + urgency.mean() ** 0.5))
    )
    np.testing.assert_allclose(env.weights * env.simulator.pipeline.traffic.smoothed[0], factor)


def test_shortest_first_prefers_the_user_who_will_have_got_least_and_then_the_shorter_backlog():
    env = scripted({0: ([8, 30], [1, 1]), 12: ([22, 0], [1, 0])}, traffic="ftp3", weighting="shortest-first")
    play(env, 1, ())
    env.simulator.pipeline.link.link_rate[:] = 1.0
    play(env, 1, ())
    assert env.weights[0] > 30 / 8 * env.weights[1] > 0
    play(env, 10, (0,))
    assert env.weights[0] == 0 < env.weights[1]
    play(env, 1, ())  # Now both have had 30 kbit arrive, and the first has 22 left.
    assert env.weights[0] > env.weights[1]


def test_the_earliest_deadline_goes_first_until_it_cannot_be_met():
    env = scripted({0: ([6, 0], [1, 0]), 4: ([0, 2], [0, 1])}, traffic="xr", weighting="deadline")
    env.simulator.pipeline.link.link_rate[:] = 1.0
    play(env, 5, ())
    assert env.weights[0] / env.weights[1] == pytest.approx((10 + 1) / (6 + 1))  # 6 and 10 slots are left.
    play(env, 5, ())
    assert 0 < env.weights[0] < 0.1 * env.weights[1]


def test_what_overflows_is_lost_and_counts_as_a_file_that_got_nothing():
    env = scripted({0: ([2, 2], [5, 1])}, traffic="ftp3", queue_limit=2)
    assert play(env, 12, (0, 1))[1] == [6, 0]
    metrics = env.simulator.metrics(0)
    assert metrics["lost_share"] == 0.5 and metrics["user_throughput"] == pytest.approx(math.sqrt(1.5 / 5))


def test_memory_stays_flat_under_overload():
    env = BeamSchedEnv(
        antennas=4, users=4, streams=2, link="nr", traffic="ftp3", files_per_s=5000, queue_limit=8
    )
    env.reset(seed=0)
    sizes = []
    for _ in range(2):
        for _ in range(150):
            env.step(np.zeros(8))
        sizes.append(len(pickle.dumps(env)))
    assert abs(sizes[1] - sizes[0]) < 50 and env.simulator.metrics(0)["lost_share"] > 0.99
    assert env.queues.max() <= 8 * 4e6 / env.config.slot_bits * (1 + 1e-12)


@pytest.mark.parametrize(
    "keywords",
    [
        {"traffic": "ftp3", "files_per_s": 300, "file_mb": 0.002, "queue_limit": 4},
        {"traffic": "xr", "video_mbps": 8, "user_antennas": 2, "weighting": "m-lwdf"},
        {"traffic": "xr", "video_mbps": 30, "link": "shannon"},
        {"traffic": "bernoulli", "intensity": 0.1},
        {"traffic": lambda rng, step, users: rng.exponential(0.3, users), "weighting": "exp-pf"},
    ],
)
@pytest.mark.parametrize(
    ("env_id", "frame"),
    [
        ("BeamSched-NR-v0", "D"),
        ("BeamSched-NR-v0", "USUUD"),
        ("BeamSched-NR-v1", "DDDSU"),
        ("BeamSched-NR-v1", "D" * 22 + "SU"),
    ],
)
def test_bits_are_conserved(keywords, env_id, frame):
    envs = gym.make_vec(env_id, 3, users=4, streams=3, subbands=2, frame=frame, **keywords)
    envs.reset(seed=0)
    traffic, rng = envs.simulator.pipeline.traffic, np.random.default_rng(0)
    arrived, served, lost = totals = np.zeros((3, 3, 4))
    for step in range(200):
        actions = rng.uniform(-1, 1, envs.action_space.shape)
        actions[:, -64:] -= 2 * (60 < step < 170)  # For a while there is no beam, so that blocks are lost.
        info = envs.step(actions)[4]
        totals += [info[name].reshape(3, 4, -1).sum(axis=2) for name in ("arrived", "served", "lost")]
        np.testing.assert_allclose(arrived, served + lost + traffic.queues + traffic.in_flight, atol=1e-9)
        assert (info["served"] <= info["rates"] + 1e-12).all() and traffic.queues.min() >= 0
        assert frame[step % len(frame)] != "U" or not info["rates"].any()
    np.testing.assert_allclose([served, lost], [traffic.delivered, traffic.lost], atol=1e-9)
    assert served.any() and lost.any()
