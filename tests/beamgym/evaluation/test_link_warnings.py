"""A result says when link adaptation missed its target, and stays silent where that is normal."""

import math

import numpy as np
import pytest

from beamgym import Config, evaluate
from beamgym.evaluation.metrics import link_warnings

HEALTHY = {
    "first_tries": 4000,
    "bler": 0.1,
    "adapted_bler": 0.1,
    "lowest_mcs_share": 0.0,
    "saturated_share": 0.0,
}
NOTHING_SENT = dict.fromkeys(HEALTHY, math.nan) | {"first_tries": 0}
ALL_AT_MCS_0 = {"bler": 0.9, "adapted_bler": math.nan, "lowest_mcs_share": 1.0}


def said(*episodes, traffic="full"):
    per_episode = {name: [(HEALTHY | each)[name] for each in episodes] for name in HEALTHY}
    return list(link_warnings(per_episode, Config(users=4, streams=2, link="nr", traffic=traffic)))


@pytest.mark.parametrize(
    ("episode", "words"),
    [
        ({"bler": 0.4, "adapted_bler": 0.4}, ["above MCS 0 is 0.40", "csi_period"]),
        ({"bler": 0.4, "adapted_bler": 0.4, "first_tries": 300}, ["too short"]),
        ({"saturated_share": 0.25}, ["saturated: 25% of the users", "csi_period"]),
        ({"bler": 0.4, "lowest_mcs_share": 0.5}, ["BLER is 0.40", "50% of the blocks", "coverage_db"]),
        (ALL_AT_MCS_0, ["100% of the blocks", "coverage_db"]),
        ({"bler": 0.01, "adapted_bler": 0.01}, ["0.010", "top MCS"]),
    ],
)
def test_each_fault_gets_one_warning_with_its_cause(episode, words):
    (message,) = said(episode, NOTHING_SENT)
    assert all(word in message for word in words)


def test_weak_users_are_named_as_the_cause_of_saturation():
    assert "coverage_db" in said(ALL_AT_MCS_0 | {"saturated_share": 1.0})[0]


@pytest.mark.filterwarnings("error")
def test_what_is_normal_or_uncertain_gets_no_warning():
    low = {"bler": 0.0, "adapted_bler": 0.0}
    assert not said({}) + said(NOTHING_SENT) + said(low, traffic="xr") + said(low | {"first_tries": 400})
    assert not said({"bler": 0.5, "adapted_bler": 0.5, "first_tries": 20})
    assert not list(link_warnings({"bler": [0.9]}, Config(link="nr")))  # as an earlier release measured it


def test_episodes_count_by_their_blocks():
    assert not said({}, {"bler": 1.0, "adapted_bler": 1.0, "first_tries": 10})


class OnNoBeam:
    def schedule(self, view):
        return np.arange(view.config.streams), np.zeros(0, int)


class Idle:
    def schedule(self, view):
        return np.zeros(0, int), np.zeros(0, int)


def test_losing_every_block_gets_a_warning_and_no_shorter_delay_than_idling():
    cell = {
        "antennas": 8,
        "users": 2,
        "streams": 2,
        "link": "nr",
        "action": "flexible",
        "max_episode_steps": 300,
    }
    with pytest.warns(UserWarning, match="MCS"):
        losing = evaluate(OnNoBeam, "BeamSched-Traffic-v0", 1, **cell)
    idle = evaluate(Idle, "BeamSched-Traffic-v0", 1, **cell)
    assert losing.lost_share == 1 and losing.warnings and not idle.warnings
    assert (losing.delay, losing.p95_delay) == pytest.approx((idle.delay, idle.p95_delay))
    assert losing.queue_trace["mean_queue"] == pytest.approx(idle.queue_trace["mean_queue"])
