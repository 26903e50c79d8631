"""Upgrades of the agent files and training runs that earlier releases wrote."""

import os
import warnings
from typing import Any


def warn_of_assumed_level(path: str | os.PathLike[str], header: dict[str, Any], observed: str) -> None:
    """Warn if an old file may hide entries from a Stable-Baselines3 policy, in an env of the level ``observed``.

    Before format 3, ``save_agent`` wrote ``"feedback"`` unless it was given a level. Only a run always gave one.
    """
    from_run = isinstance(header.get("notes"), dict) and "validation" in header["notes"]
    if header["version"] < 3 and header.get("knows") == "feedback" != observed and not from_run:
        warnings.warn(
            f'{path} says knows="feedback", so the agent is not shown this env\'s {observed} channels. Earlier '
            "releases wrote that level by default. If it was trained on an env like this one, correct the file "
            f"with agents.loading.save_agent({os.fspath(path)!r}, 'corrected.safetensors'). If it was not, add "
            'knows="feedback" to that call.',
            stacklevel=2,
        )
