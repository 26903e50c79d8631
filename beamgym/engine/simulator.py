"""A batch of independent downlinks: the one system behind the single and the vector env."""

import math
import warnings
import zlib
from collections.abc import Callable, Set
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from beamgym.channels.model import Drop
from beamgym.channels.network import NetworkDrop
from beamgym.compute.threads import run_in_slices
from beamgym.config import SNR_RANGE_DB
from beamgym.engine.config import Config, configure
from beamgym.engine.drops import Drops
from beamgym.engine.fused import FusedStep, can_fuse
from beamgym.engine.networks import Networks, check_networks
from beamgym.engine.observation import PER_USER_KEYS, Observation, observe_users, observed_entries
from beamgym.engine.scorer import Scorer
from beamgym.engine.step import Outcome, Pipeline
from beamgym.errors import InputError
from beamgym.radio.codebooks import Codebook
from beamgym.stage import Batch, as_pairs

MAX_FACTOR_ENTRIES = 2**28  # 4 GiB of complex numbers
OBSERVATIONS_PER_THREAD = 256
_OF_EVERY_ENV = frozenset(("beam_power", "block_phase", *PER_USER_KEYS))


def total_power(config: Config, reference_gain: float) -> float:
    """P at unit noise: ρ / M, or what the link budget gives channels scaled by ``reference_gain``."""
    if config.snr_db is not None:
        return 10 ** (config.snr_db / 10) / config.num_antennas
    assert config.tx_power_dbm is not None and config.noise_dbm is not None
    power = 10 ** ((config.tx_power_dbm - config.noise_dbm) / 10) * reference_gain
    snr_db = 10 * math.log10(power * config.num_antennas)
    if not SNR_RANGE_DB[0] <= snr_db <= SNR_RANGE_DB[1]:
        raise InputError(
            f"tx_power_dbm={config.tx_power_dbm:g} and noise_dbm={config.noise_dbm:g} give an SNR of "
            f"{snr_db:.0f} dB, outside {SNR_RANGE_DB[0]:g} to {SNR_RANGE_DB[1]:g} dB. Check both, and that the "
            "channels hold absolute gains; if they do not, use snr_db."
        )
    return power


