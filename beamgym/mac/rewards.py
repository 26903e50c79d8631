"""The reward stage: one number for each downlink's slot."""

import math
from typing import ClassVar

import numpy as np

from beamgym.compute.jit import lean_kernel
from beamgym.mac.queues import Traffic
from beamgym.mac.records import StepRecord
from beamgym.own import OwnCode
from beamgym.stage import Batch, Stage, Start

# The "utility" reward counts a lower average rate as this, so that a starved user leaves it finite.
RATE_FLOOR = 1e-6
BY_TRAFFIC, WEIGHTED_RATE, SUM_RATE, UTILITY = range(4)


class Reward(Stage):
    """A function of the slot's ledger. The named ones are the traffic stage's own, or a ``rule`` of ``rate_reward``."""

    keyword = "reward"
    rule: ClassVar[int] = BY_TRAFFIC
    needs_record: ClassVar[bool] = False
    """Whether ``pay`` must be given the slot's record, which takes time to make."""

    def __init__(self, batch: Batch, traffic: Traffic) -> None:
        super().__init__(batch)
        self.traffic = traffic
        self.terms = self.rule, self.config.fair, self.config.pf_offset
        """What ``rate_reward`` needs of the keywords."""

    def pay(self, envs: np.ndarray, ledger: np.ndarray, record: StepRecord | None) -> np.ndarray:
        """The rewards (E,) of the slot that has just been played."""
        if self.rule == BY_TRAFFIC:
            return self.traffic.default_reward(envs, ledger)
        rewards = np.empty(len(envs))
        _pay_all(self.steps, envs, ledger, self.terms, rewards)
        return rewards


class DefaultReward(Reward):
    """The traffic stage's own, whose sum ranks policies as its headline metric does."""


class WeightedRate(Reward):
    """``Σ w_n rate_n``, the paper's objective for one slot."""

    rule = WEIGHTED_RATE


class SumRate(Reward):
    """All that was delivered."""

    rule = SUM_RATE


class UtilityChange(Reward):
    """The change in the utility of the average rates, so that a return is the final utility plus a constant."""

    rule = UTILITY


class OwnReward(Reward):
    """``f(record) -> reward``."""

    own = needs_record = True

    def __init__(self, batch: Batch, traffic: Traffic) -> None:
        super().__init__(batch, traffic)
        self._code = OwnCode(self.keyword, self.config.reward, "f(record) -> reward")

    def reset(self, env: int, start: Start) -> None:
        super().reset(env, start)
        self._code.reset(env, start.key)

    def pay(self, envs: np.ndarray, ledger: np.ndarray, record: StepRecord | None) -> np.ndarray:
        assert record
        rows = enumerate(envs.tolist())
        return np.array([self._code.call(env, (), record.of(row), values="real") for row, env in rows])


@lean_kernel
def rate_reward(ledger: np.ndarray, steps: int, terms: tuple) -> float:
    """One downlink's reward for the slot that has brought its clock to ``steps``."""
    rule, fair, offset = terms
    reward = 0.0
    for n in range(len(ledger)):
        entry = ledger[n]
        if rule == UTILITY:
            before = entry.delivered_before / max(steps - 1, 1)
            after = (entry.delivered_before + entry.served) / steps
            ratio = max(after + offset, RATE_FLOOR) / max(before + offset, RATE_FLOOR)
            reward += math.log(ratio) if fair else after - before
        else:
            reward += entry.weight * entry.rate if rule == WEIGHTED_RATE else entry.served
    return reward


@lean_kernel
def _pay_all(
    steps: np.ndarray, envs: np.ndarray, ledger: np.ndarray, terms: tuple, rewards: np.ndarray
) -> None:
    for row in range(len(envs)):
        rewards[row] = rate_reward(ledger[row], steps[envs[row]], terms)
