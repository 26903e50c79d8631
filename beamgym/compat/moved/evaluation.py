"""Old paths in evaluation, jobs and data sets."""

MOVED: dict[str, tuple[str, ...]] = {}

RENAMED: dict[str, dict[str, str]] = {}
