"""Keywords of ``gym.make``: how one is declared, and those that describe the whole system.

A stage declares its own keywords, with ``setting``. ``beamgym.Config`` gathers them all.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from beamgym.compat.aliases import moved_names
from beamgym.errors import InputError, one_of, real_number, whole_number

MAX_ANTENNAS = 8192
MAX_USERS = 4096
MAX_SUBBANDS = 275
MAX_CELLS = 1024
SNR_RANGE_DB = (-60.0, 120.0)
LIGHT_SPEED = 299_792_458.0
PLACE_SPEEDS_MPS = (3 / 3.6, 30 / 3.6)  # indoors and outdoors
BUDGET = ("tx_power_dbm", "noise_dbm", "noise_figure_db")  # the keywords of a link budget
UTILITIES = ("pf", "sum")

Check = Callable[[str, Any], Any]
"""Takes a keyword's name and value. Returns the value in its canonical form, or raises ``InputError``."""


@dataclass(frozen=True)
class Setting:
    """A keyword's default, its check, and when it has an effect."""

    default: Any
    check: Check | None
    applies: Callable[[Any], bool] | None
    purpose: str


def setting(
    default: Any,
    check: Check | None = None,
    *,
    applies: Callable[[Any], bool] | None = None,
    purpose: str = "",
) -> Any:
    """Declare a keyword, as an attribute of a class. A default of None needs no check of its own.

    ``applies(config)`` says whether it has an effect. If it has none, a warning quotes ``purpose`` to say what it
    is for.
    """
    return Setting(default, check, applies, purpose)


def settings_of(owner: type) -> dict[str, Setting]:
    """The keywords that a class and its bases declare."""
    return dict(_cached_settings(owner))


@cache
def _cached_settings(owner: type) -> dict[str, Setting]:
    members = {name: value for base in reversed(owner.__mro__) for name, value in vars(base).items()}
    return {name: value for name, value in members.items() if isinstance(value, Setting)}


def number(low: float, high: float, *, above: bool = False, below: bool = False) -> Check:
    """The check for a number in a range. ``above`` leaves ``low`` itself out, and ``below`` leaves out ``high``."""
    return partial(real_number, low=low, high=high, above=above, below=below)


def whole(low: int = 1, high: int | None = None) -> Check:
    """The check for a whole number in a range."""
    return partial(whole_number, low=low, high=high)


def choice(names: Iterable[str]) -> Check:
    """The check for one of these names."""
    return partial(one_of, choices=tuple(names))


def truth(name: str, value: Any) -> bool:
    """The check for True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name}={value!r} is not valid. Use True or False.")
    return bool(value)


def _array_size(name: str, value: Any) -> int | tuple[int, ...]:
    if not isinstance(value, tuple | list):
        return whole_number(name, value, high=MAX_ANTENNAS)
    if len(value) != 2:
        raise InputError(f"{name}={value!r} is not valid. Use a count or (rows, columns).")
    sides = tuple(whole_number(name, side) for side in value)
    whole_number(name, math.prod(sides), high=MAX_ANTENNAS)
    return sides


def thermal_noise_dbm(bandwidth_mhz: float, noise_figure_db: float) -> float:
    """A receiver's noise power over a band, from −174 dBm/Hz."""
    return -174 + 10 * math.log10(bandwidth_mhz * 1e6) + noise_figure_db


def _speeds(name: str, value: Any) -> float | tuple[float, ...] | str:
    if isinstance(value, str) and value == "place":
        return value
    if not (isinstance(value, tuple | list) or np.ndim(value) == 1) or not len(value):
        return real_number(name, value, 0, 1e6)
    return tuple(real_number(name, speed, 0, 1e6) for speed in value)


