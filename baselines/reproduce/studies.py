"""Our own studies: the deterministic equivalent, Theorem 1's trade-off, and BCU's convergence."""

from collections.abc import Iterator, Mapping
from operator import itemgetter
from typing import Any

import numpy as np

from baselines.bcu import bcu_paper
from baselines.equivalent import equivalent_rates
from baselines.ergodic import (
    SCORING,
    as_complex,
    checked_samples,
    draw_gains,
    ergodic_rates,
    sample_stream,
    viewed_link,
)
from baselines.igs import igs
from baselines.reproduce.episodes import episode, first_view, optimal_rates
from baselines.reproduce.experiment import Effort, Experiment, Panel, Reading, job_of
from baselines.reproduce.figures import GUIDE, LARGE, PAPER_BLOCKS, SMALL, SNR, SUM_RATE
from baselines.reproduce.printed import printed_igs, printed_rates
from beamgym.env import BeamSchedEnv
from beamgym.policies.registry import make_policy

_MONTE_CARLO, _CORRECTED, _PRINTED = "Monte Carlo", "corrected", "as printed"
_HIGH_RANK = {"scenario": "clustered", "paths": 64, "angular_spread_deg": 40}
_UNITS = {"user": "each user's own unit", "paper": "the paper's unit"}
_V_RANGE = {"user": (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100), "paper": (1, 10, 100, 1e3, 1e4, 1e5, 1e6)}
_ITERATIONS = np.arange(9)
_BLUE, _RED, _GREEN = (
    {"color": "#4477AA", "marker": "o", "linestyle": "-"},
    {"color": "#EE6677", "marker": "s", "linestyle": "--"},
    {"color": "#228833", "marker": "^", "linestyle": "-."},
)


def dual_sum_rates(keywords: Mapping[str, Any], samples: int, seed: int) -> dict[str, float]:
    """The dual uplink's ergodic sum rate on IGS's schedule for equal weights, by each form and sampled."""
    link = viewed_link(first_view(keywords, seed))
    factors, each = link.factors, link.power / link.streams
    users, beams = schedule = igs(factors, np.ones(len(factors)), link.streams, power=link.power)
    paths = as_complex(link, draw_gains(link, checked_samples(samples), sample_stream(seed, SCORING)))
    channels = np.einsum("ukr,sur->suk", factors[users][:, beams], paths[:, users], optimize=True)
    capacity = np.linalg.slogdet(np.eye(len(users)) + each * channels @ channels.conj().transpose(0, 2, 1))[1]
    corrected = equivalent_rates(factors[users], np.ones(len(users)), np.full(len(users), each), beams)
    return {
        _MONTE_CARLO: capacity.mean() / np.log(2),
        _CORRECTED: corrected.sum(),
        _PRINTED: printed_rates(factors, schedule, each).sum(),
    }


def greedy_sum_rates(keywords: Mapping[str, Any], samples: int, seed: int) -> dict[str, float]:
    """The ergodic RZF sum rate of IGS's schedule for equal weights, when each form guides it."""
    link = viewed_link(first_view(keywords, seed))
    gains = draw_gains(link, checked_samples(samples), sample_stream(seed, SCORING))
    schedules = {
        _CORRECTED: igs(link.factors, np.ones(len(link.factors)), link.streams, power=link.power),
        _PRINTED: printed_igs(link.factors, link.streams, link.power / link.streams),
    }
    return {form: ergodic_rates(link, gains, u[None], b[None]).sum() for form, (u, b) in schedules.items()}


def bcu_progress(keywords: Mapping[str, Any], steps: int, seed: int) -> dict[str, Any]:
    """Algorithm 1's progress from a cold start, under the weights that result from ``steps`` slots of IGS."""
    env = BeamSchedEnv(**keywords)
    observation, _ = env.reset(seed=seed)
    policy = make_policy("igs", env)
    for _ in range(steps):
        observation, *_ = env.step(policy.predict(observation)[0])
    problem = (env.factors, env.weights, env.config.streams)
    objective = bcu_paper(*problem, power=env.total_power, tolerance=1e-6, max_iterations=200).objective
    shares = objective / objective[-1]
    return {"shares": shares.take(_ITERATIONS, mode="clip"), "needed": int((shares >= 0.99).argmax())}


