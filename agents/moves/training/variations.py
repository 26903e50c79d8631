"""The varied envs on which a move network learns. None of them is made of Munich's paths, or of a user's file."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.scenarios import SIZES, SMALL, SNRS_DB, StreetChannel
from beamgym.channels.model import Drop
from beamgym.config import LIGHT_SPEED
from beamgym.engine.config import configure
from beamgym.registration import ENVIRONMENTS
from beamgym.seeds import TRAINING_SEED
from beamgym.vector import BeamSchedVectorEnv

GROUP = 8  # the drops that share an env's keywords
NARROW_SLOTS, CELL_SLOTS = 100, 400


def _one_of(rng: np.random.Generator, *values: Any) -> Any:
    return values[rng.integers(len(values))]


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


@dataclass(frozen=True)
class MixedChannel:
    """Each drop has its own kind of scattering, its own SNR, and its own share of steady lines of sight."""

    antennas: int | tuple[int, int]
    users: int
    pathloss: bool = True
    rank: int = 25
    reference_gain: float = 1.0

    def draw(self, rng: np.random.Generator) -> Drop:
        factors = self._paths(rng)[..., : self.rank - 1] * 10 ** (rng.uniform(-3, 3) / 20)
        if not self.pathloss:
            factors *= np.sqrt(factors.shape[1] / (np.abs(factors) ** 2).sum(axis=(1, 2), keepdims=True))
        # The first path is steady for no user, for all or for some, and wholly or in part.
        law = rng.random()
        steady = np.full(self.users, float(law > 0.55))
        if law > 0.8:
            steady = rng.uniform(rng.random(), 1, self.users) * (
                rng.random(self.users) < rng.uniform(0.3, 1.3)
            )
        first = factors[..., :1] * np.sqrt(np.column_stack([steady, 1 - steady]))[:, None]
        factors = np.concatenate([first, factors[..., 1:]], axis=2)
        los = np.tile(np.arange(factors.shape[2]) == 0, (self.users, 1))
        return Drop(factors, delays=rng.exponential(_log_uniform(rng, 2e-8, 4e-7), los.shape) * ~los, los=los)

    def _paths(self, rng: np.random.Generator) -> np.ndarray:
        kind = rng.random()
        keywords: dict[str, Any] = {"antennas": self.antennas, "users": self.users, "streams": 1}
        if kind < 0.18 and isinstance(self.antennas, int):
            return StreetChannel(self.antennas, self.users, int(rng.integers(2, 11))).draw(rng).factors
        if kind < 0.53:
            model: Any = configure(channels="umi", coverage_db=_one_of(rng, 20.0, None), **keywords)[1]
            factors = model.for_seed(TRAINING_SEED).draw(rng).factors
            return factors * 10 ** (rng.normal(0, rng.uniform(0, 6), (self.users, 1, 1)) / 20)
        keywords["paths"] = _one_of(rng, 1, 2, 3, 3, 3, 3, 6)
        if kind < 0.78:
            keywords |= {"scenario": "clustered", "paths": round(_log_uniform(rng, 2, 24))}
            keywords |= {"clusters": int(rng.integers(2, 13)), "angular_spread_deg": _log_uniform(rng, 1, 25)}
        return configure(**keywords)[1].draw(rng).factors


def variations(kind: str, drops: int, rng: np.random.Generator) -> list[BeamSchedVectorEnv]:
    """Envs for one ``kind`` of agent, with about so many ``drops``. The NR cell's kinds of traffic take turns."""
    counts = [min(GROUP, left) for left in range(drops, 0, -GROUP)]
    if kind == "narrow":
        return [_narrow(rng, count) for count in counts]
    names = itertools.cycle(("NR", "NR-XR", "NR-FTP", "NR"))
    return [_cell(rng, count, next(names)) for count in counts]


