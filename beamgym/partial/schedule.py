"""A batch of schedules that grows a layer at a time."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from beamgym.engine.observation import Observation
from beamgym.engine.step import Pipeline
from beamgym.errors import InputError, one_of
from beamgym.partial.blocks import Blocks
from beamgym.partial.checks import checked_beams, checked_choices, checked_observations, checked_weights
from beamgym.partial.features import FEATURES, Features, by_user
from beamgym.partial.knowledge import Knowledge, relative
from beamgym.partial.memory import Memory
from beamgym.partial.offers import offer_picks
from beamgym.partial.overview import Overview
from beamgym.partial.rzf import CLEAR, EXACT, PREDICTED
from beamgym.partial.sinrs import Layers, Precoding, on_beams, padded
from beamgym.partial.truth import Downlinks, TrueSlot, Truth, env_weights
from beamgym.policies.layers import downlinks_of
from beamgym.policies.view import View, read_only
from beamgym.radio.ageing import EstimateError
from beamgym.radio.grant import NOBODY

PRIORITIES = ("env", "tuned")
# These entries tell an env's present observation from any other, and no level of knowledge hides them.
_COMPARED = ("weights", "queues", "average_rate", "block_phase", "beam_power")


class _Turn(NamedTuple):
    """What the next pick is chosen from."""

    mask: np.ndarray  # (B, F, N + 1)
    gains: np.ndarray  # (2, B, F, W) under the predicted SINRs
    carried: np.ndarray  # (B, N) the sum of the predicted rates that each row's user has so far


class PartialSchedule:
    """The schedules of one slot in B sub-envs. Each ``pick`` adds at most one layer to each of their F sub-bands.

        schedule = beamgym.PartialSchedule(envs)
        schedule.begin(observations)
        while not schedule.done:
            schedule.pick(choose(schedule.features, schedule.mask))
        envs.step(schedule.action)

    It remembers earlier slots and sees a new episode by itself, so call ``begin`` in every slot, in order.

    Args:
        envs: a single env, a vector env or a network, under any wrappers. A policy gives its ``View``.
        priorities: the weights of the gains and values: the ``"env"``'s, or those ``"tuned"`` for its headline metric.
    """

    FEATURES = FEATURES
    """The names of the C features."""

    def __init__(self, envs: Any, priorities: str = "env") -> None:
        self.priorities = one_of("priorities", priorities, PRIORITIES)
        self._view = envs if isinstance(envs, View) else None
        self._downlinks = downlinks_of(envs) if self._view is None else [(envs._simulator, envs._env)]
        self._memory: Memory | None = None
        self._turn: _Turn | None = None

    def begin(
        self, observations: Observation, beams: ArrayLike | None = None, weights: ArrayLike | None = None
    ) -> None:
        """Start empty schedules for the slot that follows.

        Args:
            observations: the env's own, in the shapes that it gives them. They may be another env's of the same sizes.
            beams: the beams (B, K) of each sub-env. By default it chooses them, for the rows that have most weight.
            weights: your own weights (B, N) on the rows' rates, in place of the ``priorities``.
        """
        config, pipeline = self._downlinks[0][0].config, self._downlinks[0][0].pipeline
        seen, lead = checked_observations(observations, config)
        given_beams = None if beams is None else checked_beams(beams, lead, config)
        self._given_weights = None if weights is None else checked_weights(weights, lead, config)
        known = self._knowledge(seen)
        self._config, self._lead, self._weights = config, lead, self._priorities(known)
        if self._given_weights is not None:
            self._weights = relative(self._given_weights)
        matched = np.zeros(self._weights.shape, np.bool_)
        if given_beams is None:
            given_beams, matched = known.choose_beams(self._weights)
        # As in the env, the beams are in increasing order, and the unused places come last.
        self._beams = np.sort(given_beams.astype(np.uint64), axis=1).astype(np.int64)
        self._compared = {key: seen[key].copy() for key in _COMPARED}
        self._open_slot(pipeline, known, matched)

    def overview(self, observations: Observation) -> Overview:
        """The slot that follows these ``observations``, before its beams are chosen. It needs an observed estimate.

        The ``observations`` are the env's own, in the shapes that it gives them. This counts as the slot's call of
        ``begin`` for what the schedule remembers, and ``begin`` may still follow.
        """
        seen, lead = checked_observations(observations, self._downlinks[0][0].config)
        known = self._knowledge(seen)
        return Overview(known, self._priorities(known), lead)

    def true_slot(self, observations: Observation) -> TrueSlot:
        """The true channels in the slot that follows the env's present ``observations``, for judging whole schedules.

        The ``observations`` have the shapes that the env gives them. Like ``values``, this is for training, and a
        policy needs ``knows = "instantaneous"``.
        """
        seen = checked_observations(observations, self._downlinks[0][0].config)[0]
        downlinks = self._readable_downlinks(len(seen["weights"]))
        compared = {key: seen[key] for key in _COMPARED}
        if len(downlinks) != len(seen["weights"]) or not _is_present(compared, downlinks):
            raise InputError(
                "These observations are not the env's present ones, so its true channels are not theirs. Ask for the "
                "true slot before the env steps."
            )
        return TrueSlot(downlinks, self._knowledge(seen))

    @property
    def done(self) -> bool:
        """Whether no sub-band can take another layer. Before an uplink slot, that holds from the start."""
        return not self._present().mask[..., :-1].any()

    @property
    def mask(self) -> np.ndarray:
        """The choices (B, F, N + 1) that are allowed: a row, or last of all to stop. Each sub-band has at least one."""
        return self._present().mask.copy()

    @property
    def features(self) -> np.ndarray:
        """The float32 features (B, F, N, C) of each row on each sub-band, from the observations alone."""
        turn, layers, sinrs = self._present(), self._layers, self._sinrs
        allowed = np.ascontiguousarray(turn.mask[..., :-1])
        exact, clear = (self._blocks.gains(layers, allowed, sinrs.of_kind(kind)) for kind in (EXACT, CLEAR))
        left = self._blocks.need - turn.carried
        return self._features.of_picks(layers, allowed, sinrs, (turn.gains, exact, clear), turn.carried, left)

    @property
    def beams(self) -> np.ndarray:
        """The beams (B, K) of each sub-env, in increasing order, and then −1 for each that is not used."""
        self._present()
        return read_only(self._beams)

    @property
    def rows(self) -> np.ndarray:
        """The rows (B, F, Ns) of each sub-band, in the order in which they were picked, and then −1."""
        self._present()
        return self._layers.rows.copy()

    @property
    def action(self) -> np.ndarray:
        """The env's action (B, F · N + M) for the picks so far, or with the leading axes of the observations.

        Each pick has the score 1, so under ``action="powers"`` the layers of a sub-band get equal powers.
        """
        self._present()
        config, batch = self._config, len(self._beams)
        if not (config.stages.action.flexible or self.done):
            env, band = np.argwhere(self.mask[..., :-1].any(axis=2))[0]
            raise InputError(
                f"Sub-env {env}, sub-band {band} has {self._layers.counts[env, band]} of the {config.streams} layers "
                f'that action={config.action!r} needs. Pick until the schedule is done, or use action="flexible".'
            )
        beams = np.zeros((batch, config.num_antennas + 1))  # The last place takes the −1s.
        np.put_along_axis(beams, self._beams, 1.0, axis=1)
        rows = self._layers.picked[..., : config.receivers].reshape(batch, -1)
        return np.concatenate([rows, beams[:, :-1]], axis=1, dtype=np.float32).reshape(*self._lead, -1)

    def pick(self, choices: ArrayLike) -> None:
        """Add the row that ``choices`` (B, F) names to each sub-band. The choice N stops that sub-band for this slot.

        A bad choice raises an error and changes nothing.
        """
        if self.done:
            raise InputError(
                "The schedule is done: sub-env 0, sub-band 0 and all the others take no further pick. Step the env "
                "with its action, and call begin() with the next observations."
            )
        everyone = np.ones(len(self._beams), np.bool_)
        self._pick(self._checked(choices, everyone), everyone)

    def values(self, choices: ArrayLike | None = None) -> np.ndarray:
        """What each pick (B, F, N) would add to the slot's weighted rate on the true channel. A masked one has 0.

        With ``choices`` (B, F), it gives only theirs (B, F), which is faster. A stop has the value 0. This is for
        training: it reads the env, which must not have stepped, and a policy needs ``knows = "instantaneous"``.
        """
        allowed = self._present().mask[..., :-1]
        if choices is None:
            return self._values(np.ascontiguousarray(allowed))
        return self._values_of(self._checked(choices, np.ones(len(allowed), np.bool_)))

    @property
    def unit(self) -> np.ndarray:
        """The value (B,) of a typical good pick. ``values`` divided by it have the scale of the feature ``gain``.

        Like them, it is for training.
        """
        self._present()
        heaviest = self._true_weights().max(axis=1)
        return self._features.unit * self._per_slot * np.where(heaviest > 0, heaviest, 1.0)

    def _knowledge(self, seen: Observation) -> Knowledge:
        simulator, batch = self._downlinks[0][0], len(seen["weights"])
        config, power = simulator.config, simulator.power
        if any(other.power != power for other, _ in self._downlinks):
            raise InputError("These sub-envs differ in their power. Make a PartialSchedule for each of them.")
        if self._memory is None or self._memory.config is not config or self._memory.batch != batch:
            self._memory = Memory(config, batch)
        return Knowledge(seen, config, power, self._memory)

    def _priorities(self, known: Knowledge) -> np.ndarray:
        return known.tuned_weights() if self.priorities == "tuned" else known.entry("weights")

    def _open_slot(self, pipeline: Pipeline, known: Knowledge, matched: np.ndarray) -> None:
        """Work out all that holds for the whole slot, once its weights and beams are settled."""
        config, beams, sends = self._config, self._beams, known.data_share > 0
        counts, estimate = (beams != NOBODY).sum(axis=1), on_beams(known.estimate, beams)
        errors = known.errors and EstimateError(known.errors.correlation, on_beams(known.errors.power, beams))
        self._precoding = Precoding(
            pipeline, estimate, errors, counts, known.entry("weights"), known.band_noise
        )
        self._sinrs = self._precoding.new_sinrs(3)
        self._features = Features(known, self._precoding, beams, matched, self._weights)
        share = np.where(sends, known.data_share, 1.0) * pipeline.sounding.data_share(counts)
        self._per_slot = share / config.subbands  # turns a sum of rates over sub-bands into an amount
        queued, resend_size = (each / self._per_slot[:, None] for each in (known.queued, known.resend_size))
        self._blocks = Blocks(pipeline.link, self._weights, queued, resend_size, known.offset_db)
        self._predicts_as_link = known.has_estimate and "estimate_error" in known.seen
        self._truth: Truth | None = None

        bands = estimate.shape[:2]
        picked = padded(np.zeros(estimate.shape[:3]))
        self._layers = Layers(np.full((*bands, config.streams), NOBODY), np.zeros(bands, np.int64), picked)
        self._open = np.repeat(sends[:, None], config.subbands, axis=1)
        self._next_turn()

    def _present(self) -> _Turn:
        if self._turn is None:
            raise InputError("This schedule has no slot yet. Call begin() with the env's observations first.")
        return self._turn

    def _checked(self, choices: ArrayLike, which: np.ndarray) -> np.ndarray:
        mask = self._present().mask
        return checked_choices(choices, self._lead, mask, which)

    def _pick(self, rows: np.ndarray, which: np.ndarray) -> None:
        """Pick the checked ``rows`` (B, F) in the sub-envs ``which`` (B,), while the others wait."""
        turn, layers = self._present(), self._layers
        moved = (rows < self._config.receivers) & which[:, None]
        envs, bands = np.nonzero(moved)
        layers.rows[envs, bands, layers.counts[moved]] = rows[moved]
        layers.picked[envs, bands, rows[moved]] = 1.0
        layers.counts[moved] += 1
        # A sub-band that was offered no row has not chosen to stop. A later turn may offer it one.
        self._open &= moved | ~which[:, None] | ~turn.mask[..., :-1].any(axis=2)
        self._open &= layers.counts < self._config.streams
        self._sinrs.follow(layers, moved)
        self._next_turn()

    def _next_turn(self) -> None:
        config, layers, blocks, rows = self._config, self._layers, self._blocks, self._config.receivers
        flexible, predicted = config.stages.action.flexible, self._sinrs.of_kind(PREDICTED)
        carried = by_user(blocks.rates(predicted.now).sum(axis=1)[:, :rows], config.rows_per_user)
        left = blocks.need - carried if flexible else np.full(carried.shape, np.inf)
        free = self._open[..., None] & (layers.picked[..., :rows] == 0) & (left > 0)[:, None]
        self._turn = None  # A precoder of the user's own may fail here.
        self._precoding.predict(layers, free, self._sinrs.after)
        gains, mask = blocks.gains(layers, free, predicted), np.zeros((*free.shape[:2], rows + 1), np.bool_)
        if np.isinf(left).all():
            mask[..., :-1] = free
        else:
            newest = np.minimum(layers.counts, config.streams - 1)
            rates = blocks.rates(
                predicted.after[np.arange(len(free))[:, None], np.arange(config.subbands), newest]
            )
            offer_picks(free, gains.sum(axis=0), rates, left, config.rows_per_user, mask)
        mask[..., -1] = flexible | ~self._open
        self._turn = _Turn(mask, gains, carried)

    def _values_of(self, rows: np.ndarray) -> np.ndarray:
        return self._values(rows[..., None] == np.arange(self._config.receivers)).sum(axis=2)

    def _values(self, wanted: np.ndarray) -> np.ndarray:
        downlinks = self._true_downlinks()
        if not wanted.any():
            return np.zeros(wanted.shape)
        if self._truth is None:
            predicted = self._sinrs.of_kind(PREDICTED) if self._predicts_as_link else None
            self._truth = Truth(
                downlinks, self._beams, self._true_weights(), predicted, self._precoding.noise
            )
        return self._truth.values(self._layers, wanted)

    def _true_weights(self) -> np.ndarray:
        """The weights (B, N) of the values. Tuned ones have the same largest weight as the env's."""
        weights = env_weights(self._true_downlinks())
        if self._given_weights is not None:
            return self._given_weights
        return weights if self.priorities == "env" else self._weights * weights.max(axis=1, keepdims=True)

    def _readable_downlinks(self, batch: int) -> Downlinks:
        """The downlinks behind a ``batch`` of observations, if their truth may be read."""
        if self._view is None:
            return self._downlinks
        self._view._require("instantaneous", "the values of picks")
        simulator = self._downlinks[0][0]
        return [(simulator, row) for row in range(simulator.batch)] if batch > 1 else self._downlinks

    def _true_downlinks(self) -> Downlinks:
        """The downlinks whose present observations ``begin`` was given, if their truth may be read."""
        downlinks = self._readable_downlinks(len(self._beams))
        now = [(simulator.steps[row], simulator.revisions[row]) for simulator, row in downlinks]
        if self._compared and _is_present(self._compared, downlinks):
            self._compared, self._verified = {}, now
        if self._compared or now != self._verified:
            raise InputError(
                "Values need the env that the observations came from, before it steps. These are another env's, or "
                "it has moved on. Make the schedule from that env, and call begin() after each step or reset."
            )
        return downlinks


def _is_present(seen: Observation, downlinks: Downlinks) -> bool:
    """Whether these entries are those that the ``downlinks`` show now."""
    simulators = {simulator for simulator, _ in downlinks}
    for simulator in simulators:
        simulator.require_reset()
    shown = {simulator: simulator.observe(seen.keys()) for simulator in simulators}
    return all(
        np.array_equal(values, [shown[each][key][row] for each, row in downlinks])
        for key, values in seen.items()
    )
