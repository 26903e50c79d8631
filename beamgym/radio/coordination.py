"""Coordinated beamforming: a precoder that also avoids the users whom the neighbouring cells serve."""

import numpy as np

from beamgym.config import number, setting
from beamgym.errors import InputError
from beamgym.radio.ageing import EstimateError
from beamgym.radio.grant import Grant
from beamgym.radio.interference import NetworkInterference
from beamgym.radio.precoding import RobustZeroForcing
from beamgym.stage import Batch, Start


class CoordinatedZeroForcing(RobustZeroForcing):
    """``W = (Hᴴ H + avoidance · R + α I)⁻¹ Hᴴ``, with the α of ``robust-rzf``.

    R is the sum of the covariances of the links to the other cells' users who are sent data on the same sub-band, each
    over that user's averaged noise. So the cells are taken to share their statistical CSI, and their schedules without
    delay. A scheduler cannot know those, so the scorer takes R as 0.
    """

    is_robust_rzf = True

    avoidance: float = setting(1.0, number(0, 1e6))

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        if self.config.cells == 1:
            raise InputError(
                "precoder='coordinated-rzf' avoids the users of other cells, and this env has one cell. Use "
                "BeamSched-Network-v0, or precoder='robust-rzf'."
            )
        self._covariances: dict[int, np.ndarray] = {}  # (links, M · M) of the links on which each cell sends

    def reset(self, env: int, start: Start) -> None:
        self._covariances.pop(env, None)

    def leakage(self, network: NetworkInterference, grant: Grant, served: np.ndarray) -> np.ndarray:
        """R (E · F, K, K) on the selected beams, for the users (B, F, U) who are ``served``."""
        config = self.config
        leakage = np.zeros((len(grant.envs), config.subbands, config.beams**2), np.complex128)
        for row in np.flatnonzero(served[grant.envs].any(axis=(1, 2))).tolist():
            env, beams = int(grant.envs[row]), grant.beams[row]
            links, (rows, users), counts = network.heard_by(env)
            if env not in self._covariances:
                factors = network.links.factors[links].reshape(
                    len(rows), config.num_antennas, network.links.sharing * self.batch.rank
                )
                products = factors @ factors.conj().swapaxes(1, 2) / np.float32(network.links.sharing)
                self._covariances[env] = products.reshape(len(rows), config.num_antennas**2)
            chosen = self._covariances[env][
                :, (beams[:, None] * config.num_antennas + beams).ravel() % config.num_antennas**2
            ]
            used = np.outer(beams >= 0, beams >= 0).ravel()
            leakage[row] = (served[rows, :, users].T * counts) @ chosen * used
        return leakage.reshape(-1, config.beams, config.beams)

    def avoiding(
        self, channels: np.ndarray, sizes: np.ndarray, errors: EstimateError | None, leakage: np.ndarray
    ) -> np.ndarray:
        """As ``precode``, with each matrix's ``leakage`` R."""
        adjoints = channels.conj().swapaxes(1, 2)
        # A sub-band without users has no regulariser, and any will do for it.
        alphas = np.where(sizes[:, 0] > 0, self.regularisers(sizes, errors), 1.0)
        loaded = self.avoidance * leakage + alphas[:, None, None] * np.eye(channels.shape[2])
        return np.linalg.solve(adjoints @ channels + loaded, adjoints)