def _narrow(rng: np.random.Generator, count: int) -> BeamSchedVectorEnv:
    """``count`` drops of a random size, SNR, fading law, action, weighting and traffic."""
    antennas, users, streams = _one_of(rng, *SIZES, *[(64, 40, 20)] * 3)
    keywords: dict[str, Any] = {"antennas": antennas, "users": users, "streams": streams}
    keywords["max_episode_steps"] = NARROW_SLOTS
    keywords["coherence_steps"] = _one_of(rng, 1, 5, 10, 10, 10, 10, 10, 20)
    size = rng.random()
    if size < 0.1:
        keywords |= SMALL
    elif size < 0.13:
        keywords |= {"antennas": 256, "users": 100, "streams": 40, "max_episode_steps": 30}
    elif size < 0.2:
        keywords["antennas"] = (4, antennas // 4)
    keywords["beams"] = keywords["streams"] + int(rng.integers(1, 5)) * (rng.random() < 0.12)
    keywords |= {"snr_db": int(_one_of(rng, *SNRS_DB, 30, 30, 30)), "los": "steady"}
    if rng.random() < 0.3:
        del keywords["coherence_steps"]
        turns = [_log_uniform(rng, 0.008, 0.16) for _ in range(_one_of(rng, 1, 1, 3))]  # f_d T
        speeds = tuple(each * LIGHT_SPEED / 28e6 for each in turns)
        keywords |= {"fading": "doppler", "carrier_ghz": 28.0, "speed_mps": speeds}
    keywords["action"] = _one_of(rng, *["scores"] * 5, "flexible", "powers", "powers")
    if keywords["action"] != "powers" and rng.random() < 0.1:
        keywords["power"] = "per_user"
    keywords["weighting"], load = _one_of(rng, "queues", "queues", "pf"), rng.random()
    if load < 0.15:
        keywords |= {"traffic": "bernoulli", "intensity": rng.uniform(0.2, 0.7), "weighting": "queues"}
    elif load < 0.19:
        keywords |= {"utility": "sum", "weighting": "queues"}
    channels = MixedChannel(
        keywords["antennas"], keywords["users"], rng.random() < (0.3 if load < 0.15 else 0.9)
    )
    return BeamSchedVectorEnv(count, channels=channels, **keywords)


def _cell(rng: np.random.Generator, count: int, name: str) -> BeamSchedVectorEnv:
    """``count`` drops of an NR env with a random load, speeds and sounding. Video, with few users, gets more."""
    keywords = {**ENVIRONMENTS[f"BeamSched-{name}-v0"], "max_episode_steps": CELL_SLOTS}
    keywords["tx_power_dbm"] += rng.uniform(-3, 3)
    if name == "NR-FTP":
        size = rng.uniform(0.05, 0.3)
        keywords |= {"file_mb": size, "files_per_s": rng.uniform(0.4, 1.0) / size}
    elif name == "NR-XR":
        users, count = _one_of(rng, 3, 4, 4, 4, 6, 8), 4 * count
        keywords |= {"users": users, "streams": min(users, 6), "video_mbps": rng.uniform(90, 140) / users}
    if rng.random() < 0.4:
        keywords["speed_mps"] = tuple(_log_uniform(rng, 0.3, 20) for _ in range(_one_of(rng, 1, 2, 5)))
    if rng.random() < 0.25:
        keywords |= {"csi_period": _one_of(rng, 5, 10, 40), "csi_error_db": _one_of(rng, -10.0, -15.0, -25.0)}
        keywords |= {"subbands": _one_of(rng, 1, 4, 7, 13), "beams": _one_of(rng, 12, 16, 24)}
        keywords["action"] = _one_of(rng, "flexible", "flexible", "powers", "scores")
    if name == "NR" and rng.random() < 0.25:
        keywords["users"] = _one_of(rng, 12, 20, 60)
    if rng.random() < (0.1 if name == "NR-XR" else 0.3):
        for key in ("coverage_db", "tx_power_dbm", "noise_dbm"):
            del keywords[key]
        keywords |= {"antennas": _one_of(rng, 32, 64, (4, 16)), "snr_db": rng.uniform(14, 36)}
        keywords["channels"] = MixedChannel(keywords["antennas"], keywords["users"])
    return BeamSchedVectorEnv(count, **keywords)
