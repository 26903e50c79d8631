"""The metrics: their names and units, their values in one episode, and the warnings that they give rise to."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from beamgym.engine.config import Config
from beamgym.radio.mcs import TARGET_BLER


class Metric(NamedTuple):
    """How a metric is shown. A ratio of two of its values has a meaning unless it is ``signed``."""

    title: str
    unit: str = ""
    signed: bool = False
    lower_is_better: bool = False


RATE_UNIT = "bit/s/Hz"
OPTIMUM, BEST_KNOWN = "optimum", "best known"
PERCENTILES = (5, 25, 50, 75, 95)  # those that sum up a distribution over users
SHARE_METRICS = {OPTIMUM: "optimum_share", BEST_KNOWN: "best_known_share"}

METRICS = {
    "utility": Metric("utility", signed=True),
    "geomean_rate": Metric("geomean rate", RATE_UNIT),
    "sum_rate": Metric("sum rate", RATE_UNIT),
    "neighbours_sum_rate": Metric("neighbours' sum rate", RATE_UNIT),
    "jain": Metric("Jain"),
    "p5_rate": Metric("5% rate", RATE_UNIT),
    "starved_users": Metric("starved", "users", lower_is_better=True),
    "served_share": Metric("served share"),
    "delay": Metric("delay", "slots", lower_is_better=True),
    "p95_delay": Metric("95% delay", "slots", lower_is_better=True),
    "backlog": Metric("backlog", f"{RATE_UNIT} × slots", lower_is_better=True),
    "geomean_mbps": Metric("geomean rate", "Mbit/s"),
    "sum_mbps": Metric("sum rate", "Mbit/s"),
    "active_throughput": Metric("active throughput", "Mbit/s"),
    "p5_active_throughput": Metric("5% active throughput", "Mbit/s"),
    "user_throughput": Metric("user throughput", "Mbit/s"),
    "p5_user_throughput": Metric("5% throughput", "Mbit/s"),
    "late_share": Metric("late share", "of frames", lower_is_better=True),
    "p95_late_share": Metric("95% late share", "of frames", lower_is_better=True),
    "satisfied_share": Metric("satisfied share", "of users"),
    "lost_share": Metric("lost share", "of bits", lower_is_better=True),
    "bler": Metric("BLER", "first tries", lower_is_better=True),
    "adapted_bler": Metric("BLER above MCS 0", "first tries", lower_is_better=True),
    "first_tries": Metric("first tries", "blocks"),
    "lowest_mcs_share": Metric("share at MCS 0", "of first tries", lower_is_better=True),
    "saturated_share": Metric("OLLA saturated", "of users", lower_is_better=True),
    "layers": Metric("layers", "per sub-band"),
    "utilisation": Metric("utilisation", "of sub-bands"),
    "optimum_share": Metric("of optimum"),
    "best_known_share": Metric("of best known"),
    "episode_return": Metric("return", signed=True),
    "decision_ms": Metric("decision", "ms", lower_is_better=True),
}

# For each headline metric, the metric of the weakest users. Earlier releases ranked by the last two.
_WEAKEST_USERS = {
    "geomean_rate": "p5_rate",
    "sum_rate": "p5_rate",
    "active_throughput": "p5_active_throughput",
    "satisfied_share": "p95_late_share",
    "user_throughput": "p5_user_throughput",
    "late_share": "p95_late_share",
}

# The limits beyond which a result gets a warning about its link adaptation.
_LOW_BLER, _HIGH_BLER = 0.05, 0.2
_SATURATED_SHARE = 0.05
_ENOUGH_TRIES = 200  # At the target, the BLER of this many blocks has a standard error of 0.02.
_SETTLED_TRIES = 200  # With this many ACKs, one user's offset can fall by 22 dB.


def has_virtual_queues(config: Config) -> bool:
    """Whether the users' weights are the paper's virtual queues."""
    stages = config.stages
    return not stages.traffic.real and stages.weighting.follows_queues and not stages.weighting.own


def headline_metric(config: Config) -> str:
    """The metric that ranks policies under this config."""
    return config.stages.traffic.headline or ("geomean_rate" if config.fair else "sum_rate")


def weakest_users_metric(source: Config | Mapping[str, Any]) -> str:
    """The name of the metric that shows how the weakest users fare. Reports show it beside the headline metric.

    It is ``p5_rate`` with full buffers, ``p5_active_throughput`` for files, ``p95_late_share`` for video, and
    ``p95_delay`` for other traffic.

    Args:
        source: a config, or a result.
    """
    headline = headline_metric(source) if isinstance(source, Config) else source.get("headline", "sum_rate")
    return _WEAKEST_USERS.get(headline, "p95_delay")


def utility(rates: np.ndarray, config: Config) -> float:
    """``Σ log(R̄_n + c)``, which is −∞ if a user has nothing and c = 0, or ``Σ R̄_n``. In a network it is per cell."""
    with np.errstate(divide="ignore"):
        return _sum_per_cell(np.log(rates + config.pf_offset) if config.fair else rates, config)


def _sum_per_cell(values: np.ndarray, config: Config) -> float:
    """``values`` has an entry for each user of one or more cells."""
    return float(values.sum()) / (len(values) // config.users if config.cells > 1 else 1)


def episode_metrics(
    record: Mapping[str, Any], bounds: Mapping[str, np.ndarray], config: Config
) -> dict[str, float]:
    """Every metric that applies to an episode's ``record``. ``bounds`` has the users' rates under each bound."""
    metrics = rate_metrics(record["rates"], config)
    if config.stages.traffic.real:
        metrics |= traffic_metrics(record["rates"], record["offered"], record["queues"])
    metrics |= {SHARE_METRICS[name]: share_of(record["rates"], best, config) for name, best in bounds.items()}
    return metrics | {name: record[name] for name in METRICS if name in record}


def rate_metrics(rates: np.ndarray, config: Config) -> dict[str, float]:
    """The metrics of the users' mean delivered rates R̄ (users,). NaN stands for undefined."""
    relative = rates / (rates.max() or 1.0)
    metrics = {
        "utility": utility(rates, config),
        "geomean_rate": float(np.exp(np.log(rates).mean())) if rates.all() else 0.0,
        "sum_rate": _sum_per_cell(rates, config),
        "jain": float(relative.mean() ** 2 / np.mean(relative**2)) if rates.any() else math.nan,
        "p5_rate": float(np.percentile(rates, 5)),
        "starved_users": float(np.sum(rates == 0)),
    }
    for kind in ("geomean", "sum") if config.has_band else ():
        metrics[f"{kind}_mbps"] = metrics[f"{kind}_rate"] * config.bandwidth_mhz
    return metrics


