"""Old paths in the channel sources and file readers."""

_FILES = "beamgym.channels.files"

MOVED: dict[str, tuple[str, ...]] = {
    f"{_FILES}.cells": (f"{_FILES}.raw_table",),
    f"{_FILES}.containers": (f"{_FILES}.formats",),
    f"{_FILES}.examples": (f"{_FILES}.axes",),
    f"{_FILES}.fields": (f"{_FILES}.path_fields",),
    f"{_FILES}.spare": (f"{_FILES}.unused_columns",),
    f"{_FILES}.stored": (f"{_FILES}.lazy_array", f"{_FILES}.source"),
    f"{_FILES}.timing": (f"{_FILES}.optional_columns",),
}

RENAMED: dict[str, dict[str, str]] = {
    f"{_FILES}.cells": {"Cells": f"{_FILES}.raw_table:RawTable"},
    f"{_FILES}.stored": {"Stored": f"{_FILES}.lazy_array:LazyArray"},
}
