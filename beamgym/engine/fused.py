"""The whole step as one kernel, for one narrow band with block fading. It runs in place of ``Pipeline.step``.

It works on the stages' own arrays and calls their own functions for each downlink. What it saves is the Python between
them, the arrays that they hand on, and the precoders themselves: the rates need only H W and the powers of W's columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from beamgym.compute.draws import normals_scratch, uniform
from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.lookahead import LINE_BYTES, MOST_LINES, fetch_some
from beamgym.compute.planar import planar
from beamgym.compute.simd import add_inner, put
from beamgym.compute.simd_quad import QUAD, load_quad, pick_quad, store_quad, zero_quad
from beamgym.compute.threads import run_in_slices
from beamgym.engine.config import Config
from beamgym.engine.step import Outcome, Pipeline
from beamgym.mac import rewards
from beamgym.mac.actions import Flexible, Powers, Scores, count_use, decode_powers, decode_scores
from beamgym.mac.ledger import ENTRY, enter, spread_ledger
from beamgym.mac.queues import FullBuffers, admit_virtual, drift_plus_penalty
from beamgym.mac.rewards import BY_TRAFFIC, rate_reward
from beamgym.mac.traffic import Bernoulli, admit_bits
from beamgym.mac.weighting import ProportionalFair, QueueWeights, SimpleWeighting, simple_weight
from beamgym.radio import rzf
from beamgym.radio.fading import BlockFading, draw_gains
from beamgym.radio.frame import Frame
from beamgym.radio.interference import Interference
from beamgym.radio.link import NO_FEEDBACK, Shannon
from beamgym.radio.paths import Paths
from beamgym.radio.precoding import MaximumRatio, RegularisedZeroForcing, ZeroForcing, zero_force
from beamgym.radio.receivers import Receiver
from beamgym.radio.sounding import Sounding
from beamgym.radio.streams import (
    GAIN,
    INTERFERENCE,
    RATES,
    SHARES,
    SIGNAL,
    Workspace,
    gather,
    receive,
    send,
    shannon_rates,
    split_power,
    workspace,
)

ENVS_PER_THREAD = 24  # Fewer would not repay the hand-over to another thread.
_PRECODERS = (RegularisedZeroForcing, ZeroForcing, MaximumRatio)
_RZF, _ZF, _MRT = range(len(_PRECODERS))
_FUSED = {
    *(Scores, Flexible, Powers, Frame, BlockFading, Sounding, *_PRECODERS, Receiver, Shannon),
    *(FullBuffers, Bernoulli, QueueWeights, ProportionalFair),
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
    use: np.ndarray  # It is empty unless the action is flexible.


class Rules(NamedTuple):
    """The settings that the fused step reads. The last four are the stages' own ``layout`` and ``terms``."""

    power: float
    precoder: int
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
    """The reward (E,), and the entries of the info. The reward is NaN where the slot is left to the pipeline."""

    reward: np.ndarray
    rates: np.ndarray
    served: np.ndarray
    arrived: np.ndarray
    lost: np.ndarray
    users: np.ndarray
    beams: np.ndarray
    powers: np.ndarray  # It is empty unless the action chooses them.


class Scratch(NamedTuple):
    """What one thread works in. All but the last two are for one downlink at a time."""

    work: Workspace
    draws: tuple
    gains: np.ndarray
    conjugates: np.ndarray
    ledger: np.ndarray
    sizes: np.ndarray  # as in a ``Grant``
    played: np.ndarray


def can_fuse(config: Config) -> bool:
    """Whether the fused step does what this config's stages do."""
    kinds = {*config.stages} - {config.stages.feedback, Interference}
    plain = config.precision == "double" and not (config.needs_paths or config.pilot_cost or config.overhead)
    return kinds <= _FUSED and plain


