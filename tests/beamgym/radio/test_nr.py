"""The NR link: its outer loop, and HARQ on SINRs that are set by hand."""

import gymnasium as gym
import numpy as np
import pytest

import beamgym
from beamgym import BeamSchedEnv
from beamgym.radio.ageing import EstimateError
from beamgym.radio.grant import Grant
from beamgym.radio.link import Offer
from beamgym.radio.mcs import mcs_table
from tests.oracles.fixed_channels import complex_normal
from tests.oracles.precoder import rzf_precoder


def test_the_first_try_bler_settles_at_a_tenth_for_users_above_the_lowest_mcs():
    envs = gym.make_vec("BeamSched-NR-v0", 6, users=2, streams=2, subbands=2, max_episode_steps=-1)
    envs.reset(seed=0)
    strongest = envs.simulator.beam_gain / envs.simulator.beam_gain.sum(axis=2, keepdims=True)
    action, users = np.c_[np.ones((6, 4)), strongest.max(axis=1)], envs.simulator.pipeline.link.users
    schemes = []
    for step in range(1500):
        envs.step(action)
        schemes.append(users["mcs"].copy())
        if step == 300:
            settled = users.copy()
    tries, failures = (users[name] - settled[name] for name in ("first_tries", "first_failures"))
    mean = np.mean(schemes[300:], axis=0)
    adapting = (mean > 2) & (mean < 26)  # Past the highest MCS there is nothing to raise.
    assert adapting.sum() >= 6
    np.testing.assert_allclose((failures / tries)[adapting], 0.1, atol=0.03)


def test_beta_rises_with_the_mcs_as_the_search_for_one_assumes():
    assert (np.diff(mcs_table().beta) > 0).all()


class OneUser:
    """Plays the link alone, on two sub-bands."""

    def __init__(self, ack_delay):
        env = BeamSchedEnv(antennas=2, users=1, streams=1, subbands=2, link="nr", ack_delay=ack_delay)
        env.reset(seed=0)
        self.link = env.simulator.pipeline.link

    def play(self, true_db=0.0, predicted_db=10.0, bands=2):
        users = np.where(np.arange(2) < bands, 0, -1).reshape(1, 2, 1)
        grant = Grant(np.zeros(1, int), users, None, None, None)
        sinrs = (np.full(users.shape, 10 ** (db / 10)) for db in (true_db, predicted_db))
        delivery = self.link.transmit(
            Offer(grant, *sinrs, np.ones(1), np.full((1, 1), np.inf), np.zeros((1, 1)))
        )
        self.link.steps += 1
        return delivery.taken.item(), delivery.served.item(), delivery.lost.item()

    def heard(self):
        observed = self.link.observe(self.link.entries(self.link.config).keys())
        return tuple(observed[name].item() for name in ("ack", "resend", "link_offset_db"))


def efficiency_at(db):
    table = mcs_table()
    return table.efficiency[table.threshold < 10 ** ((db - 0.2) / 10)].max()


def test_a_failed_block_goes_first_once_its_nack_is_heard_and_its_tries_combine():
    user, size = OneUser(ack_delay=2), efficiency_at(10)
    assert user.play(true_db=6) == (size, 0, 0) and user.heard() == (0, 0, 0)
    assert user.play(true_db=12) == (size, size, 0) and user.heard() == (-1, 1, 1)
    assert user.play(bands=0) == (0, 0, 0) and user.heard() == pytest.approx((1, 1, 8 / 9))
    assert user.play(true_db=6) == (0, size, 0)  # as weak as the first try
    user.play(bands=0)
    assert user.heard() == pytest.approx((1, 0, 8 / 9))  # Only first tries move the offset.


def test_a_block_is_lost_after_four_tries():
    user, size = OneUser(ack_delay=1), efficiency_at(10)
    assert [user.play(true_db=-20) for _ in range(4)] == [(size, 0, 0), (0, 0, 0), (0, 0, 0), (0, 0, size)]
    assert user.play(true_db=30) == (efficiency_at(9), efficiency_at(9), 0)


def test_the_oldest_failed_block_is_resent_first():
    user = OneUser(ack_delay=3)
    sizes = [user.play(true_db=-20, predicted_db=db)[0] for db in (3, 10, 20)]
    for _ in range(3):
        user.play(bands=0)
    assert len(set(sizes)) == 3 and [user.play(true_db=40)[1] for _ in range(3)] == sizes


def test_a_try_that_adds_nothing_never_decodes_a_block():
    user, table, failures = OneUser(ack_delay=1), mcs_table(), 0
    for _ in range(40):
        user.link.users["offset_db"] = 0.0
        if not user.play(true_db=table.midpoint_db[0] + 0.1, predicted_db=-30)[1]:
            failures += 1
            assert not any(user.play(true_db=-300)[1] for _ in range(3))
    assert 5 < failures < 38