class Simulator:
    """``batch`` downlinks that share a config. Each has its own drop, random streams and clock.

    In a network a downlink is a cell, and row ``n · cells + c`` is cell c of network n. The cells of one network are
    reset and stepped together. A ``batch`` of None is one network.
    """

    def __init__(self, batch: int | None, /, **keywords: Any) -> None:
        self.config, self.model = config, model = configure(**keywords)
        batch = config.cells if batch is None else batch
        if config.cells > 1:
            check_networks(config, batch, model.rank)
        self.batch, self.keywords = batch, keywords
        entries = batch * config.antenna_rows * config.num_antennas * max(model.rank, config.subbands)
        size = f"{batch} env(s) × {config.antenna_rows} users × {config.num_antennas} antennas × rank {model.rank}"
        size += f" or {config.subbands} sub-bands" * (config.subbands > 1)
        if entries > MAX_FACTOR_ENTRIES:
            raise InputError(
                f"{size} is {entries:,} channel entries, past the limit of {MAX_FACTOR_ENTRIES:,}. Lower one of them."
            )
        for sentence in config.idle_keywords():
            warnings.warn(sentence, stacklevel=3)
        self.power = total_power(config, model.reference_gain)
        self.steps = np.zeros(batch, np.int64)
        """Each downlink's slots since its reset."""
        self.policy_seeds = np.zeros(batch, np.uint64)
        """For a policy's own randomness: one for each episode."""
        self._too_large = (
            f"There is not enough memory for {size}, which takes {entries / 5e7:.1f} GB. Lower one of them."
        )
        shared = Batch(config, batch, model.rank, self.power, self.steps)
        try:
            self._drops = Drops(shared, model)
            self.paths, self.rows, self.revisions = self._drops.paths, self._drops.rows, self._drops.revisions
            self.pipeline = Pipeline(shared, config, self.paths, self.rows)
        except MemoryError:
            raise InputError(self._too_large) from None
        self._networks = self.pipeline.network and Networks(shared, self._drops, self.pipeline.network)
        self.scorer = Scorer(self.pipeline)
        self.fused = FusedStep(config, self.pipeline, self.paths) if can_fuse(config) else None
        """Runs in place of the pipeline, where it does the same."""
        self.outcome = Outcome(np.zeros(batch), {})
        """The latest step. Its arrays go to the caller too, so nothing but the renderer reads them."""
        self._all_envs, self._keys = np.arange(batch), frozenset(observed_entries(config, model.rank))
        self._block_length = config.coherence_steps if config.stages.fading.in_blocks else 1
        entries_of = {stage: frozenset(stage.entries(config)) for stage in self.pipeline.stages}
        self._observers = [(stage, keys) for stage, keys in entries_of.items() if keys]
        self._salts = {stage.keyword: zlib.crc32(stage.keyword.encode()) for stage in self.pipeline.stages}

    @property
    def drops(self) -> dict[int, Drop]:
        """Each downlink's users, where they are now."""
        return self._drops.present

    @property
    def networks(self) -> dict[int, NetworkDrop]:
        """The drop of each network, with its map. It is empty for single cells."""
        return self._networks.present if self._networks else {}

    @property
    def codebooks(self) -> dict[int, Codebook]:
        """Each downlink's beams."""
        return self._drops.codebooks

    @property
    def beam_gain(self) -> np.ndarray:
        """``diag R_n``, (B, N, M)."""
        return self.rows.beam_gain

    def reset(self, env: int, rng: np.random.Generator) -> None:
        """Start a new episode in one downlink, or in the network whose first cell it is.

        The drop, and each downlink's policy and stages, get their own random streams.
        """
        streams = rng.bit_generator.random_raw((self.config.cells, 4))
        seed = getattr(rng.bit_generator.seed_seq, "entropy", None)
        rows, networks, begun = range(env, env + len(streams)), self._networks, False
        try:
            drop = self._drops.draw(streams[0, 3], seed if isinstance(seed, int) else None)
            if networks:
                begun = True
                networks.reset(env, drop)
            else:
                self._drops.begin(env, drop)
                begun = True
            for row, (fading, traffic, self.policy_seeds[row], _) in zip(rows, streams, strict=True):
                # The draws scramble their key, so keys that differ in any bits give unrelated streams.
                keys = {name: fading ^ np.uint64(salt << 32) for name, salt in self._salts.items()}
                self.pipeline.reset(row, keys | {"fading": fading, "traffic": traffic})
                if networks:
                    networks.start_fading(row, self.pipeline.fading.user_speeds(row))
        except BaseException as error:
            for row in rows if begun else ():  # Half of the new episode is in place, so none can be played.
                self.drops.pop(row, None)
            if isinstance(error, MemoryError):
                raise InputError(self._too_large) from None
            raise

    def step(
        self, scores: np.ndarray, active: np.ndarray | None = None, early: Observation | None = None
    ) -> Outcome:
        """Advance the active downlinks (all by default) by one slot, under checked scores (B, F · N + M).

        The other downlinks' rows hold zeros. If it raises, nothing has changed. A fused step's threads may put
        entries of the next observation into the empty dict ``early``, which spares ``observe`` a hand-over of its own.
        """
        self.require_reset()
        envs = self._all_envs if active is None else np.flatnonzero(active)
        if not len(envs):
            return Outcome(np.zeros(self.batch), {})
        blocks = self._drops.upcoming(envs)
        if self.fused and early is not None and active is None and not blocks:
            self.outcome = reward, info = self.fused.step(scores, envs, self._begin_users(early, True))
        else:
            self.outcome = reward, info = (self.fused or self.pipeline).step(scores, envs)
        if len(envs) < self.batch:
            padded = {key: self._padded(rows, envs) for key, rows in info.items()}
            self.outcome = Outcome(self._padded(reward, envs), padded)
        self._drops.install(blocks)
        self.pipeline.sounding.advance(envs)
        return self.outcome

    def observe(self, keys: Set[str] | None = None, early: Observation | None = None) -> Observation:
        """The observation of every downlink, in new arrays. With ``keys``, it has only those of its entries.

        ``early`` is what the latest ``step`` has made of it, if nothing has been reset since.
        """
        wanted, observation = self._keys if keys is None else self._keys & keys, early or {}
        if not (observation or wanted.isdisjoint(_OF_EVERY_ENV)):
            fill = self._begin_users(observation, "beam_power" in wanted)
            run_in_slices(fill, self.batch, OBSERVATIONS_PER_THREAD)
        if "factors" in wanted:
            observation["factors"] = as_pairs(self.rows.factors)
        if "channel" in wanted:
            channels = self.pipeline.channels(self._all_envs)
            observation["channel"] = as_pairs(channels if self.config.subbands > 1 else channels[:, 0])
        for stage, entries in self._observers:
            if not wanted.isdisjoint(entries):
                observation |= stage.observe(wanted)
        if len(observation) > len(wanted):
            return {key: entry for key, entry in observation.items() if key in wanted}
        return observation

    def stamps(self) -> dict[str, bytes]:
        """For each large entry of the observation that lasts for several slots, a value that changes when it does."""
        drops = self.revisions.tobytes()
        stamps: dict[str, bytes] = {key: drops for key in ("beam_power", "factors") if key in self._keys}
        if "estimate" in self._keys:
            stamps["estimate"] = drops + (self.steps - self.pipeline.sounding.ages(self._all_envs)).tobytes()
        return stamps

    def _begin_users(self, observation: Observation, with_power: bool) -> Callable[[int, int], None]:
        """Add empty arrays for the entries that every env has. Returns what fills a range of their rows."""
        pipeline, source = self.pipeline, self._drops.beam_power
        heard = pipeline.feedback.last_rate
        per_user = np.empty((len(PER_USER_KEYS), *heard.shape), np.float32)
        phase = np.empty((self.batch, 1), np.float32)
        power = np.empty(source.shape if with_power else 0, np.float32)
        arrays = self.steps, pipeline.traffic.users, pipeline.weighting.weights, heard

        def fill(start: int, stop: int) -> None:
            if with_power:
                power[start:stop] = source[start:stop]
            observe_users(*arrays, self._block_length, per_user, phase, start, stop)

        observation["beam_power"], observation["block_phase"] = power, phase
        for row, key in enumerate(PER_USER_KEYS):
            observation[key] = per_user[row]
        return fill

    def channel(self, env: int) -> np.ndarray:
        """The channels g_n (N, M), or (F, N, M) with sub-bands, that one downlink's next step will use."""
        self.require_reset()
        channel = self.pipeline.channels(self._all_envs[env : env + 1])[0]
        return channel if self.config.subbands > 1 else channel[0]

    def metrics(self, env: int | np.ndarray) -> dict[str, Any]:
        """What the stages have measured in one downlink's episode so far, such as ``bler``.

        With an array of downlinks, such as a network's cells, each metric is taken over all their users together.
        """
        envs = np.atleast_1d(env)
        return {name: value for stage in self.pipeline.stages for name, value in stage.metrics(envs).items()}

    def require_reset(self) -> None:
        """Raise unless every downlink has a drop."""
        if len(self._drops.present) < self.batch:
            raise ResetNeeded("The environment has no drop yet. Call reset() first.")

    def _padded(self, rows: np.ndarray, envs: np.ndarray) -> np.ndarray:
        padded = np.zeros((self.batch, *rows.shape[1:]), rows.dtype)
        padded[envs] = rows
        return padded
