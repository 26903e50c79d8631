"""Which envs each kind of training suits."""

import warnings

from agents.loading import model_of
from agents.moves.weights import MOVE_NETWORK, kind_for
from agents.training.settings import MOVES, PAIRS, SHARED_PPO, Settings
from beamgym.config import settings_of
from beamgym.engine.config import FIRST_KEYWORDS, KEYWORDS, Config
from beamgym.errors import InputError


def _label_fault(config: Config) -> str | None:
    """What makes this env's rates differ from the counterfactual labels, if anything does."""
    stages = config.stages
    faults = {
        f"precoder={config.precoder!r}": not stages.precoder.is_rzf,
        f"link={config.link!r}": not stages.link.is_shannon,
        "an aged or noisy channel estimate": not stages.sounding.exact,
        f"pilot_cost={config.pilot_cost:g}": config.pilot_cost > 0,
    }
    return next((fault for fault, present in faults.items() if present), None)


def _move_fault(config: Config) -> str | None:
    """What the move network's labels cannot follow in this env, if anything."""
    if kind_for(config) == "cell":
        return f"the NR link with user_antennas={config.user_antennas}" if config.user_antennas > 1 else None
    if config.stages.link.has_blocks:
        return 'the NR link without csi="reported"'
    if not config.stages.link.memoryless(config):
        return "a link of your own that has state"
    return (
        f'{config.subbands} sub-bands without link="nr" and csi="reported"' if config.subbands > 1 else None
    )


def chosen_network(settings: Settings, config: Config) -> str | None:
    """The ``network`` of a run that may have left it open."""
    if settings.network or not settings.trains_own_network:
        return settings.network
    has_moves = (
        kind_for(config) == "cell" if settings.init is None else model_of(settings.init) == MOVE_NETWORK
    )
    return MOVES if has_moves and not settings.uses_ppo else PAIRS


def _unvaried(config: Config) -> list[str]:
    """The keywords that the variations of ``Settings.round_envs`` would lose."""
    later = [name for name in KEYWORDS if name not in (*FIRST_KEYWORDS, *Settings.KEPT_WHEN_VARIED)]
    lost = [name for name in later if getattr(config, name) != KEYWORDS[name].default]
    traffic = config.stages.traffic
    return lost + ["traffic"] * (traffic.real and "intensity" not in settings_of(traffic))


def _unseen(config: Config) -> list[str]:
    """The stages that a move network's variations never have, and that it is not told of."""
    stages = config.stages
    return ["precoder"] * (not stages.precoder.is_rzf) + ["link"] * stages.link.own


def require_support(settings: Settings, config: Config) -> None:
    """Raise ``InputError`` if a run with these ``settings`` would learn the wrong thing under this ``config``."""
    if settings.trains_pair_network and config.subbands > 1:
        raise InputError(
            f"{settings.algo} trains the pair network, which cannot choose users for each of {config.subbands} "
            f"sub-bands. Use --algo {SHARED_PPO}, or in an NR cell --network {MOVES}."
        )
    if settings.network == MOVES and (fault := _move_fault(config)):
        raise InputError(f"The move network cannot learn {fault}. Use --algo {SHARED_PPO}.")
    if "counterfactual" in dict(settings.plan):
        if settings.trains_pair_network and (fault := _label_fault(config)):
            raise InputError(
                f"{settings.algo} learns from the Shannon rates of RZF on the exact channel, but this env has "
                f"{fault}. Use --algo {SHARED_PPO} or --algo imitation-ppo, which learn from the env's own reward, or "
                f"--network {MOVES}."
            )
        if config.reward != KEYWORDS["reward"].default:
            warnings.warn(
                f"{settings.algo} follows the env's weights and ignores reward={config.reward!r}. To learn from "
                f"that reward, use --algo {SHARED_PPO} or --algo imitation-ppo.",
                stacklevel=2,
            )
    if settings.varied and (lost := _unvaried(config) if settings.trains_pair_network else _unseen(config)):
        raise InputError(f"The varied drops cannot keep this env's {', '.join(lost)}. Leave varied out.")
