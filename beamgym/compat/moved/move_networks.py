"""Old paths in the move networks."""

_TRAINING = ("blocks", "cell", "episodes", "model", "narrow", "trials", "variations")

MOVED: dict[str, tuple[str, ...]] = {
    **{f"agents.moves.{kind}.agent": ("agents.moves.agent",) for kind in ("narrow", "cell")},
    **{f"agents.moves.{kind}.board": (f"agents.moves.{kind}.candidates",) for kind in ("narrow", "cell")},
    **{f"agents.training.moves.{name}": (f"agents.moves.training.{name}",) for name in _TRAINING},
    "agents.moves.coupling": ("agents.moves.sinr_model",),
    "agents.moves.limits": ("agents.moves.inputs",),
    "agents.training.moves": ("agents.moves.training",),
    "agents.training.moves.stages": ("agents.moves.training.trainer",),
}

_AGENT = "agents.moves.agent:MoveAgent"
RENAMED: dict[str, dict[str, str]] = {
    "agents.moves": {
        "MoveAgent": _AGENT,
        "move_agent": _AGENT,
        "MoveWeights": "agents.moves.weights:MoveWeights",
    },
    "agents.moves.cell.agent": {"CellAgent": _AGENT},
    "agents.moves.narrow.agent": {"NarrowAgent": _AGENT},
}
