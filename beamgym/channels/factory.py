"""From the keywords of ``gym.make`` to a channel model, and to the sizes and presets that fit it."""

import copy
import math
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from beamgym.channels.delays import warn_of_rounded_delays
from beamgym.channels.geometric import GeometricChannel
from beamgym.channels.model import ChannelModel, Drop
from beamgym.channels.network import NetworkDrop
from beamgym.channels.options import READ_OPTIONS, ReadOptions
from beamgym.channels.population import Population
from beamgym.channels.recorded import RecordedChannel, recorded_population
from beamgym.channels.sets import ChannelSet, Covariances, PathTable, Snapshots, Taps
from beamgym.channels.settings import ChannelSettings, names_tr38901
from beamgym.channels.stations import NetworkTable, network_of_one
from beamgym.channels.tr38901.calibration import NOISE_FIGURE_DB
from beamgym.channels.tr38901.cell import SectorChannel, scenario_of
from beamgym.channels.tr38901.network import NetworkChannel
from beamgym.channels.traced import TracedChannel, guessed_lines_of_sight, table_population
from beamgym.channels.traced_network import NetworkPopulation, TooFewUsers, TracedNetwork
from beamgym.compat.aliases import moved_names
from beamgym.config import BUDGET, SNR_RANGE_DB, settings_of
from beamgym.errors import InputError
from beamgym.presets import Keywords

_GEOMETRIC = ("scenario", "paths", "clusters", "cluster_radius_m", "angular_spread_deg")
_TABLE = ("bearing_deg", "front_to_back_db", "sectors")
_REPLAY = ("replay", "estimation_share")
_LOADED = ("coverage_db", "kept_energy", *_TABLE, *_REPLAY, *READ_OPTIONS)
TR38901_CARRIER_GHZ = 3.5
_DEFAULTS = {name: each.default for name, each in settings_of(ChannelSettings).items()}

Config = TypeVar("Config", bound=ChannelSettings)


def build_channels(make: Callable[..., Config], keywords: dict[str, Any]) -> tuple[Config, ChannelModel]:
    """The config that ``make`` gives for these keywords, and the channel model that they name.

    Sizes that are not given are fitted to loaded channels. A keyword that the model would ignore is refused,
    unless it is an id's preset, which follows the channels or is left out. One warning says what was assumed.
    A file's base stations become a network under a network's id, or if ``cells`` is more than 1 or None.
    """
    keywords = keywords if isinstance(keywords, Keywords) else Keywords(keywords)
    source = keywords.get("channels")
    is_network = "sites" in keywords.presets
    loaded = partial(_loaded, network=is_network or keywords.get("cells", 1) != 1)
    if keywords.get("cells", 1) is None:
        del keywords["cells"]
    build = _geometric if source is None else _own if isinstance(source, ChannelModel) else loaded
    if not names_tr38901(source):
        keywords.drop(("sites",), "These channels have their own base stations")
    config, model = (_tr38901 if names_tr38901(source) else build)(make, keywords)
    _check_cells(config, model, is_network)
    if sentences := keywords.assumptions(config, to_warn_of=True):
        heading = [
            f"{keywords.env_id} assumes the following. To confirm or change a value, give its keyword."
        ]
        warnings.warn(
            "\n- ".join(heading + list(sentences)) if keywords.presets else " ".join(sentences), stacklevel=2
        )
    return config, model


def _check_cells(config: ChannelSettings, model: ChannelModel, is_network: bool) -> None:
    """``is_network`` tells whether the env's id is a network's."""
    cells = getattr(model, "cells", 1)
    if cells == 1 and (is_network or config.cells > 1):
        raise _one_station()
    if cells != config.cells:
        raise InputError(f"cells={config.cells}, but the channel model has {cells}. Leave cells out.")
    if cells > 1 and (config.moving or config.replay):
        raise InputError(
            "The users of a network cannot move from block to block, or replay their fading. Leave out speed_mps and "
            "replay, or use fading='doppler' for fading at that speed."
        )


