"""The environment ids, and what each one sets. ``engine/presets.py`` says when a preset gives way."""

import warnings
from contextlib import closing
from importlib import import_module
from typing import Any

import gymnasium as gym

from beamgym.errors import InputError, unknown_name, whole_number
from beamgym.presets import Presets

EPISODE_STEPS = 200

# The link budget and the array are those that the table was made for: see ``channels/umi.py``.
_NR_CELL = {
    **{"channels": "umi", "coverage_db": None, "tx_power_dbm": 47.0, "noise_dbm": -89.18},
    **{"antennas": (4, 16), "users": 40, "streams": 12, "beams": 16, "subbands": 7},
    **{"carrier_ghz": 3.5, "slot_ms": 0.5, "fading": "doppler", "los": "steady"},
    "speed_mps": (3 / 3.6,) * 4 + (30 / 3.6,),
    **{"csi_period": 20, "csi_delay": 2, "csi_error_db": -15.0, "csi": "reported"},
    **{"link": "nr", "action": "flexible", "weighting": "pf"},
}

# ITU-R M.2412's dense urban, configuration A. docs/phones.md gives the source of each value.
_DENSE_URBAN = {
    **{"channels": "38901-uma", "site_distance_m": 200.0, "site_height_m": 25.0, "carrier_ghz": 4.0},
    **{"indoor_share": 0.8, "high_loss_share": 0.2, "car_share": 1.0, "speed_mps": "place"},
    **{"tx_power_dbm": 47.0, "noise_figure_db": 7.0, "subbands": 7, "slot_ms": 0.5},
    **{"antennas": (4, 8), "polarisations": 2, "elements_per_port": 2, "tilt_deg": 102.0},
    **{"users": 20, "user_antennas": 4, "user_polarisations": 2, "user_layers": 2, "receiver": "irc"},
    **{"streams": 12, "beams": 16, "precoder": "robust-rzf", "action": "flexible"},
    **{"fading": "doppler", "los": "steady", "frame": "DDDSU", "overhead": 0.38},
    **{"csi_period": 20, "csi_delay": 2, "csi_error_db": -15.0, "csi": "reported"},
    **{"link": "nr", "weighting": "pf", "pf_beta": 0.995, "full_observation": True, "precision": "single"},
}

ENVIRONMENTS: dict[str, dict[str, Any]] = {
    "BeamSched-v0": {},
    "BeamSched-Small-v0": {"antennas": 8, "users": 8, "streams": 4, "coherence_steps": 1},
    "BeamSched-Large-v0": {"antennas": 256, "users": 100, "streams": 40},
    "BeamSched-Traffic-v0": {"traffic": "bernoulli", "intensity": 0.5, "pathloss": False},
    "BeamSched-Munich-v0": {"channels": "munich"},
    "BeamSched-NR-v0": _NR_CELL,
    "BeamSched-NR-FTP-v0": {**_NR_CELL, "traffic": "ftp3", "files_per_s": 1.0},
    "BeamSched-NR-XR-v0": {**_NR_CELL, "traffic": "xr", "users": 4, "streams": 4, "weighting": "exp-pf"},
    "BeamSched-NR-v1": _DENSE_URBAN,
    "BeamSched-NR-FTP-v1": {
        **_DENSE_URBAN,
        **{"traffic": "ftp3", "files_per_s": 1.0, "load": 0.5, "weighting": "shortest-first"},
    },
    "BeamSched-NR-XR-v1": {
        **_DENSE_URBAN,
        **{
            "traffic": "xr",
            "users": 10,
            "load": 0.75,
            "bandwidth_mhz": 98.28,
            "tx_power_dbm": 51.0,
            "weighting": "deadline",
        },
    },
}
"""The ids that need no further keyword."""

