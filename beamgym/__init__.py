"""Joint user scheduling and beam selection for massive MIMO, as Gymnasium environments."""

from importlib import import_module
from typing import Any

from beamgym.compat.aliases import install_aliases
from beamgym.registration import register_environments

__version__ = "0.2.0"

# Public names load on first use, so that importing the package costs no more than registering it.
_HOMES = {
    "BeamSchedEnv": "beamgym.env",
    "BeamSchedNetworkEnv": "beamgym.network",
    "BeamSchedVectorEnv": "beamgym.vector",
    "Config": "beamgym.engine.config",
    "InputError": "beamgym.errors",
    "NetworkDrop": "beamgym.channels.network",
    "LayerPolicy": "beamgym.partial",
    "PartialSchedule": "beamgym.partial",
    "PoweredSchedule": "beamgym.mac.schedule",
    "Schedule": "beamgym.mac.schedule",
    "View": "beamgym.policies.view",
    "compare": "beamgym.evaluation",
    "evaluate": "beamgym.evaluation",
    "load_channels": "beamgym.channels.files",
    "make_policy": "beamgym.policies.registry",
    "parallel_env": "beamgym.parallel",
    "path_table": "beamgym.channels.paths",
    "policy_names": "beamgym.policies.registry",
    "register_policy": "beamgym.policies.registry",
    "rzf_rates": "beamgym.radio.rzf",
}
__all__ = list(_HOMES)
_MODULES = ("datasets", "differentiable", "evaluation", "reports", "sb3", "seeds", "wrappers")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'beamgym' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])


install_aliases()
register_environments()