def _one_station() -> InputError:
    return InputError(
        "A network needs several base stations, and these channels have one. Use channels='38901-uma' with sites=7, "
        "or a path table with several base stations, or split a table's one station with sectors=3. For a single "
        "cell, use BeamSched-NR-v1."
    )


def _geometric(make: Callable[..., Config], keywords: Keywords) -> tuple[Config, ChannelModel]:
    what = "the geometric model"
    keywords.drop(_LOADED, "The channels are not loaded")
    draft = _draft(make, keywords)
    _refuse(draft, _LOADED, f"{what}: it is for channels=")
    _fit_budget(keywords, draft, GeometricChannel(draft).reference_gain, what)
    config = _sized(make, keywords)
    return config, GeometricChannel(config)


def _tr38901(make: Callable[..., Config], keywords: Keywords) -> tuple[Config, ChannelModel]:
    """What is not given is as the standard has it: its link budget, its line of sight and its speeds."""
    what = keywords["channels"]
    keywords.drop(_LOADED, "The channels are not loaded")
    if keywords.presets.get("channels") != what:
        keywords.drop(
            ("site_distance_m", "site_height_m", "min_distance_m"), f"{what} has its own sites", warn=True
        )
    keywords.setdefault("carrier_ghz", TR38901_CARRIER_GHZ)
    if keywords.get("snr_db") is None and not any(keywords.get(name, 0) is None for name in BUDGET[:2]):
        keywords.setdefault("tx_power_dbm", scenario_of(what).tx_power_dbm)
        if keywords.get("noise_dbm") is None:
            keywords.setdefault("noise_figure_db", NOISE_FIGURE_DB)
    draft = _draft(make, keywords)
    _refuse(draft, (*_GEOMETRIC, *_LOADED), what)
    fading = draft.stages.fading
    if not fading.own:
        keywords.setdefault("los", "steady")
    if fading.in_blocks:
        keywords.drop(("speed_mps",), f"The users of {what} cannot move from block to block")
    elif not fading.own:
        keywords.adjust("speed_mps", "place", "A user's speed follows its place")
        keywords.setdefault("speed_mps", "place")
    config = _sized(make, keywords)
    if config.moving:
        raise InputError(
            f"The users of {what} cannot move, so leave speed_mps out. For fading at that speed, use fading='doppler'."
        )
    model, scenario = (NetworkChannel if config.sites else SectorChannel)(config), scenario_of(what)
    if model.layout.site_height_m != scenario.site_height_m:
        keywords.assume(
            f"TR 38.901 states {scenario.name} for sites {scenario.site_height_m:g} m high, and its formulas are taken "
            f"to hold at site_height_m={config.site_height_m:g}."
        )
    return config, model


def _own(make: Callable[..., Config], keywords: Keywords) -> tuple[Config, ChannelModel]:
    source, what = keywords["channels"], "a channel model of your own"
    keywords.drop(_LOADED, "The channels are not loaded")
    keywords.setdefault("cells", getattr(source, "cells", 1))
    if any(map(keywords.is_preset, ("subbands", "los", "speed_mps"))):
        _fit_to_drop(make, keywords, copy.copy(source).draw(np.random.default_rng(0)))
    draft = _draft(make, keywords)
    _refuse(draft, (*_GEOMETRIC, *_LOADED), what)
    _fit_carrier(keywords, draft, None, what)
    _fit_budget(keywords, draft, source.reference_gain, what)
    config = _sized(make, keywords)
    if (
        config.moving
        and config.cells == 1
        and type(source.draw(np.random.default_rng(0))).moved is Drop.moved
    ):
        raise InputError(
            "speed_mps is set, but this channel model's drops cannot move. Give them a moved() method."
        )
    return config, source