class _DeclaredElsewhere:
    """The types of the keywords and properties that the channels, the stages and ``Config`` define.

    A stage is handed the whole config as a ``System``, so a type checker must know them here. A new keyword needs a
    line below, and a test says so if it is missing.
    """

    # The stages, each of which is a name or a user's own code.
    action: str
    fading: Any
    precoder: Any
    receiver: Any
    link: Any
    traffic: Any
    weighting: Any
    reward: Any

    # The radio.
    coherence_steps: int
    power: str
    wmmse_iterations: int
    frame: str
    overhead: float
    csi_period: int
    csi_delay: int
    csi_error_db: float | None
    pilot_cost: float
    ack_delay: int
    avoidance: float
    interferers: int
    report_beta: float
    network_reward: float

    # The queues and the traffic.
    pf_beta: float
    queue_units: str
    lyapunov_v: float | None
    max_admission: float | None
    queue_limit: int
    intensity: float
    file_mb: float
    files_per_s: float
    video_mbps: float
    delay_budget_ms: float

    # The channels.
    channels: Any
    codebook: Any
    los: str
    pathloss: bool
    scenario: str
    paths: int
    clusters: int
    cluster_radius_m: float
    angular_spread_deg: float
    delay_spread_ns: float
    sites: int | None
    site_distance_m: float | None
    site_height_m: float | None
    min_distance_m: float | None
    indoor_share: float
    high_loss_share: float
    car_share: float
    elements_per_port: int
    element_spacing: float
    tilt_deg: float
    user_polarisations: int | None
    load: float
    coverage_db: float | None
    bearing_deg: Any
    front_to_back_db: float
    sectors: int
    kept_energy: float
    replay: bool
    estimation_share: float

    # How a channel file is read.
    axes: str | None
    variable: str | None
    base_station: str | tuple[str, ...] | None
    columns: str | None
    angle_unit: str | None
    power_unit: str | None
    elevation_from: str | None
    array_position: tuple[Any, ...] | None
    file_power_dbm: float | None

    # The interface.
    csi: str
    render_mode: str | None
    preset: Any

    if TYPE_CHECKING:

        @property
        def is_tr38901(self) -> bool: ...
        @property
        def steady_los(self) -> bool: ...
        @property
        def needs_paths(self) -> bool: ...
        @property
        def moving(self) -> bool: ...
        @property
        def follows_packets(self) -> bool: ...
        @property
        def has_band(self) -> bool: ...
        @property
        def assumptions(self) -> tuple[str, ...]: ...
        @property
        def presets(self) -> tuple[str, ...]: ...
        @property
        def stages(self) -> Any: ...


