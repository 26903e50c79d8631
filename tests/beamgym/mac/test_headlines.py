"""The headline metrics of real traffic: the rewards that agree with them, and policies that try to cheat them."""

import math

import numpy as np
import pytest

import beamgym
from baselines.standard import RobustGreedy
from beamgym.mac.schedule import Schedule

pytestmark = pytest.mark.filterwarnings("ignore:The (BLER|outer loop)")
SMALL = {"users": 6, "streams": 3, "beams": 8, "subbands": 2}
FILES = SMALL | {"files_per_s": 60, "file_mb": 0.004}
NOTHING = np.zeros(0, int)


def played(policy, env_id, steps, **keywords):
    return beamgym.evaluate(policy, env_id, 1, max_episode_steps=steps, **keywords)


@pytest.mark.parametrize("version", [0, 1])
@pytest.mark.parametrize("policy", ["random", "robust-greedy"])
def test_the_return_of_files_is_the_sum_of_the_log_active_throughputs(policy, version):
    result = played(policy, f"BeamSched-NR-FTP-v{version}", 250, **FILES)
    assert result.episode_return == pytest.approx(6 * math.log(result.active_throughput))


@pytest.mark.parametrize("version", [0, 1])
@pytest.mark.parametrize("policy", ["random", "robust-greedy"])
def test_the_return_of_video_is_minus_the_unsatisfied_users_and_the_late_share(policy, version):
    result = played(policy, f"BeamSched-NR-XR-v{version}", 150, **SMALL, video_mbps=60)
    assert 0 < result.late_share <= 1
    assert result.episode_return == pytest.approx(-6 * (1 - result.satisfied_share) - result.late_share)


@pytest.mark.parametrize("link", ["shannon", "nr"])
def test_the_return_of_other_traffic_is_minus_the_delay_in_each_slot(link):
    result = played("random", "BeamSched-Traffic-v0", 60, link=link, intensity=1.0)
    assert result.episode_return == pytest.approx(-60 * result.delay)


class NoBeams:
    """Every block goes out, and none can arrive."""

    def schedule(self, view):
        return np.argsort(-view.backlog)[: view.config.streams], NOTHING


class Idle:
    def schedule(self, view):
        return NOTHING, NOTHING


def test_files_whose_bits_were_lost_have_not_finished():
    result = played(NoBeams, "BeamSched-NR-FTP-v0", 300, **FILES | {"file_mb": 0.001})
    assert result.lost_share == 1 and result["packet_delays"]["unfinished"] > 20
    assert sum(result["packet_delays"]["packets"]) == 0 and result.active_throughput < 0.01


@pytest.mark.parametrize("weighting", ["queues", "m-lwdf"])
def test_losing_bits_gives_no_shorter_delay_than_keeping_them(weighting):
    keywords = {"link": "nr", "action": "flexible", "intensity": 0.01, "weighting": weighting, "antennas": 8}
    losing, idle = (
        played(each, "BeamSched-Traffic-v0", 300, **keywords, **SMALL) for each in (NoBeams, Idle)
    )
    assert losing.lost_share == 1 and losing.delay == pytest.approx(idle.delay)
    assert losing.episode_return == pytest.approx(idle.episode_return)


def is_weak(view):
    gains = view.beam_gain.sum(axis=1)
    return gains < np.median(gains)


class OnlyTheStrong(RobustGreedy):
    def weights(self, view):
        return super().weights(view) * ~is_weak(view)


class GivesUpOldFiles(RobustGreedy):
    def weights(self, view):
        return super().weights(view) * (view.head_age < 4)


class OneFileEach(RobustGreedy):
    def weights(self, view):
        return super().weights(view) * (
            view.average_rate * view.step * view.config.slot_bits < 8e6 * view.config.file_mb
        )


class LosesWeakUsersBits(OnlyTheStrong):
    """Once a weak user has got a file's worth, it is sent its bits without a beam, while the others are idle."""

    def weights(self, view):
        return np.maximum(super().weights(view), OneFileEach().weights(view))

    def schedule(self, view):
        if self.weights(view).any():
            return super().schedule(view)
        return Schedule(np.flatnonzero(is_weak(view)), NOTHING)


@pytest.mark.parametrize("steps", [200, pytest.param(800, marks=pytest.mark.slow)])
def test_cheating_lowers_the_active_throughput(steps):
    keywords = FILES | {"queue_limit": 2, "file_mb": 0.01}
    honest = played("robust-greedy", "BeamSched-NR-FTP-v0", steps, **keywords)
    for cheat in (OnlyTheStrong, GivesUpOldFiles, OneFileEach, LosesWeakUsersBits):
        result = played(cheat, "BeamSched-NR-FTP-v0", steps, **keywords)
        assert result.lost_share > honest.lost_share, cheat
        assert result.active_throughput < 0.9 * honest.active_throughput, cheat
        assert result.episode_return < honest.episode_return, cheat