def traffic_metrics(rates: np.ndarray, offered: np.ndarray, queues: np.ndarray) -> dict[str, float]:
    """The metrics of real traffic, from each user's mean delivered rate, mean arrivals and mean queue.

    Delay is backlog over arrival rate (Little's law). A user who was offered nothing has no delay and is not starved.
    """
    load = float(offered.sum()) or math.nan
    delays = queues[offered > 0] / offered[offered > 0]
    return {
        "starved_users": float(np.sum((rates == 0) & (offered > 0))),
        "served_share": float(rates.sum()) / load,
        "delay": float(queues.sum()) / load,
        "p95_delay": float(np.percentile(delays, 95)) if len(delays) else math.nan,
        "backlog": float(queues.mean()),
    }


def percentiles(values: Any) -> dict[str, float] | None:
    """The ``PERCENTILES`` of the ``values`` that are not NaN, keyed as "p5". None if there are no such values."""
    known = np.asarray(values, float)
    known = known[~np.isnan(known)]
    return {f"p{level}": float(np.percentile(known, level)) for level in PERCENTILES} if len(known) else None


def share_of(rates: np.ndarray, best: np.ndarray, config: Config) -> float:
    """The ratio of the geometric means of ``R̄ + c``, or under the sum utility the ratio of the sums."""
    ours, theirs = utility(rates, config), utility(best, config)
    if not config.fair:
        return ours / theirs if theirs else math.nan
    return math.exp((ours - theirs) / len(rates)) if math.isfinite(theirs) else math.nan


def link_warnings(per_episode: Mapping[str, Any], config: Config, cells: int = 1) -> Iterator[str]:
    """A warning for each sign that the outer loop of link adaptation (OLLA) did not hold its target BLER.

    ``per_episode`` has each metric's value in each episode, over so many ``cells``. The BLERs are taken over the
    blocks of all episodes.
    """
    columns = {name: np.asarray(values, float) for name, values in per_episode.items()}
    if "first_tries" not in columns or not (tries := columns["first_tries"]).any():
        return
    adapted_tries = tries * (1 - np.nan_to_num(columns["lowest_mcs_share"]))
    bler, adapted_bler = (
        _pooled_bler(columns["bler"], tries),
        _pooled_bler(columns["adapted_bler"], adapted_tries),
    )
    settled = adapted_tries.mean() >= _SETTLED_TRIES * config.users * cells
    stale_csi = (
        "The true SINR is far under the predicted one, usually because too many layers are sent on old or noisy "
        "channel estimates. Schedule fewer layers, or lower csi_period or csi_error_db."
    )
    too_weak = (
        "Users are scheduled at an SINR that no MCS supports. Schedule fewer layers, raise the transmit power, or "
        "leave out unreachable users with coverage_db."
    )
    lowest_share = 1 - adapted_tries.sum() / tries.sum()
    if (saturated := np.nanmean(columns["saturated_share"][tries > 0])) >= _SATURATED_SHARE:
        cause = too_weak if lowest_share > _HIGH_BLER and not adapted_bler > _HIGH_BLER else stale_csi
        yield f"The outer loop (OLLA) saturated: {saturated:.0%} of the users reached its largest offset. {cause}"
    if adapted_bler > _HIGH_BLER:
        more = "" if settled else " The episodes may also be too short for the outer loop (OLLA) to settle."
        yield f"The BLER above MCS 0 is {adapted_bler:.2f}, against a target of {TARGET_BLER}. {stale_csi}{more}"
    elif bler > _HIGH_BLER and lowest_share > bler - _HIGH_BLER:
        yield (
            f"The BLER is {bler:.2f}, against a target of {TARGET_BLER}, and {lowest_share:.0%} of the blocks are at "
            f"MCS 0. {too_weak}"
        )
    # A low BLER is normal before the offsets have settled, and for packets that do not fill their blocks.
    if adapted_bler < _LOW_BLER and settled and not config.stages.traffic.real:
        yield (
            f"The BLER above MCS 0 is {adapted_bler:.3f}, against a target of {TARGET_BLER}. Most likely the top MCS "
            "limits the rates, so the SINR beyond it is wasted. Schedule more layers, or lower the transmit power."
        )


def _pooled_bler(blers: np.ndarray, tries: np.ndarray) -> float:
    """The BLER over all episodes, or NaN with too few blocks to tell. Fewer are enough if many of them fail."""
    failures = np.nansum(blers * tries)
    is_clear = tries.sum() >= _ENOUGH_TRIES or failures >= _HIGH_BLER * _ENOUGH_TRIES
    return float(failures / tries.sum()) if is_clear else math.nan
