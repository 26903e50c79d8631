"""A network in plain NumPy: the plain cell in each of its cells, and a link from every cell to every user."""

import copy
import dataclasses
from dataclasses import dataclass

import numpy as np

from beamgym.channels.model import Drop
from beamgym.channels.network import NetworkDrop
from beamgym.radio.doppler import Motion
from tests.oracles.fixed_channels import complex_normal
from tests.oracles.nr_cell import PlainCell
from tests.oracles.nr_radio import PlainRadio
from tests.oracles.radio_draws import EnvDraws

SIZES = {"antennas": 6, "users": 3, "streams": 3, "beams": 4, "snr_db": 25}


@dataclass
class SmallNetwork:
    """A channel model with a few random paths on every link. A user's own cell is about 6 dB the strongest."""

    cells: int = 3
    users: int = 3
    antennas: int = 6
    rank: int = 3
    reference_gain: float = 1.0

    def draw(self, rng):
        count, homes = self.cells * self.users, np.arange(self.cells).repeat(self.users)
        shape, stations = (count, self.rank), []
        for cell in range(self.cells):
            gains = 10 ** ((rng.normal(0, 2, count) - 6 * (homes != cell)) / 20)
            factors = (
                gains[:, None, None] * complex_normal(rng, count, self.antennas, self.rank) / self.rank**0.5
            )
            los = (np.arange(self.rank) == 0) & (rng.random((count, 1)) < 0.5)
            stations.append(Drop(factors, None, rng.uniform(0, 1e-6, shape), los, rng.uniform(-3, 3, shape)))
        sites = 100 * np.column_stack([np.arange(self.cells), np.zeros(self.cells)])
        return NetworkDrop(stations, self.users, sites, None, sites[homes] + rng.uniform(-40, 40, (count, 2)))


def small_network(**keywords):
    """The keywords of a quick network of three cells, for ``BeamSchedNetworkEnv`` or a network's id."""
    sizes = SIZES | keywords
    return {"channels": SmallNetwork(sizes.get("cells", 3), sizes["users"], sizes["antennas"]), **sizes}


def joined(drops):
    """One drop with the users of all of these."""

    def stack(parts):
        return None if parts[0] is None else np.concatenate(parts)

    names = ("factors", "delays", "los", "arrivals", "user_cosines")
    motion = drops[0].motion and Motion(*map(stack, zip(*(drop.motion for drop in drops), strict=True)))
    return Drop(**{name: stack([getattr(drop, name) for drop in drops]) for name in names}, motion=motion)


class LinkDraws(EnvDraws):
    """The draws of the links of one rank. A user has the speed that it has in its own cell."""

    def __init__(self, own, rank):
        self.__dict__ = copy.deepcopy(own.__dict__)
        self._own = own
        self.keys["fading"] = np.random.default_rng(own.keys["interference"]).bit_generator.random_raw(
            rank + 1
        )[-1]

    def sinusoids(self, rows):
        return *super().sinusoids(rows)[:3], self._own.sinusoids(rows)[3]


