"""Old paths in the move networks."""

MOVED: dict[str, tuple[str, ...]] = {}

RENAMED: dict[str, dict[str, str]] = {}
