"""The whole step as one kernel. It runs in place of ``Pipeline.step`` where every stage is the paper's.

It works on the stages' own arrays, and the tests hold it equal to them.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from beamgym.compute.draws import uniform
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd import add_product, prefetch, put
from beamgym.compute.threads import run_in_slices
from beamgym.engine.config import Config
from beamgym.engine.fused_rewards import FUSED_REWARDS, Ledger, Rules, step_reward
from beamgym.engine.step import Outcome, Pipeline
from beamgym.mac.actions import Scores
from beamgym.mac.queues import FullBuffers
from beamgym.mac.schedule import require_full_schedule, top_indices
from beamgym.mac.traffic import Bernoulli
from beamgym.mac.weighting import QueueWeights
from beamgym.radio.fading import BlockFading, draw_gains
from beamgym.radio.frame import Frame
from beamgym.radio.interference import Interference
from beamgym.radio.link import NO_FEEDBACK, Shannon
from beamgym.radio.paths import Paths
from beamgym.radio.precoding import RegularisedZeroForcing
from beamgym.radio.receivers import Receiver
from beamgym.radio.rzf import Workspace, gather, precoded_rates, workspace
from beamgym.radio.sounding import Sounding

ENVS_PER_THREAD = 16  # Fewer would not repay the hand-over to another thread.
_FUSED = {
    *(Scores, BlockFading, Sounding, RegularisedZeroForcing, Shannon, FullBuffers, Bernoulli, QueueWeights),
    *(Frame, Receiver, *FUSED_REWARDS),
}


class State(NamedTuple):
    """The stages' arrays, each with a leading batch axis."""

    factors: np.ndarray
    replaying: np.ndarray
    fading_keys: np.ndarray
    traffic_keys: np.ndarray
    steps: np.ndarray
    units: np.ndarray
    v: np.ndarray
    max_admission: np.ndarray
    queues: np.ndarray
    weights: np.ndarray
    delivered: np.ndarray
    smoothed: np.ndarray
    smoothed_floor: np.ndarray
    last_rate: np.ndarray


class Results(NamedTuple):
    """The reward (B,), and the entries of the info."""

    reward: np.ndarray
    rates: np.ndarray
    served: np.ndarray
    arrived: np.ndarray
    users: np.ndarray
    beams: np.ndarray


def can_fuse(config: Config) -> bool:
    """Whether the fused step does what this config's stages do."""
    kinds = {*config.stages} - {config.stages.feedback, Interference}
    return kinds <= _FUSED and not (config.needs_paths or config.pilot_cost or config.overhead)


class FusedStep:
    """Steps a pipeline for which ``can_fuse`` holds."""

    def __init__(self, config: Config, pipeline: Pipeline, paths: Paths) -> None:
        self._config, self._paths, traffic = config, paths, pipeline.traffic
        batch = traffic.batch
        self._shapes = [(batch.size, count) for count in (config.receivers, config.streams, config.beams)]
        unused = np.zeros(batch.size)
        state = State(
            factors=paths.factors,
            replaying=paths.replaying,
            fading_keys=pipeline.fading.keys,
            traffic_keys=traffic.keys,
            steps=batch.steps,
            units=traffic.units,
            v=traffic.v if isinstance(traffic, FullBuffers) else unused,
            max_admission=traffic.limit if isinstance(traffic, FullBuffers) else unused,
            queues=traffic.queues,
            weights=pipeline.weighting.weights,
            delivered=traffic.delivered,
            smoothed=traffic.smoothed,
            smoothed_floor=traffic.smoothed_floor,
            last_rate=pipeline.feedback.last_rate,
        )
        rules = Rules(
            power=batch.power,
            per_user_power=config.power == "per_user",
            coherence_steps=config.coherence_steps,
            user_antennas=config.user_antennas,
            fair=config.fair,
            pf_offset=config.pf_offset,
            pf_beta=config.pf_beta,
            real_traffic=traffic.real,
            intensity=config.intensity,
            packet=traffic.packet if isinstance(traffic, Bernoulli) else 0.0,
            reward=FUSED_REWARDS.index(type(pipeline.reward)),
        )
        # Numba finds the type of a plain tuple far sooner than that of a named one.
        self._arguments = tuple(state), tuple(rules)

    def step(self, scores: np.ndarray, active: np.ndarray) -> Outcome:
        """Play one slot in the downlinks where ``active`` (B,) is true. The others' rows hold zeros."""
        require_full_schedule(self._config, scores, active.nonzero()[0])
        rows, streams, beams = self._shapes
        reward, rates, served, arrived = np.zeros(rows[0]), np.zeros(rows), np.zeros(rows), np.zeros(rows)
        users, selected = np.zeros(streams, np.int64), np.zeros(beams, np.int64)
        out = reward, rates, served, arrived, users, selected
        work = partial(advance, *self._arguments, self._paths.recorded, scores, active, out)
        run_in_slices(work, rows[0], ENVS_PER_THREAD)
        return Outcome(
            reward, {"rates": rates, "served": served, "arrived": arrived, "users": users, "beams": selected}
        )


@lean_kernel
def _prefetch_factors(factors: np.ndarray, env: int, user: int, beams: np.ndarray) -> None:
    _, users, antennas, rank = factors.shape
    for beam in beams:
        first = ((env * users + user) * antennas + beam) * rank
        prefetch(factors, first)
        prefetch(factors, first + rank - 1)


