"""The throughputs of the network, beside 3GPP's and the single cell's, as Markdown tables.

    python -m benchmarks.network [PART ...] [--drops 2] [--jobs 2]

itu            the set-up of TR 37.910 with 19 sites, beside ITU's requirement and the companies' results
cut            hearing only the strongest cells through their real precoders, over hearing all 20
schedulers     the greedy schedulers with full buffers, and the single cell in place of the network
coordination   coordinated-rzf over robust-rzf
files          file throughput against utilisation, and the same in the single cell
video          the share of satisfied users against their number, and the same in the single cell

A single cell gets ten test drops for each of a network's. Ratios have paired 95% intervals over the drops.
"""

import argparse
from typing import Any

import numpy as np

from beamgym.evaluation import Result
from benchmarks.phones import ONE_ANTENNA
from benchmarks.tables import Rows, print_parts, ratio, stored

NETWORK, FILES, VIDEO = (f"BeamSched-Network{traffic}-v0" for traffic in ("", "-FTP", "-XR"))
SOLVER = "robust-greedy"
# Table 5.4.1.2.1-1(a) of TR 37.910: FDD at 15 kHz, and 32 ports of four elements. The sounding keeps the id's times.
ITU_SETUP = {
    **{"sites": 19, "antennas": (2, 8), "elements_per_port": 4, "element_spacing": 0.8, "beams": 32},
    **{"frame": "D", "slot_ms": 1.0, "csi_period": 10, "csi_delay": 1},
}
# For each channel in MHz: the band that its resource blocks fill, the power, and the companies' two means.
ITU_CHANNELS = {10: (9.36, 41.0, (11.04, 0.37)), 40: (38.88, 47.0, (13.39, 0.45))}
ITU_REQUIREMENT = (7.8, 0.225)
FILES_PER_S = (1.1, 2.5, 3.5)
VIDEO_USERS, SATISFIED = (10, 12, 14, 16), 0.9
CELL_DROPS = 10


def _played(env_id: str, arguments: argparse.Namespace, policy: str = SOLVER, **keywords: Any) -> Result:
    drops = arguments.drops * (1 if "Network" in env_id else CELL_DROPS)
    return stored("network", [policy], env_id, drops, arguments.jobs, **keywords)[policy]


def _single_cell(env_id: str, network: Result, arguments: argparse.Namespace, **keywords: Any) -> Result:
    """The same users in one cell, whose neighbours are steady noise at the network's utilisation."""
    cell_id = env_id.replace("Network", "NR").replace("v0", "v1")
    return _played(cell_id, arguments, **{"users": 10, "load": round(network.utilisation, 2), **keywords})


def _mean(result: Result, metric: str, form: str, scale: float = 1.0) -> str:
    """The mean over the drops, and its standard error."""
    values = np.array(result.per_episode[metric]) * scale
    error = values.std(ddof=1) / len(values) ** 0.5 if len(values) > 1 else np.nan
    return f"{values.mean():{form}} ± {error:{form}}"


def _pooled_p5(result: Result) -> float:
    """The 5th percentile of the rates of all drops' users together."""
    return float(np.percentile(result["user_rates"], 5))


def itu(arguments: argparse.Namespace) -> Rows:
    yield ["channel", "figure", "ITU requires", "the companies", "beamgym", "over the companies"]
    for channel, (band, power, companies) in ITU_CHANNELS.items():
        result = _played(NETWORK, arguments, **ITU_SETUP, bandwidth_mhz=band, tx_power_dbm=power)
        for index, (title, metric, form) in enumerate(
            (("cell", "sum_rate", ".2f"), ("5th percentile", "p5_rate", ".3f"))
        ):
            ours, share = (
                _mean(result, metric, form, band / channel),
                result[metric] * band / channel / companies[index],
            )
            yield [
                f"{channel} MHz",
                title,
                str(ITU_REQUIREMENT[index]),
                str(companies[index]),
                ours,
                f"{share:.2f}",
            ]


def cut(arguments: argparse.Namespace) -> Rows:
    yield ["interferers", "geometric mean", "5th percentile", "sum rate"]
    every = _played(NETWORK, arguments, interferers=20)
    for keywords in {}, {"interferers": 0}:
        result = _played(NETWORK, arguments, **keywords)
        ratios = (ratio(result, every, metric, 3) for metric in ("geomean_rate", "p5_rate", "sum_rate"))
        yield [str(keywords.get("interferers", 7)), *ratios]


def schedulers(arguments: argparse.Namespace) -> Rows:
    yield ["scheduler", "a cell's Mbit/s", "geometric mean", "5th percentile"]
    results = {f"`{name}`": _played(NETWORK, arguments, name) for name in (SOLVER, "pf-greedy")}
    results[f"`{SOLVER}` in the single cell"] = _single_cell(NETWORK, results[f"`{SOLVER}`"], arguments)
    for title, result in results.items():
        band = result.sum_mbps / result.sum_rate
        yield [
            title,
            _mean(result, "sum_mbps", ".0f"),
            _mean(result, "geomean_mbps", ".1f"),
            f"{_pooled_p5(result) * band:.1f}",
        ]


def coordination(arguments: argparse.Namespace) -> Rows:
    yield ["case", "headline", "weakest users"]
    for title, env_id, keywords, metrics in (
        ("full buffers", NETWORK, {}, ("geomean_rate", "p5_rate")),
        ("full buffers, one antenna", NETWORK, ONE_ANTENNA, ("geomean_rate", "p5_rate")),
        ("files", FILES, {"files_per_s": FILES_PER_S[1]}, ("active_throughput", "p5_active_throughput")),
    ):
        ours, plain = (
            _played(env_id, arguments, **keywords, **more) for more in ({"precoder": "coordinated-rzf"}, {})
        )
        yield [title, *(ratio(ours, plain, metric, 3) for metric in metrics)]


def files(arguments: argparse.Namespace) -> Rows:
    yield ["files a second", "model", "utilisation", "active throughput", "its 5th percentile"]
    for rate in FILES_PER_S:
        network = _played(FILES, arguments, files_per_s=rate)
        results = {
            "network": network,
            "single cell": _single_cell(FILES, network, arguments, files_per_s=rate),
        }
        for title, result in results.items():
            throughputs = (
                _mean(result, metric, ".0f") for metric in ("active_throughput", "p5_active_throughput")
            )
            yield [str(rate), title, f"{result.utilisation:.0%}", *throughputs]


def video(arguments: argparse.Namespace) -> Rows:
    """Each model is played until it satisfies fewer than 90% of its users."""
    yield ["users a cell", "model", "utilisation", "satisfied users, %", "late frames, %"]
    cell_copes = True
    for users in VIDEO_USERS:
        network = _played(VIDEO, arguments, users=users)
        results = {"network": network}
        if cell_copes:
            results["single cell"] = _single_cell(VIDEO, network, arguments, users=users)
            cell_copes = results["single cell"].satisfied_share >= SATISFIED
        for title, result in results.items():
            shares = (_mean(result, metric, ".1f", 100) for metric in ("satisfied_share", "late_share"))
            yield [str(users), title, f"{result.utilisation:.0%}", *shares]
        if network.satisfied_share < SATISFIED:
            return


PARTS = {each.__name__: each for each in (itu, cut, schedulers, coordination, files, video)}


if __name__ == "__main__":
    print_parts(__doc__, PARTS, drops=2)
