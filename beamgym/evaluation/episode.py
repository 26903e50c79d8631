"""The jobs of an evaluation: playing and measuring episodes of a policy, and solving one drop for a bound."""

import copy
import inspect
import itertools
import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from enum import Enum
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from beamgym.engine.lookup import simulators_of
from beamgym.engine.request import Request
from beamgym.evaluation.meter import Meter
from beamgym.evaluation.metrics import BEST_KNOWN, OPTIMUM
from beamgym.evaluation.players import (
    BatchDecider,
    CellPlayer,
    Decider,
    Network,
    NotBatchable,
    Player,
    own_deciders,
    play,
)
from beamgym.evaluation.provenance import processor
from beamgym.evaluation.scenarios import Scenario, episode_steps
from beamgym.evaluation.wrapping import Wrapper, plays_in_cells, wrap_for
from beamgym.own import load_entry
from beamgym.policies.bound import SchedulerPolicy
from beamgym.policies.functions import role_of
from beamgym.policies.registry import copy_for_cell, is_ready, resolve
from beamgym.policies.view import View
from beamgym.wrappers.cells import CellEnv

WARM_UP_STEPS = 3
_BOUND_SOLVERS = {OPTIMUM: "baselines.optimum:optimum", BEST_KNOWN: "baselines.optimum:best_known"}


class Batching(Enum):
    """What a model gets at each call."""

    NONE = "one observation, with no batch axis"
    SINGLE = "a batch of one observation"
    ALL = "a batch of all the episodes and cells that it plays"


class Neighbours(NamedTuple):
    """The policy that plays every cell of a network but the ``scored_cell``."""

    source: Any
    wrappers: Sequence[Wrapper]
    deterministic: bool
    scored_cell: int


class PolicySetup(NamedTuple):
    """A policy's resolved ``source``, how it is played, and among which ``neighbours``."""

    source: Any
    wrappers: Sequence[Wrapper]
    deterministic: bool
    neighbours: Neighbours | None
    batching: Batching

    def resolved(self, allow_pickle: bool) -> "PolicySetup":
        """The same, with names and paths replaced by what they stand for."""
        others = self.neighbours and self.neighbours._replace(
            source=resolve(self.neighbours.source, allow_pickle)
        )
        return self._replace(source=resolve(self.source, allow_pickle), neighbours=others)


def play_episode(
    source: Any,
    scenario: Scenario,
    seed: int,
    allow_pickle: bool = False,
    wrappers: Sequence[Wrapper] = (),
    deterministic: bool = True,
    neighbours: Neighbours | None = None,
    batching: Batching = Batching.NONE,
) -> dict[str, Any]:
    """Play a new policy under new ``wrappers`` from ``reset(seed=seed)`` to the end, and return the record."""
    return play_episodes(
        source, scenario, [seed], allow_pickle, wrappers, deterministic, neighbours, batching
    )[0]


def play_episodes(
    source: Any, scenario: Scenario, seeds: Sequence[int], allow_pickle: bool, *how: Any
) -> list[dict[str, Any]]:
    """``play_episode`` for each of the ``seeds``, side by side if that gives the same records."""
    setup = PolicySetup(source, *how).resolved(allow_pickle)
    try:
        return _timed_records(setup, scenario, seeds)
    except NotBatchable:
        alone = setup._replace(batching=Batching.SINGLE)
        return [_timed_records(alone, scenario, [seed])[0] for seed in seeds]


def _timed_records(setup: PolicySetup, scenario: Scenario, seeds: Sequence[int]) -> list[dict[str, Any]]:
    """A throwaway policy first takes a few steps, so that compilation is not timed.

    An object that cannot be copied gets no such warm-up, which might change it. Its first decision is left out of
    the time instead.
    """
    with ExitStack() as stack:

        def new_envs() -> list[gym.Env]:
            return [stack.enter_context(closing(scenario.make_env_again())) for _ in seeds]

        envs = new_envs()
        steps, sources = episode_steps(envs[0]), [setup.source, (setup.neighbours or setup).source]
        warms_up = all(_fresh_copy(each) is not None for each in sources)
        if warms_up:
            play_slots(setup, envs, seeds, min(WARM_UP_STEPS, steps))
            if not scenario.shipped:  # A user's env may remember its earlier episodes.
                envs = new_envs()
        records = play_slots(setup, envs, seeds, steps)
    for record in records:
        seconds = record.pop("seconds")
        timed = seconds[1:] if not warms_up and len(seconds) > 1 else seconds
        record |= {"decision_ms": 1000 * float(timed.mean()), "processor": processor()}
    return records


