"""The single environment."""

from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from beamgym.engine.config import KEYWORDS, RENDER_MODES, Config
from beamgym.engine.curriculum import Curriculum
from beamgym.engine.observation import Observation, action_space, observation_space
from beamgym.engine.request import Request
from beamgym.engine.simulator import Simulator
from beamgym.mac.schedule import checked_scores
from beamgym.policies.view import View


class BeamSchedEnv(gym.Env[Observation, np.ndarray]):
    """A multi-user MIMO downlink that schedules Ns of N users on K of M beams in every slot.

    A user with several antennas counts once for each antenna, or for each layer if it combines them.

    ## Action
    ``Box(-1, 1, (N + M,))``: a score per user, then a score per beam. The top Ns users and the top K beams are
    scheduled, ties going to the lower index. Any finite scores will do, such as a 0/1 mask. With
    ``action="flexible"`` only scores above 0 count, and with ``"powers"`` they also share out the power. With
    F sub-bands, each has its own user scores, and the shape is ``(F · N + M,)``.

    ## Observation
    | key | shape | meaning |
    |---|---|---|
    | `beam_power` | (N, M) | statistical CSI, `log2(1 + (P / Ns) diag R_n)` |
    | `queues` | (N,) | `log2(1 + Q_n)` |
    | `weights` | (N,) | the weighting's weights, over the largest of them |
    | `average_rate` | (N,) | each user's mean delivered rate so far, in bit/s/Hz |
    | `last_rate`, `rate_known` | (N,) | the user's latest rate in this block, and whether there is one |
    | `block_phase` | (1,) | the share of the block that has passed |

    The keyword ``csi`` and some stages add entries.

    ## Reward
    The default reward's sum ranks policies as the headline metric does. With full buffers it is drift plus
    penalty, whose mean tracks the utility per user.

    ## Episode end
    A time limit truncates the episode. It never terminates.

    ## Arguments
    The ``keywords`` are the fields of ``beamgym.Config``. ``docs/environment.md`` describes them.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 5}  # noqa: RUF012
    _downlinks: ClassVar[int | None] = 1
    _observation_request: Request | None = None  # set by the one that is stepping this env

    def __init__(self, **keywords: Any) -> None:
        self.simulator = Simulator(self._downlinks, **keywords)
        self.config: Config = self.simulator.config
        self.render_mode = self.config.render_mode
        self.action_space = action_space(self.config)
        self.observation_space = observation_space(self.config, self.simulator.model.rank)
        self._action_shape = (self.config.action_size,)
        self._curriculum = Curriculum(self.simulator)
        self._views = [View(self.simulator, row, "instantaneous") for row in range(self.simulator.batch)]
        self._viewer: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Draw a new drop, from ``seed`` if there is one. Returns the observation and an empty info.

        ``options`` are keywords for this and later episodes, as for ``reconfigure``.
        """
        super().reset(seed=seed)
        self._curriculum.request(options or {})
        self._curriculum.apply()
        self.config = self.simulator.config
        self.simulator.reset(0, self.np_random)
        return self._observe(), {}

    def step(self, action: np.ndarray) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Play one slot with the scores ``action`` (F · N + M,).

        The info has the schedule, and ``rates``, ``served`` and ``arrived``, each (N,) in bit/s/Hz. A bad action,
        or an error in a stage of your own, raises and changes nothing.
        """
        outcome = self.simulator.step(checked_scores(action, self._action_shape)[None])
        return self._observe(), outcome.reward.item(), False, False, self._unbatched(outcome.info)

    def reconfigure(self, **keywords: Any) -> None:
        """Change ``keywords`` such as ``snr_db`` from the next reset on.

        One that would change a space gets a warning.
        """
        self._curriculum.request(keywords)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """As Gymnasium's, but a keyword of ``gym.make`` goes to ``reconfigure``."""
        if name in KEYWORDS and not hasattr(self, name):
            self.reconfigure(**{name: value})
            return True
        return super().set_wrapper_attr(name, value, force=force)

    def render(self) -> Any:
        """A picture (``rgb_array``), text (``ansi``) or nothing (``human``, which draws in a window)."""
        if self.render_mode is None:
            gym.logger.warn("render() does nothing without a mode. Pass render_mode= to gym.make.")
            return None
        if self._viewer is None:
            from beamgym.render import Viewer

            self._viewer = Viewer(self.render_mode, self.metadata["render_fps"])
        return self._viewer.render(self.simulator, 0)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    @property
    def assumptions(self) -> tuple[str, ...]:
        """A sentence for each preset of the id that was changed or left out, and each guess about the channels."""
        return self.config.assumptions

    @property
    def queues(self) -> np.ndarray:
        """Q (N,), unscaled."""
        return self._shown("queues")

    @property
    def weights(self) -> np.ndarray:
        """The weights w (N,) on the users' rates, unscaled."""
        return self._shown("weights")

    @property
    def total_power(self) -> float:
        """P, at unit noise power."""
        return self.simulator.power

    @property
    def channel(self) -> np.ndarray:
        """The beam-domain channels g_n (N, M), or (F, N, M) with sub-bands, that the next step will use."""
        return self._shown("channel")

    @property
    def estimate(self) -> np.ndarray:
        """The estimate of ``channel``, in its shape, on which the next step's precoder is built."""
        return self._shown("estimate")

    @property
    def factors(self) -> np.ndarray:
        """The thin factors G_n (N, M, rank) of the covariances."""
        self.simulator.require_reset()
        return self._shown("factors").copy()

    def covariance(self) -> np.ndarray:
        """``R_n = G_n G_nᴴ``, (N, M, M)."""
        factors = self.factors
        return factors @ factors.conj().swapaxes(-1, -2)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_viewer": None}

    def _shown(self, name: str) -> np.ndarray:
        return getattr(self._views[0], name)

    def _observe(self) -> Observation:
        if self.render_mode == "human":
            self.render()
        request = self._observation_request
        return self._unbatched(request.observe(self.simulator) if request else self.simulator.observe())

    def _unbatched(self, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
        return {key: rows[0] for key, rows in arrays.items()}
