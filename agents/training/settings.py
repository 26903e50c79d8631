"""The settings of a training run, saved with it."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from agents.family import Family, families, get_family
from agents.loading import load
from beamgym.compat.agent_files import ReleasedSettings
from beamgym.errors import InputError, one_of, real_number, whole_number
from beamgym.registration import cells_of, make_vector_env
from beamgym.seeds import TRAINING_SEED
from beamgym.vector import BeamSchedVectorEnv

# The stages of each algorithm, and each stage's default number of rounds. Any other stage that a family has a
# trainer for is an algorithm by itself, with ``DEFAULT_ROUNDS``.
ALGORITHMS = {
    "imitation-counterfactual": {"dagger": 1, "counterfactual": 4},
    "imitation-ppo": {"dagger": 3, "ppo": 4},
    "bc": {"bc": 6},
    "dagger": {"dagger": 6},
    "shared-ppo": {"shared-ppo": 40},
}
DEFAULT_ROUNDS = 20


def algorithms() -> dict[str, dict[str, int]]:
    """Every algorithm, in the form of ``ALGORITHMS``."""
    stages = [stage for _, family in families() for stage in family.trainers if stage not in ALGORITHMS]
    return ALGORITHMS | {stage: {stage: DEFAULT_ROUNDS} for stage in stages}


@dataclass(frozen=True)
class Settings(ReleasedSettings):
    """Training goes in rounds. A round plays one episode in each of ``envs`` new drops, then learns from them."""

    KEPT_WHEN_VARIED: ClassVar[tuple[str, ...]] = (
        *("utility", "pf_offset", "traffic", "power", "queue_units"),
        *("action", "weighting", "pf_beta", "precoder"),
    )
    """The keywords that the pair network's variations share with the run's env."""

    env: str = "BeamSched-v0"
    """The id of the env to train on."""
    keywords: dict[str, Any] = field(default_factory=dict)
    """The keywords for ``gym.make``."""
    algo: str = "imitation-counterfactual"
    """One of the algorithms that ``docs/agents.md`` describes."""
    expert: str = "igs"
    """The policy that is imitated, and drawn on the learning curve."""
    rounds: int | None = None
    """The rounds of the last stage. None is the algorithm's default."""
    imitation_rounds: int | None = None
    """The rounds of the imitation that comes before the last stage."""
    envs: int = None  # type: ignore[assignment]
    """The drops in a round. None becomes 16, or 64 for shared-ppo. In a network it counts cells, as does
    ``validation_episodes``, and is rounded up to whole networks."""
    learning_rate: float | None = None
    """The learning rate of the last stage. None is the stage's default."""
    varied: bool = False
    """Whether imitation and counterfactual rounds also draw other sizes, SNRs and channels. For the move network, also
    other fading, actions and traffic. For the guide network, the drops come from all NR and network ids."""
    init: str | None = None
    """A saved agent to start from."""
    validation_episodes: int = 8
    """The validation drops, by which the best agent is chosen."""
    validate_every: int = 1
    """The rounds between validations."""
    seed: int = 0
    """The seed of the first weights and of the training drops."""
    network: str | None = None
    """The family to train. None is that of ``init``, or else the one that has ``algo``. Where both have it, that is
    ``"moves"`` in an NR cell and ``"pairs"`` elsewhere."""

    def __post_init__(self) -> None:
        one_of("algo", self.algo, algorithms())
        able = self._able_families()
        for name in ("init", "network"):
            if getattr(self, name) is not None and not any(each.creates_model for each in able.values()):
                raise InputError(f"{self.algo} builds its own policy, so it takes no {name}. Leave it out.")
        if self.network is not None and self.network not in able:
            raise InputError(
                f"{self.algo} cannot train the {get_family(self.network).title}. Use another algo, or "
                f"network={' or '.join(map(repr, able))}."
            )
        family = able[self.network or next(iter(able))]
        if self.envs is None:
            object.__setattr__(self, "envs", family.default_envs)
        for name in ("envs", "validation_episodes", "validate_every"):
            whole_number(name, getattr(self, name))
        for name in ("rounds", "imitation_rounds"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name))
        whole_number("seed", self.seed, low=0, high=2**32 - 1)
        if self.learning_rate is not None:
            real_number("learning_rate", self.learning_rate, 0, 1, above=True)
        if self.imitation_rounds is not None and len(self.plan) == 1:
            raise InputError(
                f"imitation_rounds is for the algorithms of two stages. With {self.algo}, set rounds."
            )
        if self.varied and not any(stage in family.varied_stages for stage, _ in self.plan):
            raise InputError(f"{self.algo} trains on one env. Leave varied out, or use counterfactual.")

    def _able_families(self) -> dict[str, Family]:
        """The families that have a trainer for each stage of the algorithm."""
        stages = algorithms()[self.algo].keys()
        return {name: family for name, family in families() if stages <= family.trainers.keys()}

    def family_name(self) -> str:
        """The family that the run trains: ``network``, or else that of ``init``, or else the most suitable one."""
        if self.network is not None:
            return self.network
        able, config = self._able_families(), self.vector_env(1).config
        if self.init is not None and (name := load(self.init, config).network) in able:
            return name
        return max(able, key=lambda name: able[name].suitability(config))

    @property
    def plan(self) -> list[tuple[str, int]]:
        """Each stage's name and number of rounds."""
        stages = algorithms()[self.algo]
        given = (self.imitation_rounds, self.rounds)[-len(stages) :]
        return [(stage, rounds or stages[stage]) for stage, rounds in zip(stages, given, strict=True)]

    def vector_env(self, count: int, **keywords: Any) -> BeamSchedVectorEnv:
        """``count`` copies of the run's env, with some ``keywords`` replaced. Cells are rounded up to networks."""
        keywords = self.keywords | keywords
        try:
            env = make_vector_env(self.env, count, **keywords)
        except InputError:
            if not (missing := -count % cells_of(self.env, **keywords)):
                raise
            env = make_vector_env(self.env, count + missing, **keywords)
        if not isinstance(env, BeamSchedVectorEnv) or env.max_episode_steps is None:
            raise InputError(
                "Training needs a beamgym env whose episodes end. Set max_episode_steps to 1 or more."
            )
        return env

    def round_envs(self, rng: np.random.Generator) -> list[BeamSchedVectorEnv]:
        """One round's envs, reset to training drops from ``rng``. If ``varied``, most are variations."""
        family = get_family(self.family_name())
        envs = family.varied_envs(self, rng) if self.varied else [self.vector_env(self.envs)]
        for env in envs:
            env.reset(seed=training_seed(rng))
        return envs


def training_seed(rng: np.random.Generator) -> int:
    """An env seed beyond the test and validation ranges."""
    return TRAINING_SEED + int(rng.integers(2**40))
