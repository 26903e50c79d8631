"""The table of stages. A new one is a class in ``radio/`` or ``mac/``, and a line here."""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from beamgym.config import System
from beamgym.errors import InputError, unknown_name
from beamgym.mac import actions, ftp, queues, rewards, traffic, weighting, xr
from beamgym.mac.feedback import Feedback
from beamgym.own import own_code
from beamgym.radio import coordination, doppler, fading, link, nr, precoding, receivers, wmmse
from beamgym.radio.frame import Frame, TddFrame
from beamgym.radio.interference import Interference, NetworkInterference
from beamgym.radio.sounding import PeriodicSounding, Sounding, is_exact
from beamgym.stage import Stage

# For each keyword, its names. The first is the default, and the class under None runs a user's own.
STAGES: dict[str, dict[str | None, type[Stage]]] = {
    "action": {
        "scores": actions.Scores,
        "flexible": actions.Flexible,
        "powers": actions.Powers,
    },
    "fading": {
        "block": fading.BlockFading,
        "doppler": doppler.DopplerFading,
        None: fading.OwnFading,
    },
    "precoder": {
        "rzf": precoding.RegularisedZeroForcing,
        "robust-rzf": precoding.RobustZeroForcing,
        "coordinated-rzf": coordination.CoordinatedZeroForcing,
        "zf": precoding.ZeroForcing,
        "mrt": precoding.MaximumRatio,
        "wmmse": wmmse.Wmmse,
        "robust-wmmse": wmmse.RobustWmmse,
        None: precoding.OwnPrecoder,
    },
    "receiver": {
        "separate": receivers.Receiver,
        "mrc": receivers.MaximumRatioCombining,
        "irc": receivers.InterferenceRejection,
        None: receivers.OwnReceiver,
    },
    "link": {
        "shannon": link.Shannon,
        "nr": nr.NRLink,
        None: link.OwnLink,
    },
    "traffic": {
        "full": queues.FullBuffers,
        "bernoulli": traffic.Bernoulli,
        "ftp3": ftp.FileTraffic,
        "xr": xr.VideoTraffic,
        None: traffic.OwnTraffic,
    },
    "weighting": {
        "queues": weighting.QueueWeights,
        "pf": weighting.ProportionalFair,
        "m-lwdf": weighting.LargestWeightedDelay,
        "exp-pf": weighting.ExponentialRule,
        "shortest-first": weighting.ShortestFirst,
        "deadline": weighting.DeadlineAware,
        None: weighting.OwnWeighting,
    },
    "reward": {
        "lyapunov": rewards.DefaultReward,
        "weighted_rate": rewards.WeightedRate,
        "sum_rate": rewards.SumRate,
        "utility": rewards.UtilityChange,
        None: rewards.OwnReward,
    },
}


class StageKinds(NamedTuple):
    """The class of each stage of a config. Ask these what a stage is, as in ``config.stages.traffic.real``."""

    action: type[actions.Scores]
    fading: type[fading.Fading]
    precoder: type[precoding.Precoder]
    link: type[link.Link]
    traffic: type[queues.Traffic]
    weighting: type[weighting.Weighting]
    reward: type[rewards.Reward]
    sounding: type[Sounding]
    feedback: type[Feedback]
    frame: type[Frame]
    receiver: type[receivers.Receiver]
    interference: type[Interference]


def every_stage() -> Iterator[type[Stage]]:
    """All the classes that a config can choose."""
    yield from (stage for named in STAGES.values() for stage in named.values())
    yield from (Sounding, PeriodicSounding, Feedback, Frame, TddFrame, Interference, NetworkInterference)


def stage_names(keyword: str) -> tuple[str, ...]:
    """The names that a stage's keyword takes, the default first."""
    return tuple(name for name in STAGES[keyword] if name is not None)


def checked_stage(keyword: str, value: Any) -> Any:
    """Return ``value`` if it names a stage, or is or names a user's code where that is taken."""
    names = stage_names(keyword)
    if isinstance(value, str) and value in names:
        return value
    if None not in STAGES[keyword] or (isinstance(value, str) and ":" not in value):
        raise unknown_name(keyword, value, names)
    if not callable(own_code(value)):
        raise InputError(
            f"{keyword}={value!r} is not valid. Use one of {', '.join(names)}, or a function of your own, or its "
            '"module:name".'
        )
    return value


def stage_class(keyword: str, value: Any) -> Any:
    """The class that runs a checked value of a stage's keyword."""
    named = STAGES[keyword]
    return named[value] if isinstance(value, str) and value in named else named[None]


def kinds_of(config: System) -> StageKinds:
    """The classes that a config chooses."""
    values = (getattr(config, keyword) for keyword in STAGES)
    names = [value if isinstance(value, str) else None for value in values]
    return _kinds(is_exact(config), config.frame != "D", config.cells > 1, *names)


@cache
def _kinds(exact: bool, tdd: bool, network: bool, *names: str | None) -> StageKinds:
    chosen = {keyword: stage_class(keyword, name) for keyword, name in zip(STAGES, names, strict=True)}
    sounding, frame = Sounding if exact else PeriodicSounding, TddFrame if tdd else Frame
    interference = NetworkInterference if network else Interference
    return StageKinds(**chosen, sounding=sounding, feedback=Feedback, frame=frame, interference=interference)
