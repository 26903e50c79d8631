"""Upgrades of the agent files and training runs that earlier releases wrote."""

import os
import warnings
from typing import Any

_SB3_ALGORITHMS = ("shared-ppo", "sb3-")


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


# Format 3 renamed the move networks' features. A name is first looked up whole, and otherwise word by word.
_RENAMED_FEATURES = {
    "narrow": {"total_worth": "mean_priced_rate", "expected_rate": "expected_log_sinr"},
    "cell": {"room": "need"} | {name: f"{name}_by_price" for name in ("shared", "single", "usual")},
}
_RENAMED_WORDS = {
    "alone": "single_user_rate",
    "worth": "priced_rate",
    "room": "backlog_ratio",
    "surprise": "residual",
    "spread": "uncertainty",
    "level": "precoder_gain",
    "rise": "precoder_loss",
    "hoped": "attainable",
    "promised": "predicted",
    "believed": "expected",
    "exposure": "interference",
    "shortfall": "sinr_gap",
    "kept": "aligned",
}


def upgraded_feature(kind: str, version: int, name: str) -> str:
    """Today's name for an input or output of a move network of this ``kind``, in a file of format ``version``."""
    if version >= 3:
        return name
    return _RENAMED_FEATURES[kind].get(name) or "_".join(_RENAMED_WORDS.get(x, x) for x in name.split("_"))


def upgraded_settings(settings: dict[str, Any], version: int) -> dict[str, Any]:
    """Settings of format 1 name no network, because there was only the pair network."""
    is_stock = settings["algo"].startswith(_SB3_ALGORITHMS)
    return settings if version > 1 or is_stock else settings | {"network": "pairs"}


def upgraded_checkpoint(checkpoint: dict[str, Any], version: int) -> dict[str, Any]:
    """In format 1 the pair network's optimiser had no name, and DAgger stored Ns beside each table of examples."""
    if version == 1 and "optimizer" in (state := checkpoint["state"]):
        state["optimizers"] = {"network": state.pop("optimizer")}
        state["memory"] = [
            table | {"streams": table["picks"].new_full(table["picks"].shape[:1], streams)}
            for streams, table in state.get("memory", [])
        ]
    return checkpoint


class ReleasedSettings:
    """The properties by which ``Settings`` told the kinds of agent apart before there were families."""

    algo: str
    network: str | None

    @property
    def trains_own_network(self) -> bool:
        """Whether the agent is not a policy of Stable-Baselines3."""
        return not self.algo.startswith(_SB3_ALGORITHMS)

    @property
    def trains_pair_network(self) -> bool:
        """Whether the agent is a ``PairNetwork``."""
        return self.trains_own_network and self.network in (None, "pairs")

    @property
    def uses_ppo(self) -> bool:
        """Whether a stage is PPO on the pair network."""
        return self.algo in ("ppo", "imitation-ppo")