def play_slots(
    setup: PolicySetup, envs: Sequence[gym.Env], seeds: Sequence[int], slots: int, keep_actions: bool = False
) -> list[dict[str, Any]]:
    """Play up to so many ``slots`` of an episode in each of the ``envs``, with new policies and wrappers.

    A record's return and ``seconds`` are the means over the cells that are scored.
    """
    neighbours = setup.neighbours
    meters = [Meter(env, slots, neighbours and neighbours.scored_cell) for env in envs]
    scored: list[list[Player]] = []
    others: list[list[Player]] = []
    networks: list[Network] = []
    with ExitStack() as stack, seeded_globals(seeds[0]):
        in_cells = plays_in_cells(setup.source, envs[0], setup.wrappers)
        for meter, seed in zip(meters, seeds, strict=True):
            if in_cells:
                cells = _cell_players(setup, meter, stack)
                networks.append(Network(meter, cells))
                networks[-1].reset(seed)
                scored.append([cells[neighbours.scored_cell]] if neighbours else [*cells])
                others.append([player for player in cells if player not in scored[-1]])
            else:
                source = _copy_or_itself(setup.source)
                scored.append([Player(wrap_for(source, meter, setup.wrappers), meter, meter)])
                scored[-1][0].reset(seed)
        for player in itertools.chain(*scored):
            player.actions = [] if keep_actions else None
        deciders = _deciders(scored, setup)
        if neighbours:
            deciders += [
                decider for each in others for decider in own_deciders(each, neighbours.deterministic)
            ]
        if all(map(_reads_only_views, deciders)):
            for meter in meters:
                meter.request = Request(())
        play(deciders, networks)
    # A central model decides for all of its network's cells at once.
    cells_each = 1 if in_cells else simulators_of(envs[0])[0].batch
    return [
        {
            **meter.record(),
            "knows": deciders[0].policy.knows,
            "episode_return": sum(player.episode_return for player in own) / len(own),
            "seconds": np.mean([player.seconds[: meter.slots] for player in own], axis=0) / cells_each,
            "batch_size": deciders[0].batch_size * cells_each,
            **({"actions": [player.actions for player in own]} if keep_actions else {}),
        }
        for meter, own in zip(meters, scored, strict=True)
    ]


def _reads_only_views(decider: Decider) -> bool:
    """Whether no observation is read on its behalf: a solver is asked without one, but its wrappers would get it."""
    has_wrappers = any(player.wrapped.wrappers for player in decider.players)
    return isinstance(decider.policy, SchedulerPolicy) and not (
        has_wrappers or isinstance(decider, BatchDecider)
    )


def _cell_players(setup: PolicySetup, meter: Meter, stack: ExitStack) -> list[CellPlayer]:
    """A player for each cell of a network. Those that decide alone have their own copies of their policy."""
    players, neighbours = [], setup.neighbours
    for row in range(simulators_of(meter)[0].batch):
        if neighbours and row != neighbours.scored_cell:
            source, wrappers = copy_for_cell(neighbours.source), neighbours.wrappers
        elif neighbours or setup.batching is Batching.ALL:
            source, wrappers = _copy_or_itself(setup.source), setup.wrappers
        else:
            source, wrappers = copy_for_cell(setup.source), setup.wrappers
        cell = CellEnv(meter, row)
        players.append(CellPlayer(wrap_for(source, cell, wrappers), cell, meter, stack))
    return players


def _deciders(by_episode: list[list[Player]], setup: PolicySetup) -> list[Decider]:
    if setup.batching is Batching.NONE:
        return [decider for each in by_episode for decider in own_deciders(each, setup.deterministic)]
    players = [player for each in by_episode for player in each]
    batches = [players] if setup.batching is Batching.ALL else [[player] for player in players]
    return [BatchDecider(batch, setup.deterministic) for batch in batches]


def solve_drop(bound: str, scenario: Scenario, seed: int) -> dict[str, Any]:
    """The users' rates under the optimum or the best-known mix, for the drop of ``reset(seed=seed)``."""
    with closing(scenario.make_env_again()) as env:
        env.reset(seed=seed)
        solution = load_entry(_BOUND_SOLVERS[bound])(View(simulators_of(env)[0], 0, "statistical"))
    return {"rates": np.asarray(solution.rates, np.float64), "gap": solution.gap}


def _copy_or_itself(source: Any) -> Any:
    copied = _fresh_copy(source)
    return source if copied is None else copied


def _fresh_copy(source: Any) -> Any:
    """An equivalent of ``source`` that can be used without changing it, or None if it cannot be copied."""
    if not is_ready(source):
        if not callable(source) or role_of(source) == "makes":
            return source
        if inspect.isroutine(source) or isinstance(source, partial):  # A copy would share its closure.
            return None if role_of(source) == "acts" else source
    try:
        return copy.deepcopy(source)
    except Exception:
        return None


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Make a policy repeatable even if it draws from the global generators, and restore them afterwards."""
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if (torch := sys.modules.get("torch")) is not None:
            restore.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed % 2**63)
        yield
