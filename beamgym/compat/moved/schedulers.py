"""Old paths of what the schedulers now share with ``PartialSchedule``."""

MOVED: dict[str, tuple[str, ...]] = {"baselines.standard.beams": ("beamgym.mac.beams",)}

RENAMED: dict[str, dict[str, str]] = {}
