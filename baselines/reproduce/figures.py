"""Figures 2 to 6 of the paper, at its sizes and with its queue constants."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from baselines.mixing import Utility
from baselines.reproduce.episodes import episode, optimal_rates
from baselines.reproduce.experiment import Effort, Experiment, Panel, Reading, job_of
from beamgym.jobs import Job
from beamgym.mac.queues import PAPER_BLOCK_SLOTS

# With full buffers the paper schedules once a block, so a step is a block. With real traffic it counts slots.
PAPER_BLOCKS = {"queue_units": "paper", "coherence_steps": 1, "pathloss": False}
LARGE = {"antennas": 256, "users": 100, "streams": 40, **PAPER_BLOCKS}
SMALL = {"antennas": 8, "users": 8, "streams": 4, **PAPER_BLOCKS}
TRAFFIC = {"traffic": "bernoulli", "coherence_steps": PAPER_BLOCK_SLOTS, "pathloss": False, "snr_db": 30}

POLICIES = ("bcu", "bcu-paper", "igs", "ia-bs", "greedy-pair")
INTENSITIES = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 1.0)
LIGHT, HEAVY = 0.3, 1.0
SETTLED = 0.05  # of the final average throughput

SNR = "Receive SNR (dB)"
_OVER_OPTIMUM = "Utility over the optimum"
SUM_RATE = "Sum rate (bit/s/Hz)"
GUIDE = {"color": "#777777", "marker": "", "linestyle": ":"}
_BOUND, _OFFERED = "(1 − 1/e) × optimum", "offered load"
_SUM, _LOG, _SHIFTED_LOG = Utility(False, 0.0), Utility(True, 0.0), Utility(True, 1.0)


def _utility(utility: Utility, share: float = 1.0) -> Callable[[Any], float]:
    return lambda record: share * utility.value(record["rates"])


def _starved(record: dict[str, Any]) -> int:
    return int((record["rates"] == 0).sum())


def _running_average(record: dict[str, Any]) -> np.ndarray:
    return record["throughput"].cumsum() / np.arange(1, len(record["throughput"]) + 1)


def _average_at(slots: np.ndarray, record: dict[str, Any]) -> np.ndarray:
    return _running_average(record)[slots - 1]


def settling_slots(record: dict[str, Any]) -> int:
    """The slots that pass before the running average of the throughput stays near its final value."""
    average = _running_average(record)
    return int(np.flatnonzero(abs(average - average[-1]) > SETTLED * average[-1]).max(initial=-1)) + 1


def _served_share(record: dict[str, Any]) -> float:
    return record["rates"].sum() / record["offered"] if record["offered"] else 1.0


def _traffic_job(intensity: float, policy: str, effort: Effort, seed: int) -> Job:
    slots = effort.blocks * PAPER_BLOCK_SLOTS
    return job_of(episode, {**TRAFFIC, "intensity": intensity}, policy, slots, seed)


def _figure_2(effort: Effort, seed: int) -> Iterator[Reading]:
    for snr in effort.points((10, 20, 30, 40, 50)):
        for policy in (*POLICIES, "bdma"):
            job = job_of(episode, {**LARGE, "utility": "sum", "snr_db": snr}, policy, effort.blocks, seed)
            yield Reading("sum_rate", policy, snr, job, _utility(_SUM))


def _figure_3(effort: Effort, seed: int) -> Iterator[Reading]:
    for panel, pathloss in (("pathloss", True), ("no_pathloss", False)):
        for snr in effort.points((20, 30, 40, 50)):
            keywords = {**LARGE, "pathloss": pathloss, "snr_db": snr}
            for policy in POLICIES:
                job = job_of(episode, keywords, policy, effort.blocks, seed)
                yield Reading(panel, policy, snr, job, _utility(_LOG))
                yield Reading(f"{panel}_starved_users", policy, snr, job, _starved)


def _figure_4(effort: Effort, seed: int) -> Iterator[Reading]:
    for snr in effort.points((0, 10, 20, 30, 40)):
        for panel, utility, choice in (
            ("sum_rate", _SUM, {"utility": "sum"}),
            ("sum_log_rate", _SHIFTED_LOG, {"pf_offset": _SHIFTED_LOG.offset}),
        ):
            keywords = {**SMALL, **choice, "snr_db": snr}
            for policy in (*POLICIES, "exhaustive"):
                job = job_of(episode, keywords, policy, effort.blocks, seed)
                yield Reading(panel, policy, snr, job, _utility(utility))
            job = job_of(optimal_rates, keywords, seed)
            yield Reading(panel, "optimum", snr, job, _utility(utility))
            yield Reading(panel, _BOUND, snr, job, _utility(utility, 1 - 1 / math.e))


def _figure_5(effort: Effort, seed: int) -> Iterator[Reading]:
    slots = np.unique(np.linspace(1, effort.blocks * PAPER_BLOCK_SLOTS, 51).round().astype(int))
    for panel, intensity in (("light", LIGHT), ("heavy", HEAVY)):
        for policy in POLICIES:
            job = _traffic_job(intensity, policy, effort, seed)
            yield Reading(panel, policy, slots, job, partial(_average_at, slots))
            yield Reading("settling_slots", policy, intensity, job, settling_slots)


def _figure_6(effort: Effort, seed: int) -> Iterator[Reading]:
    for intensity in effort.points(INTENSITIES):
        for policy in POLICIES:
            job = _traffic_job(intensity, policy, effort, seed)
            yield Reading("throughput", policy, intensity, job, _utility(_SUM))
            yield Reading("served_share", policy, intensity, job, _served_share)
        yield Reading("throughput", _OFFERED, intensity, job, itemgetter("offered"))


_SUM_LOG = "Σ ln(rate in bit/s/Hz)"
_SO_FAR = "Average throughput so far (bit/s/Hz)"
FIGURES = (
    Experiment(
        "fig2",
        "Sum rate: 256 antennas, 100 users, 40 streams",
        {
            "sum_rate": Panel("", SNR, SUM_RATE),
            "over_igs": Panel("", SNR, "Sum rate over that of IGS", ratio_of=("sum_rate", "igs")),
        },
        _figure_2,
        full=Effort(10, 100),
        quick=Effort(2, 20, coarse=True),
    ),
    Experiment(
        "fig3",
        "Sum log rate: 256 antennas, 100 users, 40 streams",
        {
            "pathloss": Panel("With path loss", SNR, _SUM_LOG),
            "no_pathloss": Panel("Without path loss", SNR, _SUM_LOG),
        },
        _figure_3,
        full=Effort(4, 500),
        quick=Effort(2, 160, coarse=True),
    ),
    Experiment(
        "fig4",
        "Against the optimum: 8 antennas, 8 users, 4 streams",
        {
            "sum_rate": Panel("Sum utility", SNR, SUM_RATE),
            "sum_log_rate": Panel("Proportional fairness", SNR, "Σ ln(1 + rate in bit/s/Hz)"),
            "sum_rate_share": Panel("", SNR, _OVER_OPTIMUM, ratio_of=("sum_rate", "optimum")),
            "sum_log_rate_share": Panel("", SNR, _OVER_OPTIMUM, ratio_of=("sum_log_rate", "optimum")),
        },
        _figure_4,
        full=Effort(10, 1000),
        quick=Effort(2, 300, coarse=True),
        styles={_BOUND: GUIDE},
    ),
    Experiment(
        "fig5",
        "Throughput over time: 64 antennas, 40 users, 20 streams, 30 dB",
        {
            "light": Panel(f"Intensity {LIGHT}", "Time (slots)", _SO_FAR),
            "heavy": Panel(f"Intensity {HEAVY}", "Time (slots)", _SO_FAR),
        },
        _figure_5,
        full=Effort(6, 50),
        quick=Effort(2, 20, coarse=True),
    ),
    Experiment(
        "fig6",
        "Throughput: 64 antennas, 40 users, 20 streams, 30 dB",
        {"throughput": Panel("", "Traffic intensity", "Average throughput (bit/s/Hz)")},
        _figure_6,
        full=Effort(6, 50),
        quick=Effort(2, 20, coarse=True),
        styles={_OFFERED: GUIDE},
    ),
)
