"""Move networks: small perceptrons that build a schedule one move at a time. Deciding needs no torch."""

from agents.moves.agent import MoveAgent
from agents.moves.cell.agent import CellAgent
from agents.moves.narrow.agent import NarrowAgent
from agents.moves.weights import MoveWeights
from beamgym.policies.view import View


def move_agent(weights: MoveWeights, view: View) -> MoveAgent:
    """The policy of these ``weights`` for the env of ``view``."""
    return (CellAgent if weights.kind == "cell" else NarrowAgent)(weights, view)
