"""Old paths in the agents and their training."""

MOVED: dict[str, tuple[str, ...]] = {}

RENAMED: dict[str, dict[str, str]] = {}
