"""The interference stage: what the other cells add to each user's noise, and what its base station hears of that."""

from collections.abc import Set
from typing import Any, ClassVar, NamedTuple

import numpy as np

from beamgym.compute.jit import lean_kernel
from beamgym.config import System, number, setting, whole
from beamgym.radio.cross_links import CrossLinks
from beamgym.radio.grant import NOBODY, Grant
from beamgym.radio.paths import Paths
from beamgym.stage import LOG_LIMIT, Batch, Entry, Stage

_IN_NETWORK: Any = {"applies": lambda config: config.cells > 1, "purpose": "a network of cells"}


class Report(NamedTuple):
    """What one base station is told of the interference."""

    noise: np.ndarray
    """(F, U): the noise and interference that each user has measured, in the unit of its paths."""
    leakage: np.ndarray
    """(M,): what all the power on one beam would bring to the neighbours' active users, over their noise."""


def antenna_noise(covariances: np.ndarray, envs: np.ndarray) -> np.ndarray:
    """The diagonals (E, F, U · A) of these downlinks' ``covariances`` (B, F, G, S, S)."""
    diagonals = np.einsum("efgaa->efga", covariances.real)[envs]
    return diagonals.reshape(*diagonals.shape[:2], -1)


class Interference(Stage):
    """A single cell. Any other cells are steady noise, which the channel model has put into the unit of the paths."""

    keyword = "interference"

    interferers: int = setting(7, whole(0, 2**16), **_IN_NETWORK)
    report_beta: float = setting(0.9, number(0, 1), **_IN_NETWORK)
    network_reward: float = setting(0.0, number(0, 1), **_IN_NETWORK)

    def __init__(self, batch: Batch, paths: Paths) -> None:
        super().__init__(batch)
        self._paths = paths

    def covariances(self, envs: np.ndarray) -> np.ndarray:
        """The true covariance (E, F, U, A, A) of the noise and the other cells, at each user's A antennas."""
        config = self.config
        shape = (len(envs), config.subbands, config.users, config.user_antennas, config.user_antennas)
        white = np.eye(config.user_antennas, dtype=np.complex128)
        return np.broadcast_to(self._paths.noise_covariance[envs, None] if config.combines else white, shape)


