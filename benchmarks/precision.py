"""The error of ``precision="single"``: the same slots are played in both precisions."""

from typing import Any
from unittest.mock import patch

import gymnasium as gym
import numpy as np

from benchmarks.timing import Table

CELL = "BeamSched-NR-v1"
DROPS, SLOTS = 5, 100
SETTINGS: dict[str, dict[str, Any]] = {
    f"`{CELL}`": {},
    "40 dB more power, and silent neighbours": {"tx_power_dbm": 87.0, "load": 0.0},
    "the same, with fresh and exact estimates": {
        **{"tx_power_dbm": 87.0, "load": 0.0, "frame": "D"},
        **{"csi_period": 1, "csi_delay": 0, "csi_error_db": None},
    },
}


def played(precision: str, drops: int, slots: int, **keywords: Any) -> tuple[np.ndarray, np.ndarray]:
    """The scheduled layers' SINRs in dB, and what each row was served, under random scores."""
    envs, rng = gym.make_vec(CELL, drops, precision=precision, **keywords), np.random.default_rng(0)
    envs.reset(seed=0)
    link = envs.simulator.pipeline.link
    with patch.object(link, "transmit", wraps=link.transmit) as transmit:
        served = [envs.step(rng.uniform(-1, 1, envs.action_space.shape))[4]["served"] for _ in range(slots)]
    offers = [call.args[0] for call in transmit.call_args_list]
    return 10 * np.log10(np.concatenate([x.sinrs[x.grant.users >= 0] for x in offers])), np.sum(
        served, axis=0
    )


def errors() -> Table:
    rows = []
    for name, keywords in SETTINGS.items():
        (exact, served), (single, served_single) = (
            played(p, DROPS, SLOTS, **keywords) for p in ("double", "single")
        )
        error = np.abs(single - exact)
        figures = np.median(error), error.max(), abs(served_single.sum() / served.sum() - 1)
        rows.append([name, f"{np.median(exact):.0f} dB", *(f"{each:.0e}" for each in figures)])
    return [
        ["", "median SINR", "median error, dB", "largest error, dB", "relative error of the sum rate"],
        *rows,
    ]
