"""From a grant to its SINRs: every cell sends, the cells of a network hear each other, and the users receive."""

from typing import NamedTuple, cast

import numpy as np

from beamgym.radio.ageing import EstimateError
from beamgym.radio.coordination import CoordinatedZeroForcing
from beamgym.radio.fading import Fading
from beamgym.radio.grant import Grant
from beamgym.radio.interference import NetworkInterference, antenna_noise
from beamgym.radio.paths import Paths
from beamgym.radio.precoding import Precoder
from beamgym.radio.receivers import Combiner, Receiver
from beamgym.radio.sounding import Sounding


class Sent(NamedTuple):
    """One slot's transmissions. The arrays after ``gains`` have one leading axis of E · F sub-bands."""

    grant: Grant
    gains: np.ndarray  # (E, G, rank), of the paths
    channels: np.ndarray | None  # the true H, unless the users combine their antennas
    estimated: np.ndarray
    errors: EstimateError | None
    precoders: np.ndarray
    sizes: np.ndarray
    powers: np.ndarray | None
    shares: np.ndarray  # of the power, for each column of the precoders


class Air:
    """Runs the stages between the action and the link. ``network`` is None for single cells."""

    def __init__(
        self,
        paths: Paths,
        fading: Fading,
        sounding: Sounding,
        precoder: Precoder,
        receiver: Receiver,
        network: NetworkInterference | None,
    ) -> None:
        self._paths, self._fading, self._sounding, self._config = paths, fading, sounding, precoder.config
        self._precoder, self._receiver, self._network = precoder, receiver, network

    def send(self, grant: Grant, weights: np.ndarray, backlog: np.ndarray, downlink: np.ndarray) -> Sent:
        """Build the precoders on the estimates, and let any neighbours hear them.

        ``weights`` and ``backlog`` are the users', (E, U). ``downlink`` (E,) tells whose slot carries data.
        """
        gains, precoder, network = self._fading.gains(grant.envs), self._precoder, self._network
        channels = None
        if not isinstance(self._receiver, Combiner):
            channels = self._paths.scheduled(grant, gains).astype(np.complex128, copy=False)
        estimated = _stacked(self._sounding.scheduled(grant, channels))
        errors = self._sounding.scheduled_errors(grant)
        errors = errors and EstimateError(*map(_stacked, errors))
        sizes, powers = _stacked(grant.sizes), None if grant.powers is None else _stacked(grant.powers)
        served = grant.served(backlog, self._config.rows_per_user) if network else np.zeros(0, np.bool_)
        if network and isinstance(precoder, CoordinatedZeroForcing):
            precoders = precoder.avoiding(estimated, sizes, errors, precoder.leakage(network, grant, served))
        else:
            precoders = precoder.precode(estimated, sizes, errors, precoder.scheduled_weights(grant, weights))
        shares = precoder.power_shares(sizes, powers, self._config.streams)
        if network:
            network.hear(grant, precoders, shares, served, downlink)
        return Sent(grant, gains, channels, estimated, errors, precoders, sizes, powers, shares)

    def deliver(self, sent: Sent, predicts: bool) -> tuple[np.ndarray, np.ndarray]:
        """The true SINRs (E, F, Ns), and those that the base station expects if its link ``predicts``.

        It may overwrite the arrays of ``sent``.
        """
        network, shape = self._network, sent.grant.users.shape
        sinrs = predicted = self._sinrs(sent, network.latest if network else None)
        if predicts and sent.errors:
            if network:
                network.to_band_noise(sent.grant, sent.estimated, sent.errors.power)
            spare_antennas = self._receiver.spare_antennas(self._config)
            predicted = self._precoder.sinrs(
                sent.estimated, sent.precoders, sent.sizes, sent.powers, sent.errors, spare_antennas
            )
        elif predicts and network:
            # Even a base station that knows its channels has only reports of the others'.
            predicted = self._sinrs(sent, network.reported_covariances())
        return sinrs.reshape(shape), predicted.reshape(shape)

    def _sinrs(self, sent: Sent, noise: np.ndarray | None) -> np.ndarray:
        """The SINRs on the true channels, under the covariances ``noise`` (B, F, G, S, S) or else steady noise."""
        grant, precoder = sent.grant, self._precoder
        if isinstance(self._receiver, Combiner):
            return self._receiver.sinrs(grant, sent.gains, sent.precoders, sent.shares, noise)
        channels = cast(np.ndarray, sent.channels)
        if noise is not None:
            by_row = antenna_noise(noise, grant.envs)
            channels = channels * np.take_along_axis(by_row, grant.users, axis=2)[..., None] ** -0.5
        return precoder.sinrs(_stacked(channels), sent.precoders, sent.sizes, sent.powers)


def _stacked(values: np.ndarray) -> np.ndarray:
    """An array (E, F, ...) with those two axes as one, as the precoders take it."""
    return values.reshape(-1, *values.shape[2:])