class NetworkInterference(Interference):
    """The cells of a network hear each other. A base station learns of that only through its users' reports.

    In every downlink slot a user measures its noise and interference on each sub-band, as a mean over its antennas,
    and averages that with the memory ``report_beta``. The sounding stage says when it is reported, and when the
    report arrives. The base station then divides the user's estimate by the root of the mean over the sub-bands, so
    that precoders and schedulers can go on taking the noise as 1.
    """

    changing: ClassVar[tuple[str, ...]] = ("latest", "_measured", "_activity", "_weight")

    def __init__(self, batch: Batch, paths: Paths) -> None:
        super().__init__(batch, paths)
        config, self.links = self.config, CrossLinks(batch)
        groups, antennas = self.links.groups, self.links.sharing
        self.thermal = np.zeros((batch.size, 1, groups, antennas, antennas), np.complex128)
        """The covariance of the thermal noise, in the unit of the paths."""
        self.latest = np.zeros((batch.size, config.subbands, *self.thermal.shape[2:]), np.complex128)
        """The same with the interference, (B, F, G, S, S), in the latest downlink slot."""
        self.noise_rise = self.per_user(1.0)
        """That unit over the thermal noise, (B, U): the mean (N + I) / N at ``load``."""
        self.reported = np.ones((batch.size, config.subbands, config.users))
        """The ``noise`` of the reports that are in use."""
        self.leakage = np.zeros((batch.size, config.num_antennas))
        self.scales = np.ones((batch.size, config.receivers))
        """What each row's estimate is multiplied by, (B, N)."""
        self.served = np.zeros(self.reported.shape, np.bool_)
        """Who is sent data (B, F, U) in the slot that is played. A cell is silent on a sub-band where nobody is."""
        self._measured = np.ones(self.reported.shape)  # the users' averages
        self._activity = (
            self.per_user()
        )  # the averaged share of the sub-bands on which each user was sent data
        self._weight = np.zeros(batch.size)  # of all that is in those averages
        self._heard_by: dict[int, tuple[np.ndarray, ...]] = {}

    @classmethod
    def entries(cls, config: System) -> dict[str, Entry]:
        return {
            "interference": Entry((*config.band_shape, config.receivers), 0.0, LOG_LIMIT, "feedback"),
            "leakage": Entry((config.num_antennas,), 0.0, LOG_LIMIT, "feedback"),
        }

    def begin(self, cells: slice, noise_rise: np.ndarray, thermal: np.ndarray, mean: np.ndarray) -> None:
        """Begin an episode in a network whose links are in place. Until its first report, a user has the ``mean``."""
        self.noise_rise[cells], self.thermal[cells, 0], self.latest[cells] = (
            noise_rise,
            thermal,
            mean[:, None],
        )
        self._measured[cells], self._activity[cells], self._weight[cells] = 1.0, self.config.load, 0.0
        for env in range(cells.start, cells.stop):
            rows, j, groups = np.nonzero(self.links.sources[cells] == env)
            self._heard_by[env] = rows + cells.start, j, groups

    def heard_by(self, env: int) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, np.ndarray], np.ndarray]:
        """The links on which one cell sends, their users as (rows, users), and what each link's gain counts for.

        That is 1 over the user's averaged noise, shared among that user's links from this cell.
        """
        links, per_user = self._heard_by[env], self.links.groups // self.config.users
        rows, users = links[0], links[2] // per_user
        return links, (rows, users), 1 / (per_user * self._measured[rows, :, users].mean(axis=1))

    def hear(self, envs: np.ndarray) -> None:
        """Let the users of these cells measure what all cells have sent in a downlink slot."""
        levels, averages = (
            self.links.receive(envs, self.thermal, self.latest),
            (self._measured, self._activity),
        )
        _average(envs, levels, self.served, self.report_beta, self._weight, *averages)

    def covariances(self, envs: np.ndarray) -> np.ndarray:
        """Those of the latest downlink slot, since the other cells have yet to decide on the next."""
        config = self.config
        if self.links.sharing == config.user_antennas:
            return self.latest[envs]
        diagonals = antenna_noise(self.latest, envs).reshape(len(envs), config.subbands, config.users, 1, -1)
        return diagonals * np.eye(config.user_antennas, dtype=np.complex128)

    def report(self, env: int) -> Report:
        """What one cell's users, and its neighbours on behalf of theirs, would report now."""
        links, users, counts = self.heard_by(env)
        leakage = (self.batch.power * self._activity[users] * counts) @ self.links.beam_gain[links]
        return Report(self._measured[env].copy(), leakage)

    def adopt(self, env: int, report: Report) -> None:
        """Let a report come into use."""
        self.reported[env], self.leakage[env] = report
        self.scales[env] = self.by_receiver(report.noise.mean(axis=0) ** -0.5)

    def reported_rise(self, envs: np.ndarray) -> np.ndarray:
        """The reported (N + I) / N of each row, (E, F, N)."""
        return self.by_receiver(self.reported[envs] * self.noise_rise[envs, None])

    def reported_covariances(self) -> np.ndarray:
        """The covariances (B, F, G, S, S) that the reports stand for, which tell no direction of the interference."""
        levels = self.reported * self.noise_rise[:, None]
        return levels.repeat(self.links.groups // self.config.users, axis=2)[..., None, None] * self.thermal

    def to_band_noise(self, grant: Grant, estimated: np.ndarray, errors: np.ndarray) -> None:
        """Rescale scheduled estimates and their errors' powers (E · F, Ns, K) to the noise of their own sub-bands."""
        _rescale(self.reported, self.scales, grant.envs, grant.users, estimated, errors)

    def shared(self, rewards: np.ndarray) -> np.ndarray:
        """The cells' rewards (E,), mixed with the mean of each one's network."""
        means = rewards.reshape(-1, self.config.cells).mean(axis=1).repeat(self.config.cells)
        return (1 - self.network_reward) * rewards + self.network_reward * means

    def observe(self, wanted: Set[str]) -> dict[str, np.ndarray]:
        rise = self.reported_rise(np.arange(self.batch.size)).reshape(
            self.batch.size, *self.config.band_shape, -1
        )
        return {
            "interference": np.log2(rise).clip(0.0, LOG_LIMIT).astype(np.float32),
            "leakage": np.minimum(np.log2(1 + self.leakage), LOG_LIMIT).astype(np.float32),
        }


@lean_kernel
def _average(
    envs: np.ndarray,
    levels: np.ndarray,
    served: np.ndarray,
    beta: float,
    weight: np.ndarray,
    measured: np.ndarray,
    activity: np.ndarray,
) -> None:
    """Take one slot's ``levels`` (E, F, G) of noise, and who was ``served`` (B, F, U), into the users' averages."""
    _, bands, users = served.shape
    groups = levels.shape[2] // users
    for row, env in enumerate(envs):
        weight[env] = beta * weight[env] + 1.0
        for user in range(users):
            sent = 0
            for band in range(bands):
                level = 0.0
                for group in range(user * groups, (user + 1) * groups):
                    level += levels[row, band, group]
                measured[env, band, user] += (level / groups - measured[env, band, user]) / weight[env]
                sent += served[env, band, user]
            activity[env, user] += (sent / bands - activity[env, user]) / weight[env]


@lean_kernel
def _rescale(
    reported: np.ndarray,
    scales: np.ndarray,
    envs: np.ndarray,
    rows: np.ndarray,
    estimated: np.ndarray,
    errors: np.ndarray,
) -> None:
    bands, width = rows.shape[1], scales.shape[1] // reported.shape[2]
    for index in range(len(estimated)):
        env, band = envs[index // bands], index % bands
        for place, row in enumerate(rows[index // bands, band]):
            if row != NOBODY:
                factor = 1.0 / (reported[env, band, row // width] * scales[env, row] ** 2)
                amplitude = np.sqrt(factor)
                for k in range(estimated.shape[2]):
                    entry = estimated[index, place, k]
                    estimated[index, place, k] = complex(amplitude * entry.real, amplitude * entry.imag)
                    errors[index, place, k] *= factor