def _fit_to_drop(make: Callable[..., Config], keywords: Keywords, drop: Drop | NetworkDrop) -> None:
    """Fit the presets to what a drop of a user's own model has."""
    if isinstance(drop, NetworkDrop):
        drop = drop.paths(0, np.arange(drop.users))
    draft = _draft(make, keywords)
    if drop.delays is None:
        keywords.drop(("subbands",), "Your channel model gives no delays", warn=True)
    if drop.los is None:
        keywords.drop(("los",), "Your channel model marks no lines of sight", warn=True)
    if draft.moving and type(drop).moved is Drop.moved:
        keywords.drop(("speed_mps",), "Your channel model's drops cannot move")
    if np.ndim(drop.factors) == 3:
        reason = "Your channel model has its own sizes"
        by_antenna = draft.by_antenna and drop.user_cosines is None and drop.arrivals is None
        details = next((each for each in (drop.delays, drop.los) if each is not None), None)
        users = len(drop.factors) // (draft.user_antennas if by_antenna else 1)
        keywords.adjust("users", max(users, 1) if details is None else len(details), reason, warn=True)
        if drop.factors.shape[1] != draft.num_antennas:
            keywords.drop(("polarisations",), reason, warn=True)
            keywords.adjust("antennas", drop.factors.shape[1], reason, warn=True)


def _loaded(make: Callable[..., Config], keywords: Keywords, network: bool) -> tuple[Config, ChannelModel]:
    from beamgym.channels.files import load_for_env

    draft = _draft(make, keywords)
    options = ReadOptions(**{name: getattr(draft, name) for name in READ_OPTIONS})
    channels = load_for_env(draft.channels, options, network=network)
    if not isinstance(draft.channels, str):  # The config holds no raw array: the loaded set stands for it.
        keywords |= {**dict.fromkeys(READ_OPTIONS), "channels": channels}
    if draft.sectors > 1 and isinstance(channels, PathTable | NetworkTable):
        channels = _in_sectors(channels, draft, network)
    if isinstance(channels, NetworkTable):
        keywords.setdefault("cells", len(channels.stations) * draft.sectors)
    elif network:
        raise _one_station()
    _fit_carrier(keywords, draft, channels.carrier_ghz, channels.source)
    _fit_to_set(keywords, draft, channels)
    draft = _draft(make, keywords)
    _check_applies(channels, draft, keywords)
    paths = _single_paths(channels)
    if draft.steady_los and paths is not None and paths.los is None:
        keywords.assume(guessed_lines_of_sight(paths, _owners(channels)))
    if isinstance(channels, NetworkTable):
        return _network(make, keywords, channels)
    if isinstance(channels, PathTable):
        population = table_population(channels, draft)
        config = _fitted(make, keywords, population)
        return config, TracedChannel(channels, population, config)
    assert isinstance(channels, Snapshots | Covariances)
    _fit_antennas(keywords, draft, channels)
    population = recorded_population(channels, draft)
    config = _fitted(make, keywords, population)
    return config, RecordedChannel(channels, population, config)


def _in_sectors(table: PathTable | NetworkTable, draft: ChannelSettings, network: bool) -> NetworkTable:
    if not network:
        raise InputError(
            "sectors=3 makes three cells of each base station. Use the id BeamSched-Network-v0, or leave sectors out."
        )
    if _is_umi(table):
        raise InputError(
            "The UMi table is one sector already, with its neighbours' interference in it. For a network, use "
            "channels='38901-umi' and leave sectors out."
        )
    _refuse(draft, ("front_to_back_db",), "sectors=3, whose antennas have a pattern of their own")
    return table if isinstance(table, NetworkTable) else network_of_one(table)


def _network(
    make: Callable[..., Config], keywords: Keywords, table: NetworkTable
) -> tuple[Config, ChannelModel]:
    draft = _draft(make, keywords)
    population = NetworkPopulation(table, draft)
    if keywords.is_preset("users"):
        users, cell = population.fitting_users(keywords["users"]), population.cell_sizes.sum(axis=0).argmin()
        reason = (
            f"Cell {cell} of {table.source} ({population.cells[cell].name}) has the fewest users in coverage"
        )
        keywords.adjust("users", users, reason, warn=True)
    keywords.setdefault("users", max(min(_DEFAULTS["users"], population.usual_size), 1))
    try:
        population.require_size(make(**{**keywords, "streams": 1, "beams": 1}).users)
    except TooFewUsers as error:
        error.model = TracedNetwork(table, population, draft)
        raise
    config = _fitted(make, keywords, population)
    return config, TracedNetwork(table, population, config)


