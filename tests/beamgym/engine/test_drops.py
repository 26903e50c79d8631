"""What a channel model of a user's own may do between drops and blocks."""

import numpy as np
import pytest

from beamgym import BeamSchedEnv, BeamSchedVectorEnv, InputError, rzf_rates
from beamgym.channels.model import Drop
from beamgym.engine import drops, simulator
from tests.oracles.fixed_channels import FixedChannels, complex_normal

SIZE = {"antennas": 4, "users": 3, "streams": 2, "codebook": "identity", "coherence_steps": 2}
FACTORS = complex_normal(np.random.default_rng(0), 3, 4, 2)
RECORDED = complex_normal(np.random.default_rng(1), 3, 4)
both_steps = pytest.mark.parametrize("stages", [{}, {"precoder": "robust-rzf"}], ids=["fused", "staged"])


class Replayed(Drop):
    faulty_block, fault = None, None

    def replayed(self, block):
        return self.fault if block == self.faulty_block else RECORDED * (block + 1)


class InTurn(FixedChannels):
    """Gives these kinds of drop, one after another."""

    def __init__(self, *kinds):
        super().__init__(FACTORS)
        self.kinds = iter(kinds)

    def draw(self, rng):
        return next(self.kinds)(self.factors)


@both_steps
def test_a_drawn_drop_after_a_replayed_one_is_drawn(stages):
    env = BeamSchedEnv(**SIZE, **stages, channels=InTurn(Replayed, Drop))
    plain = BeamSchedEnv(**SIZE, **stages, channels=FixedChannels(FACTORS))
    env.reset(seed=0)
    np.testing.assert_allclose(env.channel, RECORDED)
    runs = [
        [each.reset(seed=1), *[each.step(np.arange(7)) for _ in range(5)], each.channel]
        for each in (env, plain)
    ]
    np.testing.assert_equal(*runs)


@both_steps
def test_replayed_and_drawn_drops_share_a_batch(stages):
    env = BeamSchedVectorEnv(2, **SIZE, **stages, channels=InTurn(Replayed, Drop))
    plain = BeamSchedEnv(**SIZE, **stages, channels=FixedChannels(FACTORS))
    env.reset(seed=0)
    plain.reset(seed=1)
    for step in range(5):
        rates = env.step(np.tile(np.arange(7), (2, 1)))[4]["rates"]
        expected = rzf_rates((RECORDED * (step // 2 + 1))[1:, 2:].conj(), plain.total_power)
        np.testing.assert_allclose(rates[0, 1:], expected)
        np.testing.assert_array_equal(rates[1], plain.step(np.arange(7))[4]["rates"])


@both_steps
@pytest.mark.parametrize(
    ("fault", "message"), [(RECORDED * np.nan, "NaN"), (RECORDED[:2], r"shape \(2, 4\).*shape \(3, 4\)")]
)
def test_a_faulty_replay_is_refused_and_changes_nothing(stages, fault, message, monkeypatch):
    env, twin = (BeamSchedEnv(**SIZE, **stages, channels=InTurn(Replayed, Replayed)) for _ in range(2))
    for each in (env, twin):
        each.reset(seed=0)
        each.step(np.arange(7))
    with monkeypatch.context() as patch:
        patch.setattr(Replayed, "fault", fault)
        for block, use in ((1, lambda: env.step(np.arange(7))), (0, env.reset)):
            patch.setattr(Replayed, "faulty_block", block)
            with pytest.raises(InputError, match=rf"replayed\({block}\).*{message}"):
                use()
    np.testing.assert_equal(*[[each.step(np.arange(7)) for _ in range(3)] for each in (env, twin)])


def test_a_large_drop_is_installed_in_parts_to_the_same_result(monkeypatch):
    keywords = {"antennas": (2, 4), "users": 7, "user_antennas": 2, "streams": 3, "csi": "covariance"}
    whole = BeamSchedEnv(**keywords).reset(seed=0)
    monkeypatch.setattr(drops, "ENTRIES_AT_ONCE", 50)
    env = BeamSchedEnv(**keywords)
    np.testing.assert_equal(env.reset(seed=0), whole)
    assert "factors" not in vars(env.simulator.drops[0])  # No second copy is kept.


def test_too_little_memory_is_reported_as_that(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    env = BeamSchedEnv(**SIZE)
    monkeypatch.setattr(drops.Drops, "_install_paths", exhausted)
    monkeypatch.setattr(simulator, "Pipeline", exhausted)
    for use in (env.reset, lambda: BeamSchedEnv(**SIZE)):
        with pytest.raises(InputError, match=r"not enough memory for 1 env.* 3 users × 4 antennas"):
            use()
