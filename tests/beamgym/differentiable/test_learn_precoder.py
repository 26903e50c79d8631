"""The example that trains a precoder."""

import pytest
import torch

from beamgym import differentiable
from beamgym.seeds import VALIDATION_SEED
from examples.learn_precoder import Precoder, Settings, collect, for_env, objectives, train


@pytest.mark.slow
def test_a_short_run_learns_and_plays_in_the_env_as_it_was_trained():
    settings, threads = Settings(drops=2, slots=30, updates=40, batch_size=32), torch.get_num_threads()
    trained = train(settings)
    torch.set_num_threads(threads)
    data, power = collect(settings, 2, VALIDATION_SEED)
    assert (objectives(trained, data, power) > objectives(Precoder(settings.width), data, power)).all()

    # In training the matrices are padded, and in the env they are not.
    index = int(data.mask.sum(-1).argmin())
    layers, padded = (
        int(data.mask[index].sum()),
        trained(data.estimate, power, data.weights, data.errors)[index],
    )
    estimate, weights, *errors = (
        x[None, index, :layers].numpy() for x in (data.estimate, data.weights, *data.errors)
    )
    played = differentiable.rates(estimate, for_env(trained)(estimate, power, weights, errors), power)[0]
    expected = differentiable.rates(data.estimate[index], padded, power)
    assert layers < len(expected)
    torch.testing.assert_close(played, expected[:layers], rtol=1e-3, atol=1e-3)
