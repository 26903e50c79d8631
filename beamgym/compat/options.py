"""Options of ``compare`` that came after a release, in which a user's env could have keywords of those names."""

import warnings
from collections.abc import Mapping
from contextlib import closing
from typing import Any

from beamgym.registration import ALL_IDS, make_env

_NEWER_OPTIONS = {"num_envs", "neighbours", "scored_cell"}


def options_taken_by_env(env_id: Any, keywords: Mapping[str, Any], options: set[str]) -> set[str]:
    """Those of the ``options`` among the ``keywords`` that still go to the env, since it is a user's and takes them."""
    given = _NEWER_OPTIONS & keywords.keys()
    if not given or str(env_id).removeprefix("beamgym:") in ALL_IDS:
        return set()
    own = {name: value for name, value in keywords.items() if name in given or name not in options}
    try:
        with warnings.catch_warnings(action="ignore"), closing(make_env(env_id, **own)) as env:
            is_network = hasattr(env.unwrapped, "single_action_space")  # No release had networks.
    except Exception:
        return set()
    return set() if is_network else given
