"""A description of a loaded channel source, as lines of text and as beam powers, for ``beamgym inspect``."""

from dataclasses import dataclass

import numpy as np

from beamgym.channels.options import listed
from beamgym.channels.recorded import RecordedChannel
from beamgym.channels.sets import Snapshots
from beamgym.channels.traced import TracedChannel, TracedPaths, path_gains
from beamgym.channels.traced_network import TracedNetwork
from beamgym.radio.codebooks import eigenbeams, fixed_codebook

SAMPLED_USERS = 1000  # The picture needs covariance factors, which are built for at most this many users.
_SAMPLED_ENTRIES = 2**24


@dataclass(frozen=True)
class Summary:
    """Describes the channel model of an env that was made from a file."""

    model: TracedChannel | TracedNetwork | RecordedChannel

    def sampled_factors(self) -> np.ndarray:
        """The factors of the users in coverage, or of some at even intervals if there are many."""
        covered = self.model.population.covered
        most = min(
            SAMPLED_USERS, max(1, _SAMPLED_ENTRIES // (self.model.config.num_antennas * self.model.rank))
        )
        return self.model.factors(covered[:: -(-len(covered) // most)])

    def beam_gain(self) -> np.ndarray:
        """``diag R_n`` (users, M) of the sampled users."""
        factors, config = self.sampled_factors(), self.model.config
        shape = config.array_shape
        codebook = fixed_codebook(config.codebook, shape) or eigenbeams(factors, shape)
        return (np.abs(codebook.to_beams(factors.transpose(0, 2, 1))) ** 2).sum(axis=1)

    def gains_db(self) -> np.ndarray:
        """The gain per antenna of every user who has a channel."""
        gains = self.model.population.gains
        return 10 * np.log10(gains[gains > 0])

    def lines(self) -> list[tuple[str, str]]:
        """A label and a text for each line. A label is left blank where it would repeat."""
        population, config = self.model.population, self.model.config
        channels = population.channels
        low, high = self.gains_db().min(), self.gains_db().max()
        median = 10 * np.log10(population.median_gain)
        origin = "a path table fits any array" if isinstance(self.model, TracedPaths) else "as recorded"
        sections = {
            "source": [f"{channels.source}: {channels.kind}, fingerprint {channels.fingerprint}"],
            "read as": list(channels.notes),
            "carrier": [f"{channels.carrier_ghz:g} GHz, as the source states"]
            if channels.carrier_ghz
            else [],
            "users": [f"{len(population.covered):,} in coverage, of {channels.users:,}"],
            "cells": self._cells(),
            "drops": self._drops(),
            "paths": self._paths(),
            "left out": self._left_out() or ["nobody"],
            "antennas": [f"{config.antennas} ({origin})"],
            "gains": [
                f"{low:.1f} to {high:.1f} {'dB' if channels.file_power_dbm == 0 else 'dBm'} per antenna, "
                f"median {median:.1f}, spread {high - low:.1f} dB"
            ],
            "rank": [self._rank()],
            "fading": [self._fading()],
            "behind": self._behind(),
            "env": [f"antennas={config.antennas} users={config.users} streams={config.streams}"],
        }
        return [
            ("" if row else label, text)
            for label, texts in sections.items()
            for row, text in enumerate(texts)
        ]

    def _drops(self) -> list[str]:
        population = self.model.population
        if population.channels.drops is None:
            return []
        sizes, where = population.drop_sizes, " in the smallest cell" * isinstance(self.model, TracedNetwork)
        return [
            f"{len(sizes):,}, with {sizes.min()} to {sizes.max()} users in coverage{where}; a reset draws from one"
        ]

    def _cells(self) -> list[str]:
        if not isinstance(self.model, TracedNetwork):
            return []
        population, places, lines = self.model.population, self.model.network.station_positions, []
        for index, (cell, size) in enumerate(
            zip(population.cells, population.cell_sizes.sum(axis=0), strict=True)
        ):
            place = "" if places is None else " at ({:.1f}, {:.1f}) m".format(*places[cell.station])
            lines.append(
                f"{index}: {cell.name}{place}, facing {cell.bearing_deg:g}°, with {size:,} users in coverage"
            )
        return lines

    def _paths(self) -> list[str]:
        channels = self.model.population.channels
        table = self.model.table if isinstance(self.model, TracedPaths) else getattr(channels, "taps", None)
        if table is None:
            return []
        delays, sight = "no delays", "no line-of-sight flags"
        if table.delay is not None:
            delays = f"delays from {1e9 * table.delay.min():,.0f} to {1e9 * table.delay.max():,.0f} ns"
        if table.los is not None:
            sight = f"{len(np.unique(table.owners[table.los] % channels.users)):,} users with a line of sight"
        return [f"{table.starts[-1]:,}, {delays}, {sight}"]

    def _left_out(self) -> list[str]:
        population, limit = self.model.population, self.model.config.coverage_db
        weak = population.gains > 0
        weak[population.covered] = False
        reasons = {
            f"with no {'path' if isinstance(self.model, TracedPaths) else 'channel'}": population.gains == 0,
            f"more than {limit or 0:g} dB under the median (coverage_db)": weak,
        }
        name = population.channels.user_name
        return [
            f"{users.sum():,} {reason}: {listed(map(name, np.flatnonzero(users).tolist()), 8)}"
            for reason, users in reasons.items()
            if users.any()
        ]

    def _rank(self) -> str:
        model = self.model
        if isinstance(model, TracedChannel):
            ranks, what = model.table.path_counts[model.population.covered], "paths per user"
        elif isinstance(model, TracedNetwork):
            counts = model.table.path_counts[model.own_links(model.population.covered)]
            ranks, what = counts, "paths from a user's own cell"
        else:
            ranks, what = (
                model.ranks,
                f"eigenmodes per user, holding {100 * model.config.kept_energy:g}% of its energy",
            )
        return f"{ranks.min()} to {ranks.max()} {what}, median {np.median(ranks):g}"

    def _fading(self) -> str:
        model = self.model
        if isinstance(model, TracedPaths) or model.config.needs_paths:
            return (
                f"Rayleigh, drawn for each path{' except a line of sight' if model.config.steady_los else ''}"
            )
        if not isinstance(model.channels, Snapshots):
            return "Rayleigh, drawn from each covariance"
        times = model.channels.values.shape[1]
        if model.first_replayed is None:
            return "Rayleigh, drawn from the covariance of all of a user's snapshots"
        first = model.first_replayed
        return f"statistics from the first {first} snapshots; the other {times - first} are replayed"

    def _behind(self) -> list[str]:
        if isinstance(self.model, TracedNetwork):
            return self._behind_in_network(self.model)
        if not isinstance(self.model, TracedChannel):
            return []
        table, config, population = self.model.table, self.model.config, self.model.population
        behind = np.cos(table.azimuth - np.radians(config.bearing_deg)) < 0
        power = np.bincount(
            table.owners, behind * path_gains(table.power_db, table.azimuth, config), table.users
        )
        shares = power[population.covered] / population.gains[population.covered]
        return [
            f"{shares.mean():.0%} of a user's power, on average, leaves behind an array with "
            f"bearing_deg={config.bearing_deg:g} and front_to_back_db={config.front_to_back_db:g}"
        ]

    @staticmethod
    def _behind_in_network(model: TracedNetwork) -> list[str]:
        population, table, shares = model.population, model.table, []
        owners, bounds = table.owners, table.starts[:: model.network.users]
        for index, cell in enumerate(population.cells):
            rows = slice(*bounds[cell.station : cell.station + 2])
            behind = np.cos(table.azimuth[rows] - np.radians(cell.bearing_deg)) < 0
            users = model.network.users
            power = np.bincount(owners[rows] % users, behind * cell.gains(model.network, rows), users)
            own = population.covered[population.serving[population.covered] == index]
            shares.append(power[own] / population.gains[own])
        return [
            f"{np.concatenate(shares).mean():.0%} of a user's power, on average, leaves behind its own cell's array"
        ]
