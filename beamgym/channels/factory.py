"""From the keywords of ``gym.make`` to a channel model, and to the sizes that fit it."""

import math
import re
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from beamgym.channels.geometric import GeometricChannel
from beamgym.channels.model import ChannelModel, Drop
from beamgym.channels.options import READ_OPTIONS
from beamgym.channels.population import Population
from beamgym.channels.recorded import RecordedChannel, recorded_population
from beamgym.channels.sets import ChannelSet, Covariances, PathTable, Snapshots
from beamgym.channels.settings import BUNDLED, ChannelSettings
from beamgym.channels.traced import TracedChannel, table_population
from beamgym.compat.aliases import moved_names
from beamgym.config import settings_of
from beamgym.errors import InputError

_GEOMETRIC = ("scenario", "paths", "clusters", "cluster_radius_m", "angular_spread_deg")
_TABLE = ("bearing_deg", "front_to_back_db")
_REPLAY = ("replay", "estimation_share")
_LOADED = ("coverage_db", "kept_energy", *_TABLE, *_REPLAY, *READ_OPTIONS)
_DEFAULTS = {name: each.default for name, each in settings_of(ChannelSettings).items()}

Config = TypeVar("Config", bound=ChannelSettings)


def build_channels(make: Callable[..., Config], keywords: dict[str, Any]) -> tuple[Config, ChannelModel]:
    """The config that ``make`` gives for these keywords, and the channel model that they name.

    Sizes that are not given are fitted to loaded channels, and a keyword that the model would ignore is
    refused.
    """
    source = keywords.get("channels")
    if source is not None and not isinstance(source, ChannelModel):
        return _loaded(make, keywords)
    config = make(**keywords)
    if source is None:
        _refuse(config, _LOADED, "the geometric model: it is for channels=")
        return config, GeometricChannel(config)
    _refuse(config, (*_GEOMETRIC, *_LOADED), "a channel model of your own")
    _check_carrier(config, "a channel model of your own", keywords)
    if config.moving and type(source.draw(np.random.default_rng(0))).moved is Drop.moved:
        raise InputError(
            "speed_mps is set, but this channel model's drops cannot move. Give them a moved() method."
        )
    return config, source


def _loaded(make: Callable[..., Config], keywords: dict[str, Any]) -> tuple[Config, ChannelModel]:
    from beamgym.channels.files import load_channels

    # The sizes depend on who is in coverage, so the other keywords are checked first, with the least sizes.
    draft = make(**{**keywords, "users": 1, "streams": 1, "beams": 1})
    named = isinstance(draft.channels, str) and draft.channels in BUNDLED
    if named and "carrier_ghz" in draft.stages.fading.uses:
        keywords = {"carrier_ghz": BUNDLED[draft.channels], **keywords}
    channels = load_channels(draft.channels, **{name: getattr(draft, name) for name in READ_OPTIONS})
    _check_applies(channels, draft, keywords)
    if not isinstance(draft.channels, str):  # The config holds no raw array: the loaded set stands for it.
        keywords = {**keywords, **dict.fromkeys(READ_OPTIONS), "channels": channels}
    if isinstance(channels, PathTable):
        population = table_population(channels, draft)
        config = _fitted(make, keywords, draft, population, draft.antennas)
        return config, TracedChannel(channels, population, config)
    assert isinstance(channels, Snapshots | Covariances)
    antennas = _recorded_antennas(channels, draft, "antennas" in keywords)
    population = recorded_population(channels, draft)
    config = _fitted(make, keywords, draft, population, antennas)
    return config, RecordedChannel(channels, population, config)


def _refuse(config: ChannelSettings, names: tuple[str, ...], what: str) -> None:
    for name in names:
        if getattr(config, name) != _DEFAULTS[name]:
            raise InputError(f"{name}={getattr(config, name)!r} does not apply to {what}. Leave it out.")


