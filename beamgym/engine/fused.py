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
from beamgym.engine.step import Outcome, Pipeline
from beamgym.mac import rewards
from beamgym.mac.actions import Scores, decode_scores
from beamgym.mac.ledger import ENTRY, enter, spread_ledger
from beamgym.mac.queues import FullBuffers, admit_virtual, drift_plus_penalty
from beamgym.mac.rewards import BY_TRAFFIC, rate_reward
from beamgym.mac.schedule import require_full_schedule
from beamgym.mac.traffic import Bernoulli, admit_bits
from beamgym.mac.weighting import ProportionalFair, QueueWeights, SimpleWeighting, simple_weight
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
    *(Frame, Receiver, ProportionalFair),
    *(rewards.DefaultReward, rewards.WeightedRate, rewards.SumRate, rewards.UtilityChange),
}


class State(NamedTuple):
    """The stages' arrays, each with a leading batch axis."""

    factors: np.ndarray
    replaying: np.ndarray
    fading_keys: np.ndarray
    traffic_keys: np.ndarray
    steps: np.ndarray
    v: np.ndarray
    max_admission: np.ndarray
    accounts: np.ndarray
    weights: np.ndarray
    last_rate: np.ndarray


class Rules(NamedTuple):
    """The settings that the fused step reads. The last four are the stages' own ``layout`` and ``terms``."""

    power: float
    per_user_power: bool
    coherence_steps: int
    pf_beta: float
    real_traffic: bool
    intensity: float
    packet: float
    action: tuple
    queues: tuple
    weighting: tuple
    reward: tuple


class Results(NamedTuple):
    """The reward (E,), and the entries of the info."""

    reward: np.ndarray
    rates: np.ndarray
    amounts: np.ndarray
    users: np.ndarray
    beams: np.ndarray


def can_fuse(config: Config) -> bool:
    """Whether the fused step does what this config's stages do."""
    kinds = {*config.stages} - {config.stages.feedback, Interference}
    plain = config.precision == "double" and not (config.needs_paths or config.pilot_cost or config.overhead)
    return kinds <= _FUSED and plain


