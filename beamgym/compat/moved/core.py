"""Old paths in the simulator and the solvers."""

MOVED: dict[str, tuple[str, ...]] = {
    "baselines.lanes": ("beamgym.radio.rzf_samples",),
    "baselines.standard.ageing": ("beamgym.radio.ageing",),
    "beamgym.aliases": ("beamgym.compat.aliases",),
    "beamgym.arrays": ("beamgym.radio.arrays",),
    "beamgym.channels.factory": ("beamgym.engine.config",),
    "beamgym.codebooks": ("beamgym.radio.codebooks",),
    "beamgym.config": ("beamgym.engine.config",),
    "beamgym.demonstrations": ("beamgym.datasets.demonstrations",),
    "beamgym.dynamics": ("beamgym.engine.fused",),
    "beamgym.engine.fused_rewards": ("beamgym.mac.rewards", "beamgym.engine.fused"),
    "beamgym.fading": ("beamgym.radio.fading", "beamgym.engine.fused"),
    "beamgym.matching": ("beamgym.mac.matching",),
    "beamgym.observation": ("beamgym.engine.observation",),
    "beamgym.precoding": ("beamgym.radio.rzf",),
    "beamgym.queues": ("beamgym.mac.queues", "beamgym.mac.traffic", "beamgym.engine.fused"),
    "beamgym.radio.nr": ("beamgym.radio.olla", "beamgym.radio.link", "beamgym.radio.mcs"),
    "beamgym.render.picture": ("beamgym.render.canvas",),
    "beamgym.rewards": ("beamgym.mac.rewards",),
    "beamgym.schedule": ("beamgym.mac.schedule",),
    "beamgym.simulator": ("beamgym.engine.simulator",),
    "beamgym.state": ("beamgym.engine.fused",),
}

RENAMED: dict[str, dict[str, str]] = {}
