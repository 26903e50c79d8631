"""The keywords of ``gym.make``, gathered from the system, the channels and every stage into one frozen object."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

from beamgym.channels.factory import build_channels
from beamgym.channels.model import ChannelModel
from beamgym.channels.settings import SCENARIOS, ChannelSettings
from beamgym.config import UTILITIES, Setting, choice, setting, settings_of
from beamgym.engine.presets import fitted_presets
from beamgym.engine.stages import STAGES, StageKinds, checked_stage, every_stage, kinds_of, stage_names
from beamgym.errors import unknown_keyword
from beamgym.presets import checked_preset
from beamgym.radio.precoding import POWER_RULES

RENDER_MODES = ("human", "rgb_array", "ansi")
CSI = ("statistical", "covariance", "reported", "instantaneous")
CHOICES = {
    **{keyword: stage_names(keyword) for keyword in STAGES},
    "utility": UTILITIES,
    "power": POWER_RULES,
    "csi": CSI,
    "scenario": SCENARIOS,
}
# The keywords of the first release, which may be given by position. Do not add to this list.
FIRST_KEYWORDS = (  # noqa: SIM905
    "antennas users streams beams user_antennas codebook snr_db tx_power_dbm noise_dbm power channels scenario "
    "paths pathloss carrier_ghz clusters cluster_radius_m angular_spread_deg coherence_steps speed_mps slot_ms "
    "utility pf_offset traffic intensity queue_units lyapunov_v max_admission reward csi render_mode coverage_db "
    "bearing_deg front_to_back_db kept_energy replay estimation_share axes variable base_station columns "
    "angle_unit power_unit elevation_from array_position file_power_dbm"
).split()
# The keywords that the second release added, which keep their positions after those.
_SECOND_KEYWORDS = (  # noqa: SIM905
    "action fading precoder link weighting subbands bandwidth_mhz los delay_spread_ns ack_delay pf_beta "
    "queue_limit file_mb files_per_s video_mbps delay_budget_ms csi_period csi_delay csi_error_db pilot_cost"
).split()

KEYWORDS: dict[str, Setting] = {}
"""Every keyword, by name."""


def _gathered(cls: Any) -> Any:
    """Make a frozen dataclass with a field for each keyword of ``cls`` and of the stages."""
    found = {keyword: setting(stage_names(keyword)[0], checked_stage) for keyword in STAGES}
    for owner in (cls, *every_stage()):
        found |= settings_of(owner)
    KEYWORDS.update({name: found[name] for name in (*FIRST_KEYWORDS, *_SECOND_KEYWORDS, *found)})
    cls.__annotations__ = dict.fromkeys(KEYWORDS, Any)
    for name, declared in KEYWORDS.items():
        setattr(cls, name, declared.default)
    dataclasses.dataclass(frozen=True)(cls)
    return cls


@_gathered
class Config(ChannelSettings):
    """One downlink: every keyword of ``gym.make`` is an attribute. ``docs/environment.md`` describes them.

    ``stages`` has the class of each stage, which says what it is: ``config.stages.traffic.real``.
    """

    # These are slots so that ``vars(config)`` holds only keywords, and can be passed to ``gym.make`` again.
    __slots__ = ("_assumptions", "_presets", "_stages")
    _stages: StageKinds

    csi: str = setting("statistical", choice(CSI))
    render_mode: str | None = setting(None, choice(RENDER_MODES))
    preset: Any = setting(None, checked_preset)  # None in an env's config, whose values are all settled

    if TYPE_CHECKING:
        __dataclass_fields__: ClassVar[dict[str, Any]]

        def __init__(self, *values: Any, **keywords: Any) -> None: ...

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "Config":
        """Build a config from ``keywords``, suggesting the nearest name for one that is not a field."""
        for name in keywords:
            if name not in KEYWORDS:
                raise unknown_keyword(name, [*KEYWORDS, "max_episode_steps"])
        return cls(**keywords)

    @property
    def stages(self) -> StageKinds:
        """The class of each stage."""
        try:
            return self._stages
        except AttributeError:
            self._set("_stages", kinds_of(self))
            return self._stages

    @property
    def assumptions(self) -> tuple[str, ...]:
        """A sentence for each preset of the id that was changed or left out, and each guess about the channels."""
        return getattr(self, "_assumptions", ())

    @property
    def presets(self) -> tuple[str, ...]:
        """The keywords that the env's id set, and the user left alone."""
        return getattr(self, "_presets", ())

    @property
    def moving(self) -> bool:
        """Whether the users change their places, and with them their statistical CSI."""
        return bool(self.top_speed) and self.stages.fading.in_blocks

    @property
    def follows_packets(self) -> bool:
        """Whether the queues keep single packets with their ages, up to a limit. If not, they only count bits."""
        stages = self.stages
        return stages.traffic.real and (stages.traffic.has_packets or stages.weighting.needs_ages)

    @property
    def has_band(self) -> bool:
        """Whether ``bandwidth_mhz`` enters the model, so that a rate has a meaning in Mbit/s."""
        return self.subbands > 1 or any("bandwidth_mhz" in stage.uses for stage in self.stages)

    def idle_keywords(self) -> Iterator[str]:
        """A sentence for each keyword that differs from its default but has no effect."""
        for name, purpose in self._idle():
            yield f"{name}={getattr(self, name)!r} has no effect here: it is for {purpose}."

    def _idle(self) -> Iterator[tuple[str, str]]:
        stages = self.stages
        used = {name for stage in stages for name in stage.uses}
        present = {name for owner in (ChannelSettings, *stages) for name in settings_of(owner)}
        for name, declared in KEYWORDS.items():
            owners = [] if name in present else _owners(name)
            if name in used or not (owners or declared.applies) or getattr(self, name) == declared.default:
                continue
            if owners or (declared.applies and not declared.applies(self)):
                yield name, declared.purpose or " and ".join(owners)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_assumptions": self.assumptions, "_presets": self.presets}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            self._set(name, value)

    def __post_init__(self) -> None:
        for name, declared in KEYWORDS.items():
            value = getattr(self, name)
            if declared.check and value is not declared.default:
                self._set(name, declared.check(name, value))
        self._check_together()
        for stage in self.stages:
            stage.check(self)


def _owners(name: str) -> list[str]:
    """The named stages on which a keyword acts, each written as a user chooses it, such as ``link='nr'``."""
    return [
        f"{keyword}={label!r}"
        for keyword, named in STAGES.items()
        for label, stage in named.items()
        if label and (name in settings_of(stage) or name in stage.uses)
    ]


def configure(**keywords: Any) -> tuple[Config, ChannelModel]:
    """Check the keywords, and build the channel model that they name, with the sizes and presets that fit it."""
    fitted = fitted_presets(keywords)

    def make(**values: Any) -> Config:
        config = Config.from_keywords(**values)
        if idle := [name for name, _ in config._idle() if fitted.is_preset(name)]:
            return Config(**{name: value for name, value in values.items() if name not in idle})
        return config

    config, model = build_channels(make, fitted)
    config._set("_assumptions", fitted.assumptions(config))
    config._set("_presets", tuple(filter(fitted.is_preset, fitted)))
    return config, model
