"""A policy network that scores (user, beam) pairs and picks them one after another.

Its weights do not depend on N, M, Ns or K, and reordering the users only reorders its picks. An encoder runs
once a decision and gives each user and each beam a vector. At every turn a small network adds to those the
features of the picks so far, and gives a logit to each open pair: a user with one of its strongest free beams.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from agents.pairs.candidates import PAIR_FEATURES, PAIR_FEEDBACK_FEATURES
from agents.pairs.decoding import Scorer, Trace, decode
from agents.pairs.scene import USER_FEATURES, USER_FEEDBACK_FEATURES, Scene
from beamgym.compute.threads import run_in_slices
from beamgym.errors import InputError, whole_number

LOGIT_SCALE = 10.0  # Lets outputs of order one express firm choices.


@dataclass(frozen=True)
class Architecture:
    """The sizes of a network."""

    width: int = 64  # of a user's vector in the encoder
    layers: int = 2
    pair_width: int = 48
    pair_depth_width: int = 32
    candidates: int = 3  # free beams on offer per user

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            whole_number(name, value, high=16 if name == "layers" else 1024)


def refuse_tracing() -> None:
    """Raise while torch records a graph: it cannot see the compiled decoder, and would store one answer."""
    is_exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)  # not in torch 2.6
    if torch.jit.is_tracing() or is_exporting():
        raise InputError(
            "The pair network cannot be traced or exported to ONNX: it decodes outside torch, so the graph would "
            "repeat one decision whatever the input. Export an agents.sb3.shared.SharedPolicy, or ship the agent file."
        )


class Encoding(NamedTuple):
    """What the encoder makes of B scenes."""

    user_bias: torch.Tensor  # (B, N, H)
    beam_bias: torch.Tensor  # (B, M, H)


class Turns(NamedTuple):
    """The open pairs at S turns of B decisions."""

    pairs: torch.Tensor  # (B, S, N · C) as ``user * M + beam``, −1 past the open ones
    features: torch.Tensor  # (B, S, N · C, PAIR_FEATURES)


class PairNetwork(nn.Module):
    """Turns scenes into picks, and picks into exact log-probabilities. It runs on the CPU."""

    def __init__(self, architecture: Architecture | None = None) -> None:
        super().__init__()
        self.architecture = sizes = architecture or Architecture()
        self.embed = nn.Linear(USER_FEATURES, sizes.width)
        self.mix = nn.ModuleList(nn.Linear(3 * sizes.width, sizes.width) for _ in range(sizes.layers))
        self.update = nn.ModuleList(nn.Linear(sizes.width, sizes.width) for _ in range(sizes.layers))
        self.heads = nn.Linear(sizes.width, 2 * sizes.pair_width)
        self.first = nn.Linear(PAIR_FEATURES, sizes.pair_width, bias=False)
        self.second = nn.Linear(sizes.pair_width, sizes.pair_depth_width)
        self.last = nn.Linear(sizes.pair_depth_width, 1, bias=False)
        # A network that was trained without feedback then acts the same when it is first shown some.
        with torch.no_grad():
            self.embed.weight[:, USER_FEEDBACK_FEATURES] = 0
            self.first.weight[:, PAIR_FEEDBACK_FEATURES] = 0

    def encode(self, scene: Scene) -> Encoding:
        """Pass messages to each user from those on the same beams and from all, then to each beam from its users."""
        refuse_tracing()
        collision, share = torch.from_numpy(scene.collision), torch.from_numpy(scene.share)
        neighbours = collision / (1 + collision.sum(2, keepdim=True))
        users = self.embed(torch.from_numpy(scene.features)).relu()
        for mix, update in zip(self.mix, self.update, strict=True):
            everyone = users.mean(1, keepdim=True).expand_as(users)
            users = users + update(mix(torch.cat([users, neighbours @ users, everyone], 2)).relu())
        user_bias, messages = self.heads(users).chunk(2, dim=2)
        beam_bias = share.transpose(1, 2) @ messages / (1 + share.sum(1)[..., None])
        return Encoding(user_bias.contiguous(), beam_bias)

    def pair_logits(
        self, encoding: Encoding, turns: Turns, wanted: torch.Tensor | None = None
    ) -> torch.Tensor:
        """Logits (B, S, N · C): minus infinity where a pair is not open, or not among the ``wanted``."""
        wanted = turns.pairs >= 0 if wanted is None else wanted
        users, antennas = encoding.user_bias.shape[1], encoding.beam_bias.shape[1]
        rows = wanted.flatten().nonzero()[:, 0]
        env, pairs = rows // turns.pairs[0].numel(), turns.pairs.flatten()[rows]
        hidden = (
            self.first(turns.features.flatten(0, 2).index_select(0, rows))
            + encoding.user_bias.flatten(0, 1).index_select(0, env * users + pairs // antennas)
            + encoding.beam_bias.flatten(0, 1).index_select(0, env * antennas + pairs % antennas)
        )
        logits = LOGIT_SCALE * self.last(self.second(hidden.relu()).relu())[:, 0]
        return torch.full((wanted.numel(),), -torch.inf).index_copy(0, rows, logits).view(wanted.shape)

    @torch.no_grad()
    def pick(
        self,
        scene: Scene,
        streams: int,
        beams: int,
        draws: np.ndarray | None = None,
        *,
        favoured: np.ndarray | None = None,
        closeness: np.ndarray | None = None,
    ) -> np.ndarray:
        """Picks (B, K): sampled with the uniform ``draws`` (B, K), or else greedy. See ``Trace`` for the rest."""
        last = LOGIT_SCALE * self.last.weight[0]
        tensors = *self.encode(scene), self.first.weight.T, self.second.weight.T, self.second.bias, last
        scorer, batch = Scorer(*(each.detach().contiguous().numpy() for each in tensors)), len(scene.share)
        draws = None if draws is None else np.array(draws, np.float64)
        given = {"draws": draws, "favoured": favoured, "closeness": closeness}
        trace = self._trace(scene, np.full((batch, beams), -1), np.zeros((batch, 0), int))
        trace = trace._replace(**{name: each for name, each in given.items() if each is not None})
        self._decode(scene, scorer, trace, streams)
        return trace.picks

    def replay(self, scene: Scene, streams: int, picks: np.ndarray, turns: np.ndarray | None = None) -> Turns:
        """What was open at the different ``turns`` (B, S) on the way to ``picks`` (B, K). By default, at all."""
        trace = self._trace(scene, picks, np.indices(picks.shape)[1] if turns is None else turns)
        unused = Scorer(*(np.zeros((1,) * axes, np.float32) for axes in (3, 3, 2, 2, 1, 1)))
        self._decode(scene, unused, trace, streams)
        return Turns(torch.from_numpy(trace.pairs), torch.from_numpy(trace.features))

    def log_probability(
        self, scene: Scene, streams: int, picks: np.ndarray
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The log-probability (B,) of the ordered ``picks``, and the sum (B,) of each turn's exact entropy."""
        turns = self.replay(scene, streams, picks)
        logs = self.pair_logits(self.encode(scene), turns).log_softmax(2)
        chosen = turns.pairs == torch.from_numpy(picks)[..., None]
        taken = torch.where(chosen.any(2), logs.where(chosen, 0.0).sum(2), -torch.inf)
        return taken.sum(1), -(logs.exp() * logs.where(turns.pairs >= 0, 0.0)).sum((1, 2))

    def _trace(self, scene: Scene, picks: np.ndarray, turns: np.ndarray) -> Trace:
        batch, users, antennas = scene.share.shape
        if picks.max() >= users * antennas:
            raise IndexError(f"Pick {picks.max()} is past {users} users × {antennas} beams.")
        slots = np.full(picks.shape, -1)
        np.put_along_axis(slots, turns, np.arange(turns.shape[1]), 1)
        records = (batch, turns.shape[1], users * self.architecture.candidates)
        return Trace(
            np.array(picks, np.int64, order="C"),
            np.full(picks.shape, -1.0),
            slots,
            np.full(records, -1),
            np.empty((*records, PAIR_FEATURES), np.float32),
            np.empty((batch, 0), np.bool_),
            np.empty((batch, 0), np.float32),
        )

    def _decode(self, scene: Scene, scorer: Scorer, trace: Trace, streams: int) -> None:
        width = self.architecture.candidates
        run_in_slices(lambda a, b: decode(scene, scorer, trace, streams, width, a, b), len(trace.picks), 2)