def _check_applies(channels: ChannelSet, config: ChannelSettings, keywords: dict[str, Any]) -> None:
    what = f"{channels.source} ({channels.kind})"
    given = [name for name in _GEOMETRIC if name in keywords]
    # Even paths=3 would mislead. Only a whole config, handed back with its defaults, may have these.
    if 0 < len(given) < len(_GEOMETRIC):
        raise InputError(
            f"{given[0]}= is for the geometric model, and does not apply to {what}. Leave it out."
        )
    _refuse(config, _GEOMETRIC, what)
    _check_carrier(config, what, keywords)
    _check_paths(channels, config, what)
    if isinstance(channels, PathTable):
        _refuse(config, ("kept_energy", *_REPLAY), what)
    else:
        _refuse(config, _TABLE if isinstance(channels, Snapshots) else (*_TABLE, *_REPLAY), what)
    if not config.replay:
        _refuse(config, _REPLAY, "drawn fading: it needs replay=True")
    if config.moving and not isinstance(channels, PathTable):
        raise InputError(
            f"The users of {what} cannot move, so leave speed_mps out. To follow motion that is recorded in "
            "snapshots, use replay=True. For fading at that speed, use fading='doppler'."
        )
    if config.moving and isinstance(channels, PathTable) and channels.positions is None:
        raise InputError(
            f"speed_mps needs to know where the users of {what} are. A table needs x and y columns, and "
            "array_position=(x, y) to say where the array stands among them. With fading='doppler', users "
            "stay where they are and need none."
        )
    if config.moving and channels.drops is not None:
        raise InputError(
            f"The users of {what} cannot move, since they would take the paths of other drops. Leave speed_mps "
            "out, or use fading='doppler', under which they stay where they are."
        )
    if config.snr_db is None and channels.file_power_dbm is None:
        raise InputError(
            f"{what} holds received powers, and a link budget needs gains. Give the transmit power with "
            "which it was made as file_power_dbm=, or use snr_db."
        )


def _check_carrier(config: ChannelSettings, what: str, keywords: dict[str, Any]) -> None:
    """Channels from elsewhere have their own gains, so the carrier can only set the Doppler shift."""
    if "carrier_ghz" not in config.stages.fading.uses:
        _refuse(config, ("carrier_ghz",), what)
    elif "carrier_ghz" not in keywords:
        warnings.warn(
            f"The Doppler shift of {what} is taken at {config.carrier_ghz:g} GHz. Give carrier_ghz= to confirm "
            "or change that.",
            stacklevel=2,
        )


def _check_paths(channels: ChannelSet, config: ChannelSettings, what: str) -> None:
    """Refuse a radio that needs to know more of the paths than these channels say."""
    if config.replay and not config.stages.fading.in_blocks:
        raise InputError(
            f"replay=True plays the recorded fading of {what}, so fading={config.fading!r} cannot apply. Leave "
            "one of them out."
        )
    paths = channels if isinstance(channels, PathTable) else getattr(channels, "taps", None)
    why = "".join(f" ({note})" for note in channels.notes if re.search("not kept|is kept", note))
    array = "An array needs a path axis, and its delays beside it or in a pair (a, tau)."
    if config.subbands > 1 and (paths is None or paths.delay is None):
        raise InputError(
            f"subbands={config.subbands} needs the paths' delays, and {what} has none{why}. Use a path table with a "
            f"delay for each path, or subbands=1. {array}"
        )
    if config.steady_los and paths is None:
        raise InputError(
            f"los='steady' needs single paths, and {what} has none{why}. Use a path table, or los='rayleigh'. {array}"
        )
    if config.replay and config.needs_paths and isinstance(channels, Snapshots):
        raise InputError(
            f"replay=True plays {what} as recorded at the carrier, so subbands and los='steady' cannot apply. "
            "Leave them out, or leave out replay."
        )


def _recorded_antennas(
    channels: Snapshots | Covariances, config: ChannelSettings, given: bool
) -> int | tuple[int, int]:
    shape = channels.array_shape if isinstance(channels, Snapshots) else None
    fixed = shape or int(channels.values.shape[-1])
    if not given:
        return fixed
    other_grid = shape and isinstance(config.antennas, tuple) and config.antennas != shape
    if config.num_antennas != channels.values.shape[-1] or other_grid:
        raise InputError(
            f"antennas={config.antennas}, but {channels.source} was recorded with {fixed} antennas. "
            f"Set antennas={fixed}, or check axes=."
        )
    return shape or config.antennas


def _fitted(
    make: Callable[..., Config],
    keywords: dict[str, Any],
    draft: Config,
    population: Population,
    antennas: int | tuple[int, int],
) -> Config:
    """The default sizes where they fit. Else every user in coverage, and half as many streams as fit."""
    sizes = {
        "antennas": antennas,
        "users": keywords.get("users", min(_DEFAULTS["users"], population.usual_size)),
    }
    users = make(**{**keywords, **sizes, "streams": 1, "beams": keywords.get("beams")})
    population.check_size(users.users)
    room = min(users.receivers, users.num_antennas)
    streams = _DEFAULTS["streams"] if _DEFAULTS["streams"] < room else math.ceil(room / 2)
    if keywords.get("beams") is not None:
        streams = min(streams, users.beams)
    return make(**{"streams": streams, **keywords, **sizes})


__getattr__ = moved_names(__name__)