def _single_paths(channels: ChannelSet) -> PathTable | Taps | None:
    """The paths of a set, if it keeps them apart."""
    if isinstance(channels, NetworkTable):
        return channels.links
    return channels if isinstance(channels, PathTable) else getattr(channels, "taps", None)


def _owners(channels: ChannelSet) -> str:
    """What those paths belong to, for messages."""
    return "links from a station to a user" if isinstance(channels, NetworkTable) else "users"


def _draft(make: Callable[..., Config], keywords: Keywords) -> Config:
    """The sizes may depend on the channels, so the other keywords are checked first, with the least sizes."""
    return make(**{**keywords, "users": 1, "streams": 1, "beams": 1})


def _refuse(config: ChannelSettings, names: tuple[str, ...], what: str) -> None:
    for name in names:
        if getattr(config, name) != _DEFAULTS[name]:
            raise InputError(f"{name}={getattr(config, name)!r} does not apply to {what}. Leave it out.")


def _fit_to_set(keywords: Keywords, draft: ChannelSettings, channels: ChannelSet) -> None:
    """Leave out the presets that need more than these channels say."""
    source, table = channels.source, channels if isinstance(channels, PathTable) else None
    paths = _single_paths(channels)
    if not _is_umi(channels):
        keywords.drop(("coverage_db",), "Only the UMi table has every user within reach")
    keywords.drop(("polarisations",), f"{source} has no polarisations", warn=True)
    if paths is None or paths.delay is None:
        keywords.drop(("subbands",), f"{source} has no delays", warn=True)
    if paths is None or (paths.delay is None and paths.los is None):
        keywords.drop(("los",), f"{source} marks no lines of sight", warn=True)
    if getattr(paths, "arrival", None) is None and draft.by_antenna and keywords.is_preset("receiver"):
        reason = f"{source} has no angles of arrival, by which to combine a user's antennas"
        keywords.drop(("receiver", "user_antennas", "user_layers"), reason, warn=True)
    if draft.moving and (table is None or table.positions is None or table.drops is not None):
        keywords.drop(("speed_mps",), f"The users of {source} cannot move from block to block")
    if channels.file_power_dbm is None:
        reason = (
            f"snr_db=30 sets the power, since {source} holds received powers and file_power_dbm is not given"
        )
        if not any(map(keywords.is_given, BUDGET)):
            keywords.drop(BUDGET, reason, warn=True)


def _is_umi(channels: Any) -> bool:
    return isinstance(channels, PathTable) and channels.source == "umi" and channels.test_users > 0


def _fit_carrier(keywords: Keywords, draft: ChannelSettings, stated: float | None, what: str) -> None:
    """Channels from elsewhere have their own gains, so the carrier can only set the Doppler shift."""
    given = keywords.is_given("carrier_ghz")
    if "carrier_ghz" not in draft.stages.fading.uses:
        keywords.drop(("carrier_ghz",), "The fading has no Doppler shift")
        if given and draft.carrier_ghz != stated:
            _refuse(draft, ("carrier_ghz",), what)
    elif stated is None:
        if not given:
            keywords.assume(
                f"The Doppler shift of {what} is taken at {draft.carrier_ghz:g} GHz. Give carrier_ghz= to "
                "confirm or change that."
            )
    elif not given:
        keywords.adjust("carrier_ghz", stated, f"{what} was made for {stated:g} GHz", warn=True)
        keywords.setdefault("carrier_ghz", stated)
    elif not math.isclose(draft.carrier_ghz, stated, rel_tol=0.01):
        sentence = f"{what} was made for {stated:g} GHz, but runs at carrier_ghz={draft.carrier_ghz:g}."
        keywords.assume(sentence, warn=False)


