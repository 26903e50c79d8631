"""From a grant to its SINRs: every cell sends, the cells of a network hear each other, and the users receive."""

from typing import NamedTuple, cast

import numpy as np

from beamgym.compute.threads import run_in_slices
from beamgym.radio.ageing import EstimateError
from beamgym.radio.coordination import CoordinatedZeroForcing
from beamgym.radio.fading import Fading
from beamgym.radio.grant import Grant
from beamgym.radio.interference import NetworkInterference, antenna_noise
from beamgym.radio.paths import Paths
from beamgym.radio.precoding import Precoder
from beamgym.radio.receivers import Combiner, Receiver
from beamgym.radio.sounding import Sounding

PRODUCTS_PER_THREAD = 500_000  # Less work would not repay the hand-over, and the Python of a further slice.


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
        config = self._config
        self._combines, self._spare_antennas = isinstance(receiver, Combiner), receiver.spare_antennas(config)
        entries = config.subbands * config.streams * config.beams
        products = entries * (config.streams + paths.factors.shape[3] * paths.sharing)
        self._least_slice = -(-PRODUCTS_PER_THREAD // products)
        if precoder.own or receiver.own:  # A user's code gets the whole batch, on the caller's thread.
            self._least_slice = precoder.batch.size

    def play(
        self, grant: Grant, weights: np.ndarray, downlink: np.ndarray, predicts: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The true SINRs (E, F, Ns), and those that the base station expects if its link ``predicts``.

        ``weights`` are the users', (E, U). ``downlink`` (E,) tells whose slot carries data.
        Each thread takes its downlinks through all the stages. In a network, all send before any receives.
        """
        count, network = len(downlink), self._network
        if count < 2 * self._least_slice and not network:
            return self._deliver(self._send(grant, weights), predicts)
        sinrs, sent = np.empty((2, *grant.users.shape)), {}

        def send(start: int, stop: int) -> None:
            sent[start] = self._send(grant.part(start, stop), weights[start:stop])

        def deliver(start: int, stop: int) -> None:
            if network:
                network.hear(grant.envs[start:stop][downlink[start:stop]])
            else:
                send(start, stop)
            sinrs[0, start:stop], sinrs[1, start:stop] = self._deliver(sent.pop(start), predicts)

        if network:
            run_in_slices(send, count, self._least_slice)
        run_in_slices(deliver, count, self._least_slice)
        return sinrs[0], sinrs[1]

    def _send(self, grant: Grant, weights: np.ndarray) -> Sent:
        """Build the precoders on the estimates, and tell any network of them."""
        gains, precoder, network = self._fading.gains(grant.envs), self._precoder, self._network
        channels = None
        if not self._combines:
            channels = self._paths.scheduled(grant, gains).astype(np.complex128, copy=False)
        shape = (-1, *grant.users.shape[2:], grant.beams.shape[1])
        estimated = self._sounding.scheduled(grant, channels).reshape(shape)
        errors = self._sounding.scheduled_errors(grant)
        errors = errors and EstimateError(errors[0].reshape(shape[:2]), errors[1].reshape(shape))
        sizes, powers = grant.sizes.reshape(-1, 2), None if grant.powers is None else _stacked(grant.powers)
        if network and isinstance(precoder, CoordinatedZeroForcing):
            precoders = precoder.avoiding(
                estimated, sizes, errors, precoder.leakage(network, grant, network.served)
            )
        else:
            precoders = precoder.precode(estimated, sizes, errors, precoder.scheduled_weights(grant, weights))
        shares = precoder.power_shares(sizes, powers, shape[1])
        if network:
            network.links.send(grant, precoders, shares, network.served)
        return Sent(grant, gains, channels, estimated, errors, precoders, sizes, powers, shares)

    def _deliver(self, sent: Sent, predicts: bool) -> tuple[np.ndarray, np.ndarray]:
        """It may overwrite the arrays of ``sent``."""
        network, shape = self._network, sent.grant.users.shape
        sinrs = predicted = self._sinrs(sent, network.latest if network else None)
        if predicts and sent.errors:
            if network:
                network.to_band_noise(sent.grant, sent.estimated, sent.errors.power)
            predicted = self._precoder.sinrs(
                sent.estimated, sent.precoders, sent.sizes, sent.powers, sent.errors, self._spare_antennas
            )
        elif predicts and network:
            # Even a base station that knows its channels has only reports of the others'.
            predicted = self._sinrs(sent, network.reported_covariances())
        return sinrs.reshape(shape), predicted.reshape(shape)

    def _sinrs(self, sent: Sent, noise: np.ndarray | None) -> np.ndarray:
        """The SINRs on the true channels, under the covariances ``noise`` (B, F, G, S, S) or else steady noise."""
        grant, precoder = sent.grant, self._precoder
        if sent.channels is None:
            return cast(Combiner, self._receiver).sinrs(grant, sent.gains, sent.precoders, sent.shares, noise)
        channels = sent.channels
        if noise is not None:
            by_row = antenna_noise(noise, grant.envs)
            channels = channels * np.take_along_axis(by_row, grant.users, axis=2)[..., None] ** -0.5
        return precoder.sinrs(_stacked(channels), sent.precoders, sent.sizes, sent.powers)


def _stacked(values: np.ndarray) -> np.ndarray:
    """An array (E, F, ...) with those two axes as one, as the precoders take it."""
    return values.reshape(-1, *values.shape[2:])