class NetworkCell(PlainCell):
    """Its paths are divided by the root of ``rise``. All that is measured and reported is over the thermal noise."""

    def __init__(self, config, drop, power, draws, rise):
        scaled = drop.factors / np.sqrt(rise).repeat(len(drop.factors) // config.users)[:, None, None]
        super().__init__(config, dataclasses.replace(drop, factors=scaled), power, draws)
        self.rise, self.covariance, self.leakage = rise, None, None
        self.history = []  # (slot, the noise (F, U) that was measured, the users (F, U) who were sent data)

    def averages(self, slot):
        """Each user's averaged noise (F, U) and share of the band (U,), before a slot."""
        config, past = self.config, [entry for entry in self.history if entry[0] < slot]
        if not past:
            return np.tile(self.rise, (config.subbands, 1)), np.full(config.users, config.load)
        weights = config.report_beta ** np.arange(len(past))[::-1]
        noise, served = (np.average([entry[part] for entry in past], 0, weights) for part in (1, 2))
        return noise, served.mean(axis=0)

    def reported(self):
        return self.averages(self.radio.measured_at(self.slot))[0]

    def scales(self):
        return np.sqrt(self.rise / self.reported().mean(axis=0))[self.radio.owner]

    def known(self, band, chosen, beams):
        (matrix, correlation, errors), scales = (
            super().known(band, chosen, beams),
            self.scales()[chosen, None],
        )
        return matrix * scales, correlation, errors * scales**2

    def precoder(self, band, chosen, beams, scores):
        return super().precoder(band, chosen, beams, scores, self.leakage[band][np.ix_(beams, beams)])

    def noises(self, band):
        reported, rise = self.reported(), self.rise[:, None, None]
        assumed = reported[band, :, None, None] * np.eye(self.config.user_antennas) / rise
        return (
            self.covariance[band] / rise,
            assumed,
            (reported[band] / reported.mean(axis=0))[self.radio.owner],
        )

    def _separate_noise(self, covariance, antenna):
        return covariance[antenna, antenna].real


class PlainNetwork:
    """One episode of a simulator's first network. A link past ``interferers`` counts with its mean."""

    def __init__(self, simulator):
        config, network, power = simulator.config, simulator.networks[0], simulator.power
        self.config, self.power, self.cells, self.links = config, power, [], {}
        users, antennas = config.users, config.user_antennas
        self.mean = power * network.mean_interference(antennas).reshape(
            config.cells, users, config.cells, antennas, -1
        )
        for cell in range(config.cells):
            own, others = cell * users + np.arange(users), [c for c in range(config.cells) if c != cell]
            gains = np.einsum("ucaa->uc", self.mean[cell]).real / antennas
            rise, draws = 1 + config.load * gains[:, others].sum(axis=1), EnvDraws(simulator, cell)
            self.cells.append(NetworkCell(config, network.paths(cell, own), power, draws, rise))
            order = [sorted(others, key=lambda other, row=row: -row[other]) for row in gains]
            for rank in range(min(config.interferers, len(others))):
                drop = joined([network.paths(order[u][rank], own[u : u + 1]) for u in range(users)])
                radio = PlainRadio(config, drop, LinkDraws(draws, rank))
                self.links |= {(order[u][rank], cell, u): radio for u in range(users)}

    def _covariance(self, link):
        """The mean ``g gᴴ`` (M, M) of a link, over its user's antennas."""
        antennas = self.config.user_antennas
        factors = self.links[link].factors[link[2] * antennas : (link[2] + 1) * antennas]
        return np.einsum("amr,anr->mn", factors, factors.conj()) / antennas

    def leakage(self, cell):
        """What one cell has been told of its beams' leakage, (M,)."""
        slot, total = (
            self.cells[cell].radio.measured_at(self.cells[cell].slot),
            np.zeros(self.config.num_antennas),
        )
        for link in (link for link in self.links if link[0] == cell):
            noise, activity = self.cells[link[1]].averages(slot)
            total += (
                self.power
                * np.diag(self._covariance(link)).real
                * activity[link[2]]
                / noise[:, link[2]].mean()
            )
        return total

    def step(self, actions):
        config, slot = self.config, self.cells[0].slot
        decoded = [cell.decode(action) for cell, action in zip(self.cells, actions, strict=True)]
        served = np.zeros((config.cells, config.subbands, config.users), bool)
        for index, (users, beams, _, _) in enumerate(decoded):
            for band, chosen in enumerate(users):
                served[index, band, self.cells[index].radio.owner[chosen]] = bool(beams)
            served[index] &= self.cells[index].backlog() > 0
        for cell in self.cells:
            cell.radio.estimate(slot)  # Its estimator learns from every sounding, even in a silent cell.
            cell.leakage = np.zeros((config.subbands, config.num_antennas, config.num_antennas), complex)
        for link in self.links if config.precoder == "coordinated-rzf" else ():
            source, home, user = link
            counted = (
                config.avoidance * self._covariance(link) / self.cells[home].averages(slot)[0][:, user].mean()
            )
            self.cells[source].leakage += served[home, :, user, None, None] * counted
        if decoded[0][3]:
            self._interfere(slot, decoded, served)
        results = [cell.step(action) for cell, action in zip(self.cells, actions, strict=True)]
        rewards = np.array([result[0] for result in results])
        rewards = (1 - config.network_reward) * rewards + config.network_reward * rewards.mean()
        return rewards, [result[3] for result in results]

    def _interfere(self, slot, decoded, served):
        config, antennas = self.config, self.config.user_antennas
        total = np.tile(np.eye(antennas, dtype=complex), (config.cells, config.subbands, config.users, 1, 1))
        channels = {radio: radio.channel(slot) for radio in set(self.links.values())}
        for source, band in np.argwhere(served.any(axis=2)):
            users, beams, scores, _ = decoded[source]
            precoder = self.cells[source].precoder(band, users[band], beams, scores)
            for home, user in np.ndindex(config.cells, config.users):
                if (source, home, user) in self.links:
                    channel = channels[self.links[source, home, user]][band].reshape(
                        config.users, antennas, -1
                    )
                    received = channel[user][:, beams].conj() @ precoder
                    total[home, band, user] += received @ received.conj().T
                elif home != source:
                    total[home, band, user] += self.mean[home, user, source]
        for cell, covariance, own in zip(self.cells, total, served, strict=True):
            cell.covariance = covariance
            cell.history.append((slot, np.einsum("fuaa->fu", covariance).real / antennas, own))