def _fit_budget(keywords: Keywords, draft: ChannelSettings, reference_gain: float, what: str) -> None:
    """An id's link budget stays on other channels, unless their gains cannot be absolute."""
    if draft.snr_db is not None or any(map(keywords.is_given, BUDGET)):
        return
    snr_db = draft.snr_db_at(reference_gain)
    if not SNR_RANGE_DB[0] <= snr_db <= SNR_RANGE_DB[1]:
        reason = (
            f"snr_db=30 sets the power, since the link budget would give {what} an SNR of {snr_db:.0f} dB"
        )
        keywords.drop(BUDGET, reason, warn=True)
    else:
        keywords.assume(
            f"The link budget, tx_power_dbm={draft.tx_power_dbm:g} and noise_dbm={draft.noise_dbm:.4g}, gives "
            f"a typical user of {what} an SNR of {snr_db:.0f} dB, array gain included."
        )


def _check_applies(channels: ChannelSet, config: ChannelSettings, keywords: dict[str, Any]) -> None:
    what = f"{channels.source} ({channels.kind})"
    given = [name for name in _GEOMETRIC if name in keywords]
    # Even paths=3 would mislead. Only a whole config, handed back with its defaults, may have these.
    if 0 < len(given) < len(_GEOMETRIC):
        raise InputError(
            f"{given[0]}= is for the geometric model, and does not apply to {what}. Leave it out."
        )
    _refuse(config, _GEOMETRIC, what)
    _check_paths(channels, config, what)
    if isinstance(channels, PathTable) and isinstance(config.bearing_deg, tuple):
        raise InputError(
            f"bearing_deg has {len(config.bearing_deg)} bearings, but {what} is one cell. Give one number."
        )
    if isinstance(channels, PathTable | NetworkTable):
        _refuse(config, ("kept_energy", *_REPLAY), what)
    else:
        _refuse(config, _TABLE if isinstance(channels, Snapshots) else (*_TABLE, *_REPLAY), what)
    if not config.replay:
        _refuse(config, _REPLAY, "drawn fading: it needs replay=True")
    if config.moving and not isinstance(channels, PathTable | NetworkTable):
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
    if config.moving and isinstance(channels, PathTable) and channels.drops is not None:
        raise InputError(
            f"The users of {what} cannot move, since they would take the paths of other drops. Leave speed_mps "
            "out, or use fading='doppler', under which they stay where they are."
        )
    if config.snr_db is None and channels.file_power_dbm is None:
        raise InputError(
            f"{what} holds received powers, and a link budget needs gains. Give the transmit power with "
            "which it was made as file_power_dbm=, or use snr_db."
        )


