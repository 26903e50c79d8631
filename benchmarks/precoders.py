"""The precoder of ``examples/learn_precoder.py`` beside RZF and WMMSE in ``BeamSched-NR-v1``, as Markdown tables.

    python -m benchmarks.precoders [PART ...] [--drops 10] [--seeds 3]

slots      the weighted rate of the same schedules under each precoder, over WMMSE's
episodes   the users' rates in whole episodes under the NR link, over those with robust-rzf

Ratios have paired 95% intervals over test drops. The example is trained with its defaults, once for each seed.
Only the first seed plays whole episodes, since the env calls the network on a few matrices at a time, which is slow.
"""

import argparse
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stdout

import numpy as np
import torch
from torch import Tensor

from beamgym import differentiable
from beamgym.differentiable import Scheduled
from benchmarks.tables import TEST_SEED, Rows, chosen_parts, measured, paired_ratio, print_table, ratio
from examples.learn_precoder import EXACT, Precoder, Settings, collect, for_env, train

Precode = Callable[[Scheduled, float], Tensor]


def _by_weight(data: Scheduled, power: float) -> Tensor:
    precoder = differentiable.robust_rzf(data.estimate, power, data.errors)
    return torch.nn.functional.normalize(precoder, dim=-2) * data.weights.sqrt()[:, None]


# WMMSE runs in double precision, so that rounding does not end it early.
REFERENCES: dict[str, Precode] = {
    "`wmmse`": lambda data, power: differentiable.wmmse(data.estimate.cdouble(), power, data.weights),
    "`robust-wmmse`": lambda data, power: differentiable.wmmse(
        data.estimate.cdouble(), power, data.weights, errors=data.errors
    ),
    "`rzf`": lambda data, power: differentiable.rzf(data.estimate, power),
    "`robust-rzf`": lambda data, power: differentiable.robust_rzf(data.estimate, power, data.errors),
    "`robust-rzf` with powers in proportion to the weights": _by_weight,
}


def _trained(seed: int) -> Precoder:
    start = time.process_time()
    with redirect_stdout(sys.stderr):
        precoder = train(Settings(seed=seed))
        print(f"Seed {seed} took {time.process_time() - start:.0f} s of CPU time.")
    return precoder


def _weighted_rates(precode: Precode, exact: Scheduled, aged: Scheduled, power: float) -> list[float]:
    """One drop's: on exact channels as WMMSE models them, and then under MMSE-IRC on exact and on aged ones."""
    precoder = precode(exact, power)
    rates = (
        (exact, differentiable.rates(exact.channel, precoder, power)),
        (exact, differentiable.combined_rates(exact.antennas, precoder, power, noise=exact.noise)),
        (aged, differentiable.combined_rates(aged.antennas, precode(aged, power), power, noise=aged.noise)),
    )
    return [float((data.weights * each).sum()) for data, each in rates]


def slots(learned: dict[str, Precoder], drops: int) -> Rows:
    precoders = REFERENCES | {
        name: lambda data, power, network=network: network(data.estimate, power, data.weights, data.errors)
        for name, network in learned.items()
    }
    values = np.empty((len(precoders), 3, drops))
    for drop in range(drops):
        (exact, power), (aged, _) = (collect(Settings(), 1, TEST_SEED + drop, **each) for each in (EXACT, {}))
        values[..., drop] = [_weighted_rates(each, exact, aged, power) for each in precoders.values()]
    yield ["precoder", "exact", "the worst drop", "exact, with MMSE-IRC", "aged, with MMSE-IRC"]
    for name, ours in list(zip(precoders, values, strict=True))[1:]:
        cells = [paired_ratio(*pair, digits=3) for pair in zip(ours, values[0], strict=True)]
        yield [name, cells[0], f"{(ours[0] / values[0, 0]).min():.3f}", *cells[1:]]


def episodes(learned: dict[str, Precoder], drops: int) -> Rows:
    precoders = {f"`{name}`": name for name in ("robust-rzf", "rzf", "wmmse", "robust-wmmse")}
    precoders |= {name: for_env(network) for name, network in list(learned.items())[:1]}
    scheduler, cell = Settings.scheduler, Settings.env_id
    results = (measured([scheduler], cell, drops, precoder=each)[scheduler] for each in precoders.values())
    reference = next(results)
    yield ["precoder", "geometric mean", "5th percentile", "sum rate"]
    for name, result in zip(list(precoders)[1:], results, strict=True):
        yield [
            name,
            *(ratio(result, reference, metric, 3) for metric in ("geomean_rate", "p5_rate", "sum_rate")),
        ]


PARTS = {each.__name__: each for each in (slots, episodes)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    parser.add_argument("--drops", type=int, default=10)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    parts = chosen_parts(parser, arguments.parts, PARTS)
    learned = {f"learned, seed {seed}": _trained(seed) for seed in range(arguments.seeds)}
    with torch.no_grad():
        for part in parts:
            print_table(PARTS[part](learned, arguments.drops))


if __name__ == "__main__":
    main()
