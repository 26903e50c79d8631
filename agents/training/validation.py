"""The score by which a run chooses its agent: the env's headline metric, on drops that serve nothing else."""

from typing import Any

import numpy as np

from agents.training.settings import Settings
from beamgym.engine.config import Config
from beamgym.errors import InputError
from beamgym.evaluation.metrics import METRICS, headline_metric, rate_metrics, traffic_metrics
from beamgym.policies.registry import make_policy
from beamgym.seeds import VALIDATION_SEED
from beamgym.vector import BeamSchedVectorEnv


def score_label(config: Config) -> str:
    """The name and the unit of the score, for the axis of a learning curve."""
    metric = METRICS[name := headline_metric(config)]
    return (
        metric.title
        + " + offset" * (name == "geomean_rate" and config.pf_offset > 0)
        + f" ({metric.unit})" * bool(metric.unit)
    )


def rivals_of(config: Config) -> tuple[str, str]:
    """The usual scheduler for an env, and one that knows what an agent there knows."""
    return ("pf-greedy", "robust-greedy") if config.csi == "reported" else ("igs", "igs-feedback")


def _episode_metrics(policy: Any, env: BeamSchedVectorEnv) -> list[dict[str, Any]]:
    """Play all the validation drops as one batch, which is several times faster than a benchmark.

    A network is one drop, whose metrics are taken over all its users.
    """
    player, observation = make_policy(policy, env), env.reset(seed=VALIDATION_SEED)[0]
    config, traffic, slots = env.config, env.simulator.pipeline.traffic, env.max_episode_steps or 0
    rates, offered, queues = np.zeros((3, env.num_envs, config.users))
    for _ in range(slots):
        observation, *_, info = env.step(player.predict(observation)[0])
        rates += info["served"].reshape(*rates.shape, -1).sum(axis=2) / slots
        offered += info["arrived"].reshape(*rates.shape, -1).sum(axis=2) / slots
        queues += traffic.undelivered(np.arange(env.num_envs)) / slots
    offset = config.pf_offset * (headline_metric(config) == "geomean_rate")
    return [
        rate_metrics(rates[rows].ravel() + offset, config)
        | traffic_metrics(rates[rows].ravel(), offered[rows].ravel(), queues[rows].ravel())
        | env.simulator.metrics(rows)
        for rows in np.arange(env.num_envs).reshape(-1, config.cells)
    ]


def validate(policy: Any, settings: Settings) -> tuple[float, tuple[float, ...]]:
    """A policy's mean headline metric, and a key that ranks it by that and any tie-break. The lowest key is best."""
    env = settings.vector_env(settings.validation_episodes)
    episodes, means = _episode_metrics(policy, env), {}
    for name in filter(None, (headline_metric(env.config), env.config.stages.traffic.tie_break)):
        values = np.array([each[name] for each in episodes], np.float64)
        if np.isnan(values).all():
            raise InputError(
                f"The validation drops have too little traffic to measure the {METRICS[name].title}. Raise "
                "max_episode_steps or the load."
            )
        means[name] = float(np.nanmean(values))
    # Rounding lets equal shares tie, although they are means of different episodes' shares.
    rank = tuple(
        round(mean, 12) * (1 if METRICS[name].lower_is_better else -1) for name, mean in means.items()
    )
    return means[headline_metric(env.config)], rank


def validation_score(policy: Any, settings: Settings) -> float:
    """The mean score of anything that ``make_policy`` takes."""
    return validate(policy, settings)[0]