@lean_kernel
def _scheduled_entries(
    work: Workspace, column: int, factor: np.ndarray, beams: np.ndarray, gains: np.ndarray
) -> None:
    """Write one user's ``G_n β_n`` on the selected beams to a column of ``work.channel``."""
    for k in range(len(beams)):
        row = factor[np.uint64(beams[k])]
        if len(gains) == 3:  # The default, spelled out: a loop this short costs more than its arithmetic.
            entry = add_product(add_product(row[0] * gains[0], row[1], gains[1]), row[2], gains[2])
        else:
            entry = 0j
            for path in range(len(gains)):
                entry = add_product(entry, row[path], gains[path])
        put(work.channel, k, column, entry)


@lean_kernel
def _fade(
    work: Workspace, state: State, block: int, out: Results, env: int, stop: int, gains: np.ndarray
) -> None:
    """Fill ``work`` with the scheduled entries of one downlink's channel. ``gains`` (Ns, rank) is scratch.

    A batch's factors outgrow the cache, so the next downlink's are fetched a few at a time along the way.
    """
    factors, users, size = state.factors, out.users, out.beams.shape[1]
    following = min(env + 1, stop - 1)
    needed_next = out.beams[following, : size * (following > env)]
    for i in range(len(gains)):
        _prefetch_factors(factors, following, users[following, i], needed_next[: size // 2])
        draw_gains(state.fading_keys[env], block, users[env, i], factors.shape[1], gains[i])
    for i in range(len(gains)):
        _prefetch_factors(factors, following, users[following, i], needed_next[size // 2 :])
        _scheduled_entries(work, i, factors[env, np.uint64(users[env, i])], out.beams[env], gains[i])


@lean_kernel
def admission(queue: float, v: float, limit: float, offset: float, fair: bool) -> float:
    """The a in [0, A_max] that maximises ``V U(a) − a Q``. ``offset`` is c in the queue's unit."""
    if not fair:
        return limit if queue < v else 0.0
    if queue * (limit + offset) <= v:
        return limit
    return max(v / queue - offset, 0.0)


@lean_kernel
def _serve_and_admit(state: State, rules: Rules, out: Results, env: int, ledger: Ledger) -> None:
    """Move one downlink's queues by the rates in ``out``, and enter each user in the ledger."""
    users, width = len(ledger.rate), rules.user_antennas
    for user in range(users):
        queue, unit, rate = state.queues[env, user], state.units[env, user], 0.0
        for row in range(user * width, (user + 1) * width):
            rate += out.rates[env, row]
        if rules.real_traffic:
            served = min(rate, queue)
            draw = uniform(state.traffic_keys[env], state.steps[env] * users + user)
            admitted = rules.packet if draw < rules.intensity else 0.0
        else:
            served = rate
            offset = rules.pf_offset / unit
            admitted = admission(queue, state.v[env], state.max_admission[env], offset, rules.fair)
        for row in range(user * width, (user + 1) * width):
            out.served[env, row] = (
                out.rates[env, row] if served == rate else out.rates[env, row] / rate * served
            )
            out.arrived[env, row] = admitted * unit / width
        ledger.units[user], ledger.queue_before[user] = unit, queue
        ledger.queue_after[user] = max(queue - rate / unit, 0.0) + admitted
        ledger.rate[user], ledger.served[user], ledger.arrived[user] = rate, served, admitted * unit
    for user in range(users):
        ledger.delivered_before[user] = state.delivered[env, user]
        state.delivered[env, user] += ledger.served[user]
        state.queues[env, user] = ledger.queue_after[user]
        state.weights[env, user] = ledger.queue_after[user] / ledger.units[user]
        smoothed = rules.pf_beta * state.smoothed[env, user] + (1.0 - rules.pf_beta) * ledger.served[user]
        state.smoothed[env, user] = max(smoothed, state.smoothed_floor[env, user])


@kernel
def advance(
    arrays: tuple,
    settings: tuple,
    recorded: np.ndarray,
    scores: np.ndarray,
    active: np.ndarray,
    results: tuple,
    start: int,
    stop: int,
) -> None:
    """Step the active downlinks from ``start`` to ``stop``, and fill their rows of the zeroed ``results``."""
    state, rules, out = State(*arrays), Rules(*settings), Results(*results)
    receivers, streams, beam_count = out.rates.shape[1], out.users.shape[1], out.beams.shape[1]
    work, rates, count = workspace(streams, beam_count), np.empty(streams), state.queues.shape[1]
    gains = np.empty((streams, state.factors.shape[3]), np.complex128)
    ledger = Ledger(
        units=np.empty(count),
        queue_before=np.empty(count),
        queue_after=np.empty(count),
        rate=np.empty(count),
        served=np.empty(count),
        arrived=np.empty(count),
        delivered_before=np.empty(count),
    )
    for env in range(start, stop):
        if active[env]:
            top_indices(scores[env, :receivers], out.users[env])
            top_indices(scores[env, receivers:], out.beams[env])
    for env in range(start, stop):
        if not active[env]:
            continue
        users = out.users[env]
        if state.replaying[env]:
            gather(work, recorded[env], users, out.beams[env])
        else:
            _fade(work, state, state.steps[env] // rules.coherence_steps, out, env, stop, gains)
        precoded_rates(work, streams, beam_count, rules.power, rules.per_user_power, rates)
        for i in range(streams):
            out.rates[env, users[i]] = state.last_rate[env, users[i]] = rates[i]

        _serve_and_admit(state, rules, out, env, ledger)
        out.reward[env] = step_reward(ledger, rules, state.v[env], state.steps[env])

        state.steps[env] += 1
        if state.steps[env] % rules.coherence_steps == 0:  # A new block: old rates say nothing about it.
            state.last_rate[env].fill(NO_FEEDBACK)
