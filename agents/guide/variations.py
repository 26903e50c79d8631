"""The varied envs on which the guide network learns.

None has Munich's paths, the TR 38.901 UMi channels or only fast users, so that those can test how it generalises.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from beamgym.registration import make_vector_env
from beamgym.vector import BeamSchedVectorEnv

if TYPE_CHECKING:
    from agents.training.settings import Settings

GROUP = 8  # the drops that share an env's keywords
SLOTS = 250
FILE_SLOTS = 350  # Queues of files take longer to fill.
# Each id with the chance that a group is drawn from it. A network has 21 drops, so it is drawn less often.
IDS = {
    **{"BeamSched-NR-v1": 0.24, "BeamSched-NR-FTP-v1": 0.14, "BeamSched-NR-XR-v1": 0.14},
    **{"BeamSched-NR-v0": 0.14, "BeamSched-NR-FTP-v0": 0.09, "BeamSched-NR-XR-v0": 0.07},
    **{"BeamSched-Network-v0": 0.11, "BeamSched-Network-FTP-v0": 0.04, "BeamSched-Network-XR-v0": 0.03},
}


def variations(settings: "Settings", rng: np.random.Generator) -> list[BeamSchedVectorEnv]:
    """The envs of one round, with about ``settings.envs`` drops. The first is the run's own, with a short episode."""
    slots = min(settings.keywords.get("max_episode_steps", SLOTS), SLOTS)
    envs: list[Any] = [settings.vector_env(min(settings.envs, GROUP), max_episode_steps=slots)]
    while sum(env.num_envs for env in envs) < settings.envs:
        env_id = str(rng.choice(list(IDS), p=list(IDS.values())))
        count = 21 if "Network" in env_id else GROUP
        length = slots * FILE_SLOTS // SLOTS if "FTP" in env_id else slots
        envs.append(make_vector_env(env_id, count, max_episode_steps=length, **_keywords(env_id, rng)))
    return envs


def _keywords(env_id: str, rng: np.random.Generator) -> dict[str, Any]:
    keywords: dict[str, Any] = {}
    if "FTP" in env_id:  # Smaller files that come more often reach the id's load in a short episode.
        size, load = rng.uniform(0.15, 0.4), rng.uniform(0.9, 1.4) * (2.5 if "Network" in env_id else 1.0)
        keywords |= {"file_mb": size, "files_per_s": 0.5 * load / size}
    if env_id == "BeamSched-NR-XR-v1":
        keywords["users"] = int(rng.integers(8, 17))
    if env_id == "BeamSched-NR-v1":
        antennas = int(rng.choice([1, 1, 2, 4]))
        keywords |= {"users": int(rng.integers(8, 31)), "user_antennas": antennas}
        keywords |= {"user_layers": min(antennas, 2), "user_polarisations": min(antennas, 2)}
        keywords["receiver"] = "irc" if antennas > 1 else "separate"
    if (
        "Network" not in env_id and rng.random() < 0.3
    ):  # Some users are faster, and at least one in five is slow.
        keywords["speed_mps"] = (0.8, *np.exp(rng.uniform(np.log(0.4), np.log(15), 4)).tolist())
    return keywords
