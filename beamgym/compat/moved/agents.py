"""Old paths in the agents and their training."""

_PAIRS, _SB3 = "agents.pairs", "agents.sb3"

MOVED: dict[str, tuple[str, ...]] = {
    **{f"agents.{name}": (f"{_PAIRS}.{name}",) for name in ("decoding", "network", "scene")},
    **{f"agents.{name}": (f"{_SB3}.{name}",) for name in ("shared", "shared_agent", "stock")},
    **{
        f"agents.training.{name}": (f"{_PAIRS}.{name}",)
        for name in ("counterfactual", "imitation", "marginals")
    },
    "agents.agent": (f"{_PAIRS}.agent", f"{_PAIRS}.scene"),
    "agents.board": (f"{_PAIRS}.candidates",),
    "agents.loading": (f"{_PAIRS}.family",),
    "agents.sb3_models": (f"{_SB3}.models",),
    "agents.sb3_policy": (f"{_PAIRS}.ppo",),
    "agents.training.reinforcement": (f"{_SB3}.trainers", f"{_PAIRS}.ppo"),
    "agents.training.scenarios": ("agents.scenarios", f"{_PAIRS}.family"),
    "agents.training.supervised": ("agents.training.trainer", f"{_PAIRS}.trainer"),
    "agents.training.support": ("agents.family",),
}

RENAMED: dict[str, dict[str, str]] = {}
