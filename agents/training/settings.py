"""The settings of a training run, saved with it."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from agents.moves.weights import kind_for
from agents.training.moves.variations import variations
from agents.training.scenarios import varied_keywords
from beamgym.errors import InputError, one_of, real_number, whole_number
from beamgym.registration import make_vector_env
from beamgym.seeds import TRAINING_SEED
from beamgym.vector import BeamSchedVectorEnv

STOCK_ALGORITHMS = ("sb3-ppo", "sb3-a2c", "sb3-sac")
SHARED_PPO = "shared-ppo"
ENVS, SHARED_PPO_ENVS = 16, 64
PAIRS, MOVES = NETWORKS = ("pairs", "moves")

# The stages of each algorithm, and each stage's default number of rounds.
ALGORITHMS = {
    "imitation-counterfactual": {"dagger": 1, "counterfactual": 4},
    "imitation-ppo": {"dagger": 3, "ppo": 4},
    "bc": {"bc": 6},
    "dagger": {"dagger": 6},
    "ppo": {"ppo": 20},
    "counterfactual": {"counterfactual": 20},
    SHARED_PPO: {SHARED_PPO: 40},
    **{name: {name: 20} for name in STOCK_ALGORITHMS},
}


@dataclass(frozen=True)
class Settings:
    """Training goes in rounds. A round plays one episode in each of ``envs`` new drops, then learns from them."""

    KEPT_WHEN_VARIED: ClassVar[tuple[str, ...]] = (
        *("utility", "pf_offset", "traffic", "power", "queue_units"),
        *("action", "weighting", "pf_beta", "precoder"),
    )
    """The keywords that variations share with the run's env."""

    env: str = "BeamSched-v0"
    """The id of the env to train on."""
    keywords: dict[str, Any] = field(default_factory=dict)
    """Passed to ``gym.make``."""
    algo: str = "imitation-counterfactual"
    """One of ``ALGORITHMS``, which ``docs/agents.md`` describes."""
    expert: str = "igs"
    """The policy that is imitated, and drawn on the learning curve."""
    rounds: int | None = None
    """Of the last stage. The default is in ``ALGORITHMS``."""
    imitation_rounds: int | None = None
    """Of the imitation that comes before the last stage."""
    envs: int = None  # type: ignore[assignment]
    """Drops in a round. None becomes 16, or 64 for shared-ppo."""
    learning_rate: float | None = None
    """Of the last stage. By default, the stage's own."""
    varied: bool = False
    """Whether imitation and counterfactual rounds also draw other sizes, SNRs and channels. For the move network, also
    other fading, actions and traffic."""
    init: str | None = None
    """A saved agent to start from."""
    validation_episodes: int = 8
    """The validation drops, by which the best agent is chosen."""
    validate_every: int = 1
    """The rounds between validations."""
    seed: int = 0
    """Of the first weights and the training drops."""
    network: str | None = None
    """``"pairs"`` or ``"moves"``. None is that of ``init``, or else moves in an NR cell and pairs elsewhere."""

    def __post_init__(self) -> None:
        one_of("algo", self.algo, ALGORITHMS)
        if self.envs is None:
            object.__setattr__(self, "envs", SHARED_PPO_ENVS if self.algo == SHARED_PPO else ENVS)
        for name in ("envs", "validation_episodes", "validate_every"):
            whole_number(name, getattr(self, name))
        for name in ("rounds", "imitation_rounds"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name))
        whole_number("seed", self.seed, low=0, high=2**32 - 1)
        if self.learning_rate is not None:
            real_number("learning_rate", self.learning_rate, 0, 1, above=True)
        if self.imitation_rounds is not None and len(ALGORITHMS[self.algo]) == 1:
            raise InputError(
                f"imitation_rounds is for the algorithms of two stages. With {self.algo}, set rounds."
            )
        for name in ("init", "network"):
            if not self.trains_own_network and getattr(self, name) is not None:
                raise InputError(
                    f"{name} is for the pair and move networks, which {self.algo} does not use. Leave it out."
                )
        if self.network is not None and one_of("network", self.network, NETWORKS) == MOVES and self.uses_ppo:
            raise InputError(
                f"{self.algo} cannot train the move network. Use counterfactual, or network={PAIRS!r}."
            )
        if self.varied and (self.algo == "ppo" or not self.trains_own_network):
            raise InputError(f"{self.algo} trains on one env. Leave varied out, or use counterfactual.")

    @property
    def trains_own_network(self) -> bool:
        """Whether the agent is a pair network or a move network, and not a policy of Stable-Baselines3."""
        return self.algo not in (SHARED_PPO, *STOCK_ALGORITHMS)

    @property
    def trains_pair_network(self) -> bool:
        """Whether the agent is a ``PairNetwork``."""
        return self.trains_own_network and self.network != MOVES

    @property
    def uses_ppo(self) -> bool:
        """Whether a stage is PPO on the pair network."""
        return "ppo" in ALGORITHMS[self.algo]

    @property
    def plan(self) -> list[tuple[str, int]]:
        """Each stage's name and number of rounds."""
        stages = ALGORITHMS[self.algo]
        given = (self.imitation_rounds, self.rounds)[-len(stages) :]
        return [(stage, rounds or stages[stage]) for stage, rounds in zip(stages, given, strict=True)]

    def vector_env(self, count: int, **keywords: Any) -> BeamSchedVectorEnv:
        """``count`` copies of the run's env, with some ``keywords`` replaced."""
        env = make_vector_env(self.env, count, **(self.keywords | keywords))
        if not isinstance(env, BeamSchedVectorEnv) or env.max_episode_steps is None:
            raise InputError(
                "Training needs a beamgym env whose episodes end. Set max_episode_steps to 1 or more."
            )
        return env

    def round_envs(self, rng: np.random.Generator) -> list[BeamSchedVectorEnv]:
        """One round's envs, reset to training drops from ``rng``. If ``varied``, most are variations."""
        if not self.varied:
            envs = [self.vector_env(self.envs)]
        elif self.network == MOVES:  # Its variations have shorter episodes, so they get more drops.
            envs = [self.vector_env(max(self.envs // 8, 1))]
            envs += variations(kind_for(envs[0].config), self.envs - envs[0].num_envs, rng)
        else:
            envs = [self.vector_env(max(self.envs // 4, 1))]
            config = envs[0].config
            kept = {name: getattr(config, name) for name in self.KEPT_WHEN_VARIED}
            kept["max_episode_steps"] = envs[0].max_episode_steps
            for start in range(envs[0].num_envs, self.envs, 4):
                varied = varied_keywords(rng, config.stages.traffic.real)
                envs.append(BeamSchedVectorEnv(min(4, self.envs - start), **kept, **varied))
        for env in envs:
            env.reset(seed=training_seed(rng))
        return envs


def training_seed(rng: np.random.Generator) -> int:
    """An env seed beyond the test and validation ranges."""
    return TRAINING_SEED + int(rng.integers(2**40))