class FusedStep:
    """Steps a pipeline for which ``can_fuse`` holds."""

    def __init__(self, config: Config, pipeline: Pipeline, paths: Paths) -> None:
        self._paths, self._pipeline = paths, pipeline
        action, traffic = pipeline.action, pipeline.traffic
        batch, full = traffic.batch, traffic if isinstance(traffic, FullBuffers) else None
        assert isinstance(pipeline.weighting, SimpleWeighting)
        self._is_zero_forcing = isinstance(pipeline.precoder, ZeroForcing)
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
            use=action.use if isinstance(action, Flexible) else np.zeros((0, 0), np.int64),
        )
        rules = Rules(
            power=batch.power,
            precoder=_PRECODERS.index(type(pipeline.precoder)),
            per_user_power=config.power == "per_user",
            coherence_steps=config.coherence_steps,
            pf_beta=config.pf_beta,
            real_traffic=traffic.real,
            intensity=config.intensity,
            packet=traffic.packet if isinstance(traffic, Bernoulli) else 0.0,
            action=action.layout,
            queues=full.terms if full else (False, 0.0, 0.0),
            weighting=pipeline.weighting.terms,
            reward=pipeline.reward.terms,
        )
        # Numba finds the type of a plain tuple far sooner than that of a named one.
        self._arguments = tuple(state), tuple(rules)

    def step(
        self, scores: np.ndarray, envs: np.ndarray, then: Callable[[int, int], None] | None = None
    ) -> Outcome:
        """As ``Pipeline.step``. A thread that has played ``envs[start:stop]`` goes on to ``then(start, stop)``."""
        action, count, (receivers, streams, size) = self._pipeline.action, len(envs), self._sizes
        action.require_enough(scores, envs)
        reward, shape = np.empty(count), (count, receivers)
        rates, served, arrived, lost = np.zeros(shape), np.empty(shape), np.empty(shape), np.empty(shape)
        users, beams = np.empty((count, 1, streams), np.int64), np.empty((count, size), np.int64)
        powers = np.empty((count * action.sets_powers, 1, streams))
        out = reward, rates, served, arrived, lost, users, beams, powers

        def play(start: int, stop: int) -> None:
            advance(*self._arguments, self._paths.recorded, scores, envs, out, start, stop)
            if then:
                then(start, stop)

        run_in_slices(play, count, ENVS_PER_THREAD)
        info = {"rates": rates, "served": served, "arrived": arrived, "users": users[:, 0], "beams": beams}
        if action.sets_powers:
            info["powers"] = powers[:, 0]
        if self._is_zero_forcing and np.count_nonzero(left := np.isnan(reward)):
            reward[left], others = self._pipeline.step(scores, envs[left])
            for key, rows in others.items():
                info[key][left] = rows
            if then:
                for row in np.flatnonzero(left).tolist():
                    then(row, row + 1)
        return Outcome(reward, info)


