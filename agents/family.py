"""The interface that every family of agents implements, and the table in which the families are registered."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from beamgym.engine.config import Config
from beamgym.errors import InputError, one_of
from beamgym.own import own_code
from beamgym.policies.view import View
from beamgym.vector import BeamSchedVectorEnv

if TYPE_CHECKING:
    from agents.training.settings import Settings

Header = dict[str, Any]
WEIGHTS = Path(__file__).with_name("weights")

# A search imports the families in this order, so those that decide without torch come first.
FAMILIES: dict[str, Any] = {
    "guide": "agents.guide.family:GuideFamily",
    "moves": "agents.moves.family:MoveFamily",
    "pairs": "agents.pairs.family:PairFamily",
    "shared": "agents.sb3.shared_agent:SharedFamily",
    "stock": "agents.sb3.stock:StockFamily",
}
"""Each family's class, or its ``"module:Class"``, under the name that ``--network`` takes."""


class Family(ABC):
    """How one kind of model is created, saved, loaded, played and trained."""

    title: ClassVar[str]
    """What messages call it, such as "pair network"."""
    model_types: ClassVar[tuple[type, ...]]
    """The classes of the models that it saves."""
    file_models: ClassVar[tuple[str, ...]]
    """The values of ``model`` in the headers of its files."""
    trainers: ClassVar[Mapping[str, Any]]
    """The ``Trainer`` class, or its ``"module:Class"``, for each stage of training that it has."""
    varied_stages: ClassVar[tuple[str, ...]] = ()
    """The stages that play ``varied_envs`` under ``--varied``."""
    creates_model: ClassVar[bool] = True
    """False if its trainer builds the model, so that a run takes neither ``init`` nor ``network``."""
    fits_any_size: ClassVar[bool] = True
    """Whether a trained model can play an env with other numbers of users and antennas."""
    default_envs: ClassVar[int] = 16
    """The drops in a round of training."""

    def create(self, config: Config) -> Any:
        """An untrained model for an env of ``config``."""
        return None

    @abstractmethod
    def to_file(self, model: Any) -> tuple[Header, dict[str, Any]]:
        """The header entries and the tensors that store ``model``. The header has at least the key "model"."""

    @abstractmethod
    def from_file(self, header: Header, arrays: dict[str, Any]) -> Any:
        """The model that ``header`` and the NumPy ``arrays`` store. Any mismatch between them raises an error."""

    @abstractmethod
    def play(self, model: Any, view: View, knows: str) -> Any:
        """A policy that runs ``model`` on the env of ``view``, and reads up to the level ``knows``."""

    def knows(self, model: Any) -> str | None:
        """The level of knowledge that ``model`` needs, or None if it reads all that its env observes."""
        return None

    def shipped_file(self, config: Config) -> Path | None:
        """The pretrained weights for an env of ``config``, if the family ships any."""
        return None

    def suitability(self, config: Config) -> int:
        """A run that names no network trains the family that gives the highest number for its env's ``config``."""
        return 0

    def require_support(self, settings: "Settings", config: Config) -> None:  # noqa: B027
        """Raise ``InputError`` if a run with these ``settings`` would learn the wrong thing under ``config``."""

    def varied_envs(self, settings: "Settings", rng: np.random.Generator) -> list[BeamSchedVectorEnv]:
        """The envs of one round of a run whose ``settings`` ask for variations, drawn from ``rng``."""
        raise InputError(f"The {self.title} has no variations. Leave varied out.")


def get_family(name: str) -> Family:
    """The family that is registered under ``name``."""
    return own_code(FAMILIES[one_of("network", name, FAMILIES)])()


def families() -> Iterator[tuple[str, Family]]:
    """Each name with its family. A family is imported only when the iteration reaches it."""
    return ((name, get_family(name)) for name in FAMILIES)