class System(_DeclaredElsewhere):
    """The sizes, the power, the band and the utility of one downlink, which every stage may read."""

    antennas: int | tuple[int, int] = setting(64, _array_size)
    polarisations: int = setting(1, whole(high=2))
    users: int = setting(40, whole(high=MAX_USERS))
    streams: int = setting(20, whole())
    beams: int = setting(None, whole())  # None becomes ``streams``
    user_antennas: int = setting(1, whole())
    user_layers: int = setting(
        1, whole(), applies=lambda config: config.combines, purpose="receiver='mrc' and receiver='irc'"
    )
    subbands: int = setting(1, whole(high=MAX_SUBBANDS))
    cells: int = setting(1, whole(high=MAX_CELLS))  # The other sizes are those of one cell.

    # None becomes 30, unless there is a link budget.
    snr_db: float | None = setting(None, number(*SNR_RANGE_DB))
    tx_power_dbm: float | None = setting(None, number(-300, 300))
    noise_dbm: float | None = setting(None, number(-300, 300))
    noise_figure_db: float | None = setting(None, number(0, 100))  # sets ``noise_dbm`` from the band

    carrier_ghz: float = setting(
        28.0,
        number(0, 1e6, above=True),
        applies=lambda config: config.snr_db is None or config.is_tr38901,
        purpose="a link budget (tx_power_dbm, noise_dbm) and for fading='doppler'",
    )
    bandwidth_mhz: float = setting(
        38.16,
        number(1e-3, 1e5),
        applies=lambda config: config.subbands > 1 or config.noise_figure_db is not None,
        purpose="sub-bands, link='nr', and file or video traffic",
    )
    slot_ms: float = setting(
        1.0,
        number(0, 1e6, above=True),
        applies=lambda config: config.moving,
        purpose="moving users, fading='doppler', link='nr', and packets with ages",
    )
    speed_mps: Any = setting(0.0, _speeds)  # a number, a tuple of them, or "place"

    utility: str = setting("pf", choice(UTILITIES))
    pf_offset: float = setting(
        0.0, number(0, 1e6), applies=lambda config: config.fair, purpose="utility='pf'"
    )
    precision: str = setting("double", choice(("double", "single")))  # of the paths and the estimates
    full_observation: bool = setting(False, truth)  # The stages then add all that the base station works out.

    @property
    def array_shape(self) -> tuple[int, int]:
        """Rows and columns of the array. A linear array is one row."""
        return self.antennas if isinstance(self.antennas, tuple) else (1, self.antennas)

    @property
    def num_antennas(self) -> int:
        """M, which is also the number of beams to choose from."""
        return math.prod(self.array_shape) * self.polarisations

    @property
    def combines(self) -> bool:
        """Whether a user combines its antennas, so that a row of the action is a layer and not an antenna."""
        return not (isinstance(self.receiver, str) and self.receiver == "separate")

    @property
    def by_antenna(self) -> bool:
        """Whether each antenna of a user has its own factor, and they all share each path's gain.

        Otherwise they share one factor, and fade independently.
        """
        return self.user_antennas > 1 and self.combines

    @property
    def antenna_rows(self) -> int:
        """The number of antennas that all users have together."""
        return self.users * self.user_antennas

    @property
    def rows_per_user(self) -> int:
        """How many entries a user has in per-user arrays: one for each layer, or for each separate antenna."""
        return self.user_layers if self.combines else self.user_antennas

    @property
    def receivers(self) -> int:
        """N, the length of every per-user array."""
        return self.users * self.rows_per_user

    @property
    def band_shape(self) -> tuple[int, ...]:
        """The leading axis (F,) of what differs between sub-bands. With one sub-band there is none."""
        return () if self.subbands == 1 else (self.subbands,)

    @property
    def action_size(self) -> int:
        """F · N + M, the number of scores in an action."""
        return self.subbands * self.receivers + self.num_antennas

    @property
    def fair(self) -> bool:
        """Whether the utility is proportional fairness, and not the sum rate."""
        return self.utility == "pf"

    @property
    def speed_distribution(self) -> tuple[tuple[float, ...], tuple[float, ...] | None]:
        """The speeds that a user can have, in m/s, and their probabilities unless those are equal."""
        if self.speed_mps == "place":
            return PLACE_SPEEDS_MPS, (self.indoor_share, 1 - self.indoor_share)
        return self.speed_mps if isinstance(self.speed_mps, tuple) else (self.speed_mps,), None

    @property
    def top_speed(self) -> float:
        """The largest speed that a user can have, in m/s."""
        return max(self.speed_distribution[0])

    @property
    def slot_bits(self) -> float:
        """The bits that a rate of 1 bit/s/Hz carries in one slot, over the whole band."""
        return self.bandwidth_mhz * self.slot_ms * 1e3

    def snr_db_at(self, reference_gain: float) -> float:
        """The SNR ρ in dB: ``snr_db``, or what the link budget gives channels scaled by ``reference_gain``."""
        if self.snr_db is not None:
            return self.snr_db
        assert self.tx_power_dbm is not None and self.noise_dbm is not None
        return self.tx_power_dbm - self.noise_dbm + 10 * math.log10(reference_gain * self.num_antennas)

    def draw_speeds(self, rng: np.random.Generator) -> np.ndarray | float:
        """Each user's speed (users,) in m/s, drawn from ``rng``, or one number if all have the same speed."""
        speeds, chances = self.speed_distribution
        return (
            self.speed_mps if isinstance(self.speed_mps, float) else rng.choice(speeds, self.users, p=chances)
        )

    def draw_velocities(self, rng: np.random.Generator) -> np.ndarray:
        """Each user's velocity (users,) in m/s, as x + jy, in a uniform direction drawn from ``rng``."""
        directions = np.exp(2j * math.pi * rng.random(self.users))
        return self.draw_speeds(rng) * directions

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_together(self) -> None:
        """Fill in what depends on other keywords, and refuse values that are valid alone but clash."""
        if self.beams is None:
            self._set("beams", self.streams)
        self._check_sizes()
        self._check_power()

    def _check_sizes(self) -> None:
        whole_number("antennas × polarisations", self.num_antennas, high=MAX_ANTENNAS)
        whole_number("users × user_antennas", self.antenna_rows, high=MAX_USERS)
        users = "users" + f" × user_{'layers' if self.combines else 'antennas'}" * (self.rows_per_user > 1)
        for small, count, large, limit in (
            ("user_layers", self.user_layers, "user_antennas", self.user_antennas),
            ("streams", self.streams, users, self.receivers),
            ("streams", self.streams, "antennas", self.num_antennas),
            ("streams", self.streams, "beams", self.beams),
            ("beams", self.beams, "antennas", self.num_antennas),
        ):
            if count > limit:
                raise InputError(
                    f"{small}={count} is more than {large}={limit}. "
                    f"Lower {small} to {limit} or less, or raise {large} to {count} or more."
                )

    def _check_power(self) -> None:
        if self.noise_figure_db is not None:
            noise = thermal_noise_dbm(self.bandwidth_mhz, self.noise_figure_db)
            if self.noise_dbm is not None and not math.isclose(self.noise_dbm, noise):
                raise InputError(
                    f"noise_figure_db={self.noise_figure_db:g} gives {noise:.2f} dBm in {self.bandwidth_mhz:g} MHz, "
                    f"but noise_dbm={self.noise_dbm:g}. Leave one of them out."
                )
            self._set("noise_dbm", noise)
        if self.tx_power_dbm is None and self.noise_dbm is None:
            self._set("snr_db", 30.0 if self.snr_db is None else self.snr_db)
        elif self.tx_power_dbm is None or self.noise_dbm is None:
            raise InputError("A link budget needs both tx_power_dbm and noise_dbm. Give both, or use snr_db.")
        elif self.snr_db is not None:
            raise InputError(
                f"snr_db={self.snr_db!r} and the link budget (tx_power_dbm, noise_dbm) both set the power. "
                "Leave one of them out. If the env's id sets the budget, give both of those as None."
            )


__getattr__ = moved_names(__name__)
