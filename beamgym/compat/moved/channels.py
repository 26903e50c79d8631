"""Old paths in the channel sources and file readers."""

MOVED: dict[str, tuple[str, ...]] = {}

RENAMED: dict[str, dict[str, str]] = {}