def _equivalent(effort: Effort, seed: int) -> Iterator[Reading]:
    for snr in effort.points((10, 20, 30, 40, 50)):
        for panel, channel in (("three_paths", {}), ("high_rank", _HIGH_RANK)):
            job = job_of(dual_sum_rates, {**channel, "pathloss": False, "snr_db": snr}, effort.blocks, seed)
            yield from (
                Reading(panel, form, snr, job, itemgetter(form))
                for form in (_MONTE_CARLO, _CORRECTED, _PRINTED)
            )
        job = job_of(greedy_sum_rates, {**LARGE, "snr_db": snr}, effort.blocks, seed)
        yield from (Reading("igs", form, snr, job, itemgetter(form)) for form in (_CORRECTED, _PRINTED))


def _geomean(record: dict[str, Any]) -> float:
    return float(np.prod(record["rates"] ** (1 / len(record["rates"]))))


def _tradeoff(effort: Effort, seed: int) -> Iterator[Reading]:
    cell = {**SMALL, "pathloss": True}
    for units, series in _UNITS.items():
        for v in effort.points(_V_RANGE[units]):
            keywords = {**cell, "queue_units": units, "lyapunov_v": v}
            job = job_of(episode, keywords, "exhaustive", effort.blocks, seed)
            yield Reading("geomean_rate", series, v, job, _geomean)
            yield Reading("backlog", series, v, job, itemgetter("backlog"))
    for v in sorted({v for values in _V_RANGE.values() for v in effort.points(values)}):
        yield Reading("geomean_rate", "optimum", v, job_of(optimal_rates, cell, seed), _geomean)


def _convergence(effort: Effort, seed: int) -> Iterator[Reading]:
    for panel, size in (("default", {}), ("large", LARGE)):
        for snr in (20, 30, 40):
            job = job_of(bcu_progress, {**size, **PAPER_BLOCKS, "snr_db": snr}, effort.blocks, seed)
            yield Reading(panel, f"{snr} dB", _ITERATIONS, job, itemgetter("shares"))
            yield Reading("iterations_to_99_percent", panel, snr, job, itemgetter("needed"))


_V, _SHARE = "V, in the queue's unit", "Objective over its final value"
_OVER_SAMPLED = "Sum rate over that of Monte Carlo"
STUDIES = (
    Experiment(
        "equivalent",
        "The deterministic equivalent, as printed and corrected",
        {
            "three_paths_ratio": Panel(
                "Dual uplink, 64/40/20, 3 paths", SNR, _OVER_SAMPLED, ratio_of=("three_paths", _MONTE_CARLO)
            ),
            "high_rank_ratio": Panel(
                "Dual uplink, 64/40/20, 64 paths", SNR, _OVER_SAMPLED, ratio_of=("high_rank", _MONTE_CARLO)
            ),
            "igs": Panel("RZF under IGS on each form, 256/100/40", SNR, SUM_RATE),
        },
        _equivalent,
        full=Effort(10, 1000),
        quick=Effort(2, 200, coarse=True),
        styles={
            _MONTE_CARLO: {**GUIDE, "color": "#000000", "marker": "x"},
            _CORRECTED: _BLUE,
            _PRINTED: _RED,
        },
    ),
    Experiment(
        "tradeoff",
        "Utility against backlog under exhaustive search: 8 antennas, 8 users, 4 streams, 30 dB",
        {
            "geomean_share": Panel(
                "", _V, "Geometric-mean rate over the optimum", "log", ratio_of=("geomean_rate", "optimum")
            ),
            "backlog": Panel("", _V, "Mean backlog per user (bit/s/Hz × blocks)", "log", "log"),
        },
        _tradeoff,
        full=Effort(10, 2000),
        quick=Effort(2, 1000, coarse=True),
        styles={_UNITS["user"]: _BLUE, _UNITS["paper"]: _RED},
    ),
    Experiment(
        "convergence",
        "Algorithm 1 on the relaxed problem, from a cold start",
        {
            "default": Panel("64/40/20", "Iteration", _SHARE),
            "large": Panel("256/100/40", "Iteration", _SHARE),
        },
        _convergence,
        full=Effort(10, 100),
        quick=Effort(2, 30),
        styles={"20 dB": _BLUE, "30 dB": _RED, "40 dB": _GREEN},
    ),
)