@lean_kernel
def _look_ahead(lookahead: np.ndarray, factors: np.ndarray, users: np.ndarray, beams: np.ndarray) -> None:
    """List the cache lines that a schedule needs of one downlink's ``factors``. A batch's outgrow the cache."""
    user_bytes, beam_bytes, _ = factors.strides
    lines, count, next_line = lookahead[1:], 0, 0
    for beam in beams:  # These are first the offsets within any user's factor.
        end = ((beam + 1) * beam_bytes + LINE_BYTES - 1) // LINE_BYTES
        for line in range(max(beam * beam_bytes // LINE_BYTES, next_line), end):
            lines[np.uint64(count)], count = line * LINE_BYTES, min(count + 1, MOST_LINES - 1)
        next_line = end
    listed = min(len(users), MOST_LINES // max(count, 1))
    for i in range(listed - 1, -1, -1):  # The first user goes last, to be fetched first.
        address, of_user = (
            np.int64(factors.ctypes.data) + users[listed - 1 - i] * user_bytes,
            lines[i * count :],
        )
        for line in range(count):
            of_user[line] = address + lines[line]
    lookahead[0] = listed * count


@lean_kernel
def _fade(
    work: Workspace,
    factors: np.ndarray,
    gains: np.ndarray,
    conjugates: np.ndarray,
    users: np.ndarray,
    beams: np.ndarray,
) -> None:
    """Fill ``work`` with the scheduled entries of ``G β``. The planar ``conjugates`` (rank, Ns) are scratch."""
    _, antennas, rank = factors.shape
    size, last = antennas * rank, len(users) - 1
    for i in range(len(users)):
        for path in range(rank):
            put(conjugates, path, i, gains[np.uint64(users[i] * rank + path)].conjugate())
    for i in range(0, len(users), QUAD):
        first, second = users[i], users[min(i + 1, last)]
        third, fourth = users[min(i + 2, last)], users[min(i + 3, last)]
        places = first * size, second * size, third * size, fourth * size
        for k in range(len(beams)):
            if k % QUAD == 0:
                fetch_some(work.lookahead)
            entries, start = zero_quad(), beams[k] * rank
            for path in range(rank):
                entries = add_inner(
                    entries, load_quad(conjugates, path, i), pick_quad(factors, places, start + path)
                )
            store_quad(work.channel, k, i, entries)


@lean_kernel
def _transmit(work: Workspace, streams: int, beams: int, rules: Rules, by_shares: bool) -> bool:
    """Work out the ``RATES`` of the channel in ``work``. Returns False if that takes a singular value decomposition."""
    table = work.table
    if rules.precoder == _ZF:
        if not zero_force(work, streams, beams):
            return False
        split_power(table, streams, rules.power, by_shares)
        for j in range(streams):
            table[SIGNAL, j], table[INTERFERENCE, j] = table[GAIN, j], 0.0
    else:
        if rules.precoder == _MRT:
            send(work, work.channel, streams, beams)
        else:
            rzf.precode(work, streams, beams, rules.power, by_shares)
        split_power(table, streams, rules.power, by_shares)
        receive(work, streams)
    shannon_rates(table, streams)
    return True


@lean_kernel
def _settle(
    state: State, rules: Rules, env: int, rates: np.ndarray, ledger: np.ndarray, lookahead: np.ndarray
) -> float:
    """Move one downlink's accounts and weights by its ``rates`` (N,), fill its ``ledger``, and return its reward."""
    accounts, weights, step = state.accounts[env], state.weights[env], state.steps[env]
    users, width, queued = len(ledger), len(rates) // len(ledger), 0.0
    for n in range(users):
        fetch_some(lookahead)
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


@lean_kernel
def _play(
    state: State, rules: Rules, recorded: np.ndarray, envs: np.ndarray, out: Results, scratch: Scratch
) -> None:
    """Play the schedules that ``out`` holds for these downlinks."""
    work, sizes, rank, has_powers = scratch.work, scratch.sizes, state.factors.shape[3], len(out.powers) > 0
    for row in range(len(envs)):
        env, streams, size = envs[row], sizes[row, 0, 0], sizes[row, 0, 1]
        users, beams = out.users[row, 0, :streams], out.beams[row, :size]
        if row + 1 < len(envs):
            next_users, next_beams = (
                out.users[row + 1, 0, : sizes[row + 1, 0, 0]],
                out.beams[row + 1, : sizes[row + 1, 0, 1]],
            )
            _look_ahead(work.lookahead, state.factors[envs[row + 1]], next_users, next_beams)
        if state.replaying[env]:
            gather(work, recorded[env], users, beams)
        else:
            block = state.steps[env] // rules.coherence_steps
            draw_gains(state.fading_keys[env], block, users, rank, scratch.draws, scratch.gains)
            _fade(work, state.factors[env], scratch.gains, scratch.conjugates, users, beams)
        for i in range(streams):
            work.table[SHARES, i] = out.powers[row, 0, i] if has_powers else 1.0 / streams
        if streams and not _transmit(work, streams, size, rules, has_powers or rules.per_user_power):
            out.reward[row], scratch.played[row] = np.nan, False
            continue
        for i in range(streams):
            out.rates[row, users[i]] = state.last_rate[env, users[i]] = work.table[RATES, i]

        out.reward[row] = _settle(state, rules, env, out.rates[row], scratch.ledger[0], work.lookahead)
        spread_ledger(scratch.ledger, out.rates[row:], out.served[row:], out.arrived[row:], out.lost[row:])
        state.steps[env] += 1
        if state.steps[env] % rules.coherence_steps == 0:  # A new block: old rates say nothing about it.
            state.last_rate[env].fill(NO_FEEDBACK)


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
    state, rules = State(*arrays), Rules(*settings)
    reward, rates, served, arrived, lost, users, beams, powers = results
    rows, count, (_, receivers, _, rank) = slice(start, stop), stop - start, state.factors.shape
    out = Results(
        reward[rows],
        rates[rows],
        served[rows],
        arrived[rows],
        lost[rows],
        users[rows],
        beams[rows],
        powers[rows],
    )
    scratch = Scratch(
        workspace(users.shape[2], beams.shape[1]),
        normals_scratch(receivers * rank),
        np.empty(receivers * rank, np.complex128),
        planar(rank, users.shape[2]),
        np.zeros((1, state.accounts.shape[1]), ENTRY),
        np.empty((count, 1, 2), np.int64),
        np.ones(count, np.bool_),
    )
    decode_scores(scores, envs[rows], scratch.played, rules.action, out.users, out.beams, scratch.sizes)
    if len(powers):
        decode_powers(scores, envs[rows], receivers, out.users, out.powers)
    _play(state, rules, recorded, envs[rows], out, scratch)
    if len(state.use):
        count_use(out.users, envs[rows], scratch.played, state.use)
