"""The environment ids, and what each one sets. ``engine/presets.py`` says when a preset gives way."""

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

ENVIRONMENTS: dict[str, dict[str, Any]] = {
    "BeamSched-v0": {},
    "BeamSched-Small-v0": {"antennas": 8, "users": 8, "streams": 4, "coherence_steps": 1},
    "BeamSched-Large-v0": {"antennas": 256, "users": 100, "streams": 40},
    "BeamSched-Traffic-v0": {"traffic": "bernoulli", "intensity": 0.5, "pathloss": False},
    "BeamSched-Munich-v0": {"channels": "munich"},
    "BeamSched-NR-v0": _NR_CELL,
    "BeamSched-NR-FTP-v0": {**_NR_CELL, "traffic": "ftp3", "files_per_s": 1.0},
    "BeamSched-NR-XR-v0": {**_NR_CELL, "traffic": "xr", "users": 4, "streams": 4, "weighting": "exp-pf"},
}
"""The ids that need no further keyword."""

# An empty name for the channels is refused, with the fix.
ALL_IDS = {**ENVIRONMENTS, "BeamSched-Channels-v0": {"channels": "", "weighting": "pf"}}
LONGER_EPISODES = {"BeamSched-NR-v0": 1000, "BeamSched-NR-FTP-v0": 4000, "BeamSched-NR-XR-v0": 4000}


def register_environments() -> None:
    """Give Gymnasium a single and a vector entry point under each id."""
    for env_id, keywords in ALL_IDS.items():
        if env_id not in gym.registry:
            gym.register(
                env_id,
                entry_point="beamgym.env:BeamSchedEnv",
                vector_entry_point="beamgym.vector:BeamSchedVectorEnv",
                max_episode_steps=LONGER_EPISODES.get(env_id, EPISODE_STEPS),
                kwargs=Presets.of(env_id, keywords),
            )


def make_env(env_id: str, **keywords: Any) -> gym.Env:
    """``gym.make``, with a bad id or time limit reported as an ``InputError``."""
    if keywords.get("max_episode_steps") is not None:
        whole_number("max_episode_steps", keywords["max_episode_steps"])
    return gym.make(_known_id(env_id), disable_env_checker=True, **keywords)


def make_vector_env(env_id: str, num_envs: int, **keywords: Any) -> gym.vector.VectorEnv:
    """``gym.make_vec`` on the native vector env, with a bad id reported as an ``InputError``."""
    return gym.make_vec(_known_id(env_id), num_envs, vectorization_mode="vector_entry_point", **keywords)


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
