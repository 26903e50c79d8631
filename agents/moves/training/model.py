"""A move network in torch, and the loss of each of its perceptrons."""

import itertools
from collections.abc import Callable

import torch
from torch import nn
from torch.nn import functional

from agents.moves.choosing import TEMPERATURE
from agents.moves.weights import LAYOUTS, MoveWeights

Batch = dict[str, torch.Tensor]

ATTENTION = 0.15  # the temperature of the softmax by which the regression weighs a turn's moves
MIN_ATTENTION = -4.0  # A move's log weight is at least this, so that a bad move's value is still learned.
IMITATION_TEMPERATURE = 5 * TEMPERATURE
# The greatest weight of a quiet label, and the weight of learning the noise.
MAX_TRUST, NOISE_WEIGHT = 6.0, 0.05
FIRST_OUTPUT_SCALE = 0.1  # A new perceptron starts with small outputs.


class MoveModel(nn.ModuleDict):
    """The perceptrons of one ``kind`` of agent, with the ``widths`` of their hidden layers, or else the usual ones."""

    def __init__(self, kind: str, widths: dict[str, list[int]] | None = None) -> None:
        super().__init__()
        self.kind = kind
        for name, layout in LAYOUTS[kind].items():
            sizes = len(layout.inputs), *(widths[name] if widths else layout.hidden), len(layout.outputs)
            layers = [each for pair in itertools.pairwise(sizes) for each in (nn.Linear(*pair), nn.ReLU())]
            self[name] = nn.Sequential(*layers[:-1])
            with torch.no_grad():
                for weights in layers[-2].parameters():
                    weights.mul_(FIRST_OUTPUT_SCALE)

    @classmethod
    def of(cls, weights: MoveWeights) -> "MoveModel":
        """The model that has these ``weights``."""
        widths = {name: [len(each) for each in layers[:-1]] for name, layers in weights.layers.items()}
        model = cls(weights.kind, widths)
        for name, layers in weights.layers.items():
            for linear, layer in zip(model._linears(name), layers, strict=True):
                linear.weight.data, linear.bias.data = torch.tensor(layer[:, :-1]), torch.tensor(layer[:, -1])
        return model

    def forward(self, name: str, features: torch.Tensor) -> torch.Tensor:
        """The outputs of one perceptron, for ``features`` as the kernels write them."""
        return self[name](features * torch.from_numpy(LAYOUTS[self.kind][name].scales))

    @torch.no_grad()
    def weights(self) -> MoveWeights:
        """A copy of the present weights, for an agent or a file."""
        layers = {
            name: [torch.column_stack([each.weight, each.bias]).numpy() for each in self._linears(name)]
            for name in self
        }
        return MoveWeights(self.kind, layers)

    def _linears(self, name: str) -> list[nn.Linear]:
        return [each for each in self[name].children() if isinstance(each, nn.Linear)]


def _imitation_loss(values: torch.Tensor, batch: Batch) -> torch.Tensor:
    """Minus the log-probability of any move that the expert made, or of stopping where none is left."""
    stop = batch["may_stop"][:, None]
    is_open = torch.cat([batch["open"], stop], 1)
    wanted = torch.cat([batch["wanted"], stop & ~batch["wanted"].any(1, keepdim=True)], 1)
    logits = (functional.pad(values, (0, 1)) / IMITATION_TEMPERATURE).where(is_open, -1e4)
    return ((logits.logsumexp(1) - logits.where(wanted, -1e4).logsumexp(1)) * wanted.any(1)).mean()


def move_loss(outputs: torch.Tensor, batch: Batch) -> torch.Tensor:
    """The error in the moves' values, weighted towards the best. Unless a turn may stop, a common offset is free.

    A second output learns how noisy each label is, and the noisy ones then count for less.
    """
    values = outputs[..., 0]
    if "wanted" in batch:
        return _imitation_loss(values, batch)
    logits = (values.detach() / ATTENTION).where(batch["open"], -torch.inf)
    attention = (logits - logits.amax(1, keepdim=True)).clamp(min=MIN_ATTENTION).exp() * batch["open"]
    attention = attention / attention.sum(1, keepdim=True)
    errors = (values - batch["values"]).where(batch["open"], 0.0)
    errors = errors - (attention * errors).sum(1, keepdim=True) * ~batch["may_stop"][:, None]
    if outputs.shape[2] == 1:
        return (attention * errors.square()).sum(1).mean()
    log_variance = outputs[..., 1].clamp(-6.0, 4.0)
    squares, trust = errors.square(), (-log_variance.detach() / 2).exp().clamp(max=MAX_TRUST)
    noise_loss = (squares.detach() * (-log_variance).exp()).clamp(max=50.0) + log_variance
    return (attention * (trust * squares + NOISE_WEIGHT * noise_loss)).sum(1).mean()


def belief_loss(outputs: torch.Tensor, batch: Batch) -> torch.Tensor:
    """The squared error. The last output learns the size of the error of the one before it."""
    errors = outputs[:, :-1] - batch["targets"]
    return errors.square().sum(1).mean() + (outputs[:, -1] - errors[:, -1].detach().abs()).square().mean()


def stream_loss(outputs: torch.Tensor, batch: Batch) -> torch.Tensor:
    """The squared error, where there is a target."""
    known = ~batch["targets"].isnan()
    return (outputs - batch["targets"].nan_to_num()).where(known, 0.0).square().sum(1).mean()


def critic_loss(outputs: torch.Tensor, batch: Batch) -> torch.Tensor:
    """The cross-entropy of being late, and the squared error in the others' late packets."""
    late, others = batch["targets"].unbind(1)
    own = functional.binary_cross_entropy_with_logits(outputs[:, 0], late)
    return own + (outputs[:, 1] - others).square().mean()


LOSSES: dict[str, Callable[[torch.Tensor, Batch], torch.Tensor]] = {
    "moves": move_loss,
    "traffic_moves": move_loss,
    "beams": move_loss,
    "belief": belief_loss,
    "streams": stream_loss,
    "critic": critic_loss,
}