def offset_after(user, slots, true_db, predicted_db):
    for _ in range(slots):
        user.play(true_db, predicted_db)
    return user.heard()[2]


@pytest.mark.parametrize(("true_db", "predicted_db", "limit"), [(-30, 20, 20), (60, -1, -20)])
def test_the_offset_stops_at_20_db(true_db, predicted_db, limit):
    user = OneUser(ack_delay=1)
    assert offset_after(user, 200, true_db, predicted_db) == limit
    offset_after(user, 200, true_db, predicted_db)
    assert user.link.metrics([0])["saturated_share"] == 1


@pytest.mark.parametrize("db", [-30, 60])
def test_the_offset_does_not_wind_up_beyond_the_lowest_or_the_highest_mcs(db):
    user = OneUser(ack_delay=1)
    assert offset_after(user, 200, db, db) == 0
    assert user.link.metrics([0])["bler"] == (db < 0) and user.link.metrics([0])["saturated_share"] == 0


@pytest.mark.parametrize(("true_db", "mcs", "next_mcs"), [(-30, 0, 1), (60, 27, 26)])
def test_the_offset_stops_where_it_has_brought_the_mcs_to_an_end(true_db, mcs, next_mcs):
    user = OneUser(ack_delay=1)
    offset = offset_after(user, 300, true_db, 10)
    edge_db = 10 * np.log10(mcs_table().threshold[max(mcs, next_mcs)])
    assert user.link.users["mcs"].item() == mcs and 10 - offset == pytest.approx(edge_db, abs=1.0)


def test_blocks_at_either_end_still_move_the_offset_inwards():
    assert offset_after(OneUser(ack_delay=1), 20, -30, 60) == 5  # Each block takes four tries.
    assert offset_after(OneUser(ack_delay=1), 18, 60, -30) == pytest.approx(-2)


def test_a_nack_never_lowers_the_offset_and_an_ack_never_raises_it():
    user, rng, moves = OneUser(ack_delay=1), np.random.default_rng(0), {-1: [], 1: []}
    for _ in range(400):
        before = user.heard()[2]
        after = offset_after(user, 1, rng.choice([-30, 60, 60, 60]), rng.choice([-40, 60]))
        moves[user.heard()[0]].append(after - before)
    assert min(moves[-1]) == 0 < max(moves[-1]) and min(moves[1]) < 0 == max(moves[1])


def test_a_long_spell_at_the_highest_mcs_costs_no_nacks_when_the_snr_falls():
    def nacks(spell):
        user = OneUser(ack_delay=4)
        offset_after(user, spell, 30, 30)
        before = user.link.users["first_failures"].item()
        offset_after(user, 200, 10, 10)
        return user.link.users["first_failures"].item() - before

    assert nacks(300) == pytest.approx(nacks(0), abs=2) and 15 <= nacks(0) <= 25


def strong_street():
    """A small cell, whose users have an SNR of about 70 dB at the id's power."""
    rng, shape = np.random.default_rng(0), (30, 4)
    return beamgym.path_table(
        rng.normal(-84, 4, (30, 1)) - 5.0 * np.arange(4),
        rng.uniform(-60, 60, shape),
        rng.uniform(85, 110, shape),
        delay_s=rng.uniform(1e-7, 8e-7, shape),
        los=np.tile([1, 0, 0, 0], (30, 1)),
    )


@pytest.mark.parametrize("policy", ["pf-greedy", "robust-greedy"])
def test_the_link_holds_its_bler_and_its_rate_as_the_power_rises(policy):
    keywords = {
        "channels": strong_street(),
        "users": 10,
        "streams": 6,
        "subbands": 2,
        "max_episode_steps": 300,
    }
    low, *higher = (
        beamgym.evaluate(policy, "BeamSched-NR-v0", 1, tx_power_dbm=dbm, **keywords) for dbm in (17, 47, 87)
    )
    for result in higher:
        assert 0.05 < result.adapted_bler < 0.2 and result.saturated_share == 0
        assert result.geomean_mbps > 0.9 * low.geomean_mbps


def test_the_predicted_sinr_is_that_of_the_mean_powers_on_channels_with_that_error():
    env = BeamSchedEnv(antennas=4, users=3, streams=3, beams=4, snr_db=20)
    rng = np.random.default_rng(0)
    known, errors = (
        complex_normal(rng, 3, 4),
        EstimateError(np.array([0.9, 0.5, 0.7]), 0.2 * rng.random((3, 4))),
    )
    draws = np.sqrt(errors.correlation)[:, None] * known + np.sqrt(errors.power) * complex_normal(
        rng, 50_000, 3, 4
    )
    received = np.mean(abs(draws @ rzf_precoder(known, env.total_power)) ** 2, axis=0)
    expected = np.diag(received) / (1 + received.sum(axis=1) - np.diag(received))
    np.testing.assert_allclose(env.simulator.scorer.predicted_sinrs(known, errors), expected, rtol=0.02)