class FusedStep:
    """Steps a pipeline for which ``can_fuse`` holds."""

    def __init__(self, config: Config, pipeline: Pipeline, paths: Paths) -> None:
        self._config, self._paths, traffic = config, paths, pipeline.traffic
        batch, full = traffic.batch, traffic if isinstance(traffic, FullBuffers) else None
        assert isinstance(pipeline.weighting, SimpleWeighting)
        self._sizes, unused = (config.receivers, config.streams, config.beams), np.zeros(batch.size)
        state = State(
            factors=paths.factors,
            replaying=paths.replaying,
            fading_keys=pipeline.fading.keys,
            traffic_keys=traffic.keys,
            steps=batch.steps,
            v=full.v if full else unused,
            max_admission=full.limit if full else unused,
            accounts=traffic.users,
            weights=pipeline.weighting.weights,
            last_rate=pipeline.feedback.last_rate,
        )
        rules = Rules(
            power=batch.power,
            per_user_power=config.power == "per_user",
            coherence_steps=config.coherence_steps,
            pf_beta=config.pf_beta,
            real_traffic=traffic.real,
            intensity=config.intensity,
            packet=traffic.packet if isinstance(traffic, Bernoulli) else 0.0,
            action=pipeline.action.layout,
            queues=full.terms if full else (False, 0.0, 0.0),
            weighting=pipeline.weighting.terms,
            reward=pipeline.reward.terms,
        )
        # Numba finds the type of a plain tuple far sooner than that of a named one.
        self._arguments = tuple(state), tuple(rules)

    def step(self, scores: np.ndarray, envs: np.ndarray) -> Outcome:
        """As ``Pipeline.step``."""
        require_full_schedule(self._config, scores, envs)
        count, (receivers, streams, size) = len(envs), self._sizes
        reward, rates, amounts = (
            np.empty(count),
            np.zeros((count, receivers)),
            np.empty((3, count, receivers)),
        )
        users, beams = np.empty((count, 1, streams), np.int64), np.empty((count, size), np.int64)
        out = reward, rates, amounts, users, beams
        work = partial(advance, *self._arguments, self._paths.recorded, scores, envs, out)
        run_in_slices(work, count, ENVS_PER_THREAD)
        info = {
            "rates": rates,
            "served": amounts[0],
            "arrived": amounts[1],
            "users": users[:, 0],
            "beams": beams,
        }
        return Outcome(reward, info)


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
    work: Workspace, state: State, block: int, out: Results, envs: np.ndarray, row: int, gains: np.ndarray
) -> None:
    """Fill ``work`` with the scheduled entries of one downlink's channel. ``gains`` (Ns, rank) is scratch.

    A batch's factors outgrow the cache, so the next downlink's are fetched a few at a time along the way.
    """
    factors, users, size, env = state.factors, out.users, out.beams.shape[1], envs[row]
    following = min(row + 1, len(envs) - 1)
    needed_next = out.beams[following, : size * (following > row)]
    for i in range(len(gains)):
        _prefetch_factors(factors, envs[following], users[following, 0, i], needed_next[: size // 2])
        draw_gains(state.fading_keys[env], block, users[row, 0, i], factors.shape[1], gains[i])
    for i in range(len(gains)):
        _prefetch_factors(factors, envs[following], users[following, 0, i], needed_next[size // 2 :])
        _scheduled_entries(work, i, factors[env, np.uint64(users[row, 0, i])], out.beams[row], gains[i])


@lean_kernel
def _settle(state: State, rules: Rules, env: int, rates: np.ndarray, ledger: np.ndarray) -> float:
    """Move one downlink's accounts and weights by its ``rates`` (N,), fill its ``ledger``, and return its reward."""
    accounts, weights, step = state.accounts[env], state.weights[env], state.steps[env]
    users, width, queued = len(ledger), len(rates) // len(ledger), 0.0
    for n in range(users):
        account, entry, rate = accounts[n], ledger[n], rates[n * width]
        for receiver in range(n * width + 1, (n + 1) * width):
            rate += rates[receiver]
        served = min(rate, account.queue) if rules.real_traffic else rate
        enter(account, entry, served, served, 0.0, rules.pf_beta)
        if rules.real_traffic:
            has_packet = uniform(state.traffic_keys[env], step * users + n) < rules.intensity
            admit_bits(account, entry, served, rules.packet * has_packet)
        else:
            admit_virtual(account, entry, state.v[env], state.max_admission[env], rules.queues)
        entry.weight, entry.rate, weights[n] = weights[n], rate, simple_weight(account, rules.weighting)
        queued += account.queue
    if rules.reward[0] != BY_TRAFFIC:
        return rate_reward(ledger, step + 1, rules.reward)
    if rules.real_traffic:
        return -queued / (users * rules.intensity * rules.packet)
    return drift_plus_penalty(accounts, ledger, state.v[env], rules.queues)


@kernel
def advance(
    arrays: tuple,
    settings: tuple,
    recorded: np.ndarray,
    scores: np.ndarray,
    envs: np.ndarray,
    results: tuple,
    start: int,
    stop: int,
) -> None:
    """Step the downlinks ``envs[start:stop]``, and fill their rows of the ``results``, whose rates hold zeros."""
    state, rules, out = State(*arrays), Rules(*settings), Results(*results)
    streams, beam_count = out.users.shape[2], out.beams.shape[1]
    work, rates = workspace(streams, beam_count), np.empty(streams)
    gains = np.empty((streams, state.factors.shape[3]), np.complex128)
    ledger, sizes = np.zeros((1, state.accounts.shape[1]), ENTRY), np.empty((stop - start, 1, 2), np.int64)
    sending = np.ones(stop - start, np.bool_)
    decode_scores(
        scores, envs[start:stop], sending, rules.action, out.users[start:stop], out.beams[start:stop], sizes
    )
    for row in range(start, stop):
        env, users = envs[row], out.users[row, 0]
        if state.replaying[env]:
            gather(work, recorded[env], users, out.beams[row])
        else:
            _fade(work, state, state.steps[env] // rules.coherence_steps, out, envs[:stop], row, gains)
        precoded_rates(work, streams, beam_count, rules.power, rules.per_user_power, rates)
        for i in range(streams):
            out.rates[row, users[i]] = state.last_rate[env, users[i]] = rates[i]

        out.reward[row] = _settle(state, rules, env, out.rates[row], ledger[0])
        spread_ledger(ledger, out.rates, out.amounts, row)
        state.steps[env] += 1
        if state.steps[env] % rules.coherence_steps == 0:  # A new block: old rates say nothing about it.
            state.last_rate[env].fill(NO_FEEDBACK)