NETWORKS: dict[str, dict[str, Any]] = {
    "BeamSched-Network-v0": {**_DENSE_URBAN, "sites": 7, "users": 10},
    "BeamSched-Network-FTP-v0": {
        **ENVIRONMENTS["BeamSched-NR-FTP-v1"],
        "sites": 7,
        "users": 10,
        "files_per_s": 2.5,
    },
    "BeamSched-Network-XR-v0": {**ENVIRONMENTS["BeamSched-NR-XR-v1"], "sites": 7, "users": 14},
}
"""The ids of networks of such cells."""

# An empty name for the channels is refused, with the fix.
ALL_IDS = {**ENVIRONMENTS, **NETWORKS, "BeamSched-Channels-v0": {"channels": "", "weighting": "pf"}}
LONGER_EPISODES = {
    f"BeamSched-{kind}{traffic}-v{version}": steps
    for traffic, steps in (("", 1000), ("-FTP", 4000), ("-XR", 4000))
    for kind, version in (("NR", 0), ("NR", 1), ("Network", 0))
}


def register_environments() -> None:
    """Give Gymnasium a single and a vector entry point under each id."""
    _hide_out_of_date_warning()
    for env_id, keywords in ALL_IDS.items():
        if env_id not in gym.registry:
            single = "network:BeamSchedNetworkEnv" if env_id in NETWORKS else "env:BeamSchedEnv"
            gym.register(
                env_id,
                entry_point=f"beamgym.{single}",
                vector_entry_point="beamgym.vector:BeamSchedVectorEnv",
                max_episode_steps=LONGER_EPISODES.get(env_id, EPISODE_STEPS),
                kwargs=Presets.of(env_id, keywords),
            )


def _hide_out_of_date_warning() -> None:
    """Gymnasium calls an id out of date once it has a later version. The NR ids' versions are different cells."""
    warnings.filterwarnings(
        "ignore", r".*The environment BeamSched-NR\S*-v0 is out of date", DeprecationWarning
    )


def make_env(env_id: str, **keywords: Any) -> gym.Env:
    """``gym.make``, with a bad id or time limit reported as an ``InputError``."""
    if keywords.get("max_episode_steps") is not None:
        whole_number("max_episode_steps", keywords["max_episode_steps"])
    _hide_out_of_date_warning()
    return gym.make(_known_id(env_id), disable_env_checker=True, **keywords)


def make_vector_env(env_id: str, num_envs: int, **keywords: Any) -> gym.vector.VectorEnv:
    """``gym.make_vec`` on the native vector env, with a bad id reported as an ``InputError``."""
    _hide_out_of_date_warning()
    return gym.make_vec(_known_id(env_id), num_envs, vectorization_mode="vector_entry_point", **keywords)


def cells_of(env_id: str, **keywords: Any) -> int:
    """How many cells an env has under these ``keywords``. It is 1 unless the env is a network."""
    with warnings.catch_warnings(action="ignore"), closing(make_env(env_id, **keywords)) as env:
        return getattr(getattr(env.unwrapped, "config", None), "cells", 1)


def users_envs() -> list[gym.envs.registration.EnvSpec]:
    """The registered envs that are neither beamgym's nor Gymnasium's."""
    return [
        spec
        for spec in gym.registry.values()
        if spec.id not in ALL_IDS
        and spec.entry_point is not None
        and not str(getattr(spec.entry_point, "__module__", spec.entry_point)).startswith("gymnasium.")
    ]


def _known_id(env_id: str) -> str:
    """The registered id. That of ``module:id`` is looked up once the module has been imported."""
    module, _, name = str(env_id).rpartition(":")
    if module:
        if not all(part.isidentifier() for part in module.split(".")):
            raise InputError(f'{env_id!r} is not of the form "module:id". Name the module as import does.')
        try:
            import_module(module)
        except ModuleNotFoundError as error:
            raise InputError(
                f"Cannot import {module!r}: {error}. Install it or put it on PYTHONPATH."
            ) from error
    if name not in gym.registry:
        raise unknown_name("environment", name, {*ALL_IDS, *(spec.id for spec in users_envs())})
    return name