def _check_paths(channels: ChannelSet, config: ChannelSettings, what: str) -> None:
    """Refuse a radio that needs to know more of the paths than these channels say."""
    if config.replay and not config.stages.fading.in_blocks:
        raise InputError(
            f"replay=True plays the recorded fading of {what}, so fading={config.fading!r} cannot apply. Leave "
            "one of them out."
        )
    paths = _single_paths(channels)
    why = "".join(f" ({note})" for note in channels.notes if re.search("not kept|is kept", note))
    array = "An array needs a path axis, and its delays beside it or in a pair (a, tau)."
    if config.subbands > 1 and (paths is None or paths.delay is None):
        raise InputError(
            f"subbands={config.subbands} needs the paths' delays, and {what} has none{why}. Use a path table with a "
            f"delay for each path, or subbands=1. {array}"
        )
    if paths is not None:
        warn_of_rounded_delays(paths, config.subbands, 1e6 * config.bandwidth_mhz, _owners(channels))
    if config.by_antenna and getattr(paths, "arrival", None) is None:
        raise InputError(
            f"receiver={config.receiver!r} combines a user's antennas, which needs the paths' angles of arrival, and "
            f"{what} has none. Use a path table with an azimuth of arrival for each path, or receiver='separate'."
        )
    if config.polarisations > 1 and isinstance(channels, PathTable | NetworkTable):
        raise InputError(
            f"polarisations=2 needs each path's polarisation, and {what} has none. Use polarisations=1, or "
            "channels='38901-uma'."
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


def _fit_antennas(keywords: Keywords, draft: ChannelSettings, channels: Snapshots | Covariances) -> None:
    shape = channels.array_shape if isinstance(channels, Snapshots) else None
    fixed = shape or int(channels.values.shape[-1])
    if draft.polarisations > 1 and (shape or not keywords.is_given("antennas")):
        raise InputError(
            f"polarisations=2 needs {channels.source} to have one antenna axis, with all of one polarisation "
            "first. Give the array of one polarisation as antennas=, or leave polarisations out."
        )
    if not keywords.is_given("antennas"):
        differs = draft.num_antennas != channels.values.shape[-1] or isinstance(draft.antennas, tuple)
        keywords.adjust("antennas", fixed, f"{channels.source} was recorded with its own array", warn=differs)
        keywords["antennas"] = fixed
        return
    other_grid = shape and isinstance(draft.antennas, tuple) and draft.antennas != shape
    if draft.num_antennas != channels.values.shape[-1] or other_grid:
        raise InputError(
            f"antennas={draft.antennas}, but {channels.source} was recorded with {fixed} antennas. "
            f"Set antennas={fixed}, or check axes=."
        )
    keywords["antennas"] = shape or draft.antennas


def _fitted(make: Callable[..., Config], keywords: Keywords, population: Population) -> Config:
    """The default sizes where they fit. Else every user in coverage, and half as many streams as fit."""
    source, usual = population.channels.source, population.usual_size
    if not _is_umi(population.channels) or keywords.presets.get("channels") != "umi":
        _fit_budget(keywords, _draft(make, keywords), population.reference_gain, source)
    if "coverage_db" in keywords.presets and "coverage_db" not in keywords and population.too_weak:
        keywords.assume(
            f"{population.too_weak:,} users of {source} are left out, being more than coverage_db="
            f"{population.coverage_db:g} under the median."
        )
    if keywords.is_preset("users") and keywords["users"] > population.drop_sizes.max():
        keywords.adjust("users", usual, f"{source} has {usual} users in coverage", warn=True)
    keywords.setdefault("users", min(_DEFAULTS["users"], usual))
    beams = keywords["beams"] if keywords.is_given("beams") else None
    least = make(**{**keywords, "streams": 1, "beams": beams})
    population.check_size(least.users)
    room = min(least.receivers, least.num_antennas)
    streams = _DEFAULTS["streams"] if _DEFAULTS["streams"] < room else math.ceil(room / 2)
    keywords.setdefault("streams", streams if beams is None else min(streams, least.beams))
    return _sized(make, keywords)


def _sized(make: Callable[..., Config], keywords: Keywords) -> Config:
    """The config, with any preset ``streams`` and ``beams`` brought within the other sizes.

    An id that only sizes the paper's system keeps its streams on the geometric model, as ``BeamSched-v0`` does.
    """
    if "channels" in keywords and (keywords.is_preset("streams") or keywords.is_preset("beams")):
        reason = "The streams and beams must fit the other sizes"
        beams = keywords["beams"] if keywords.is_given("beams") else None
        least = make(**{**keywords, "streams": 1, "beams": beams})
        if keywords.is_preset("streams"):
            most = min(least.receivers, least.num_antennas if beams is None else least.beams)
            keywords.adjust("streams", min(keywords["streams"], most), reason)
        if keywords.is_preset("beams"):
            streams = make(**{**keywords, "beams": None}).streams
            keywords.adjust("beams", max(min(keywords["beams"], least.num_antennas), streams), reason)
    return make(**keywords)


__getattr__ = moved_names(__name__)
