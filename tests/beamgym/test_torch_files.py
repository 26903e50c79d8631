"""A file of torch's own is named as such, and never loaded."""

import pytest
import torch

from agents.loading import load
from beamgym import BeamSchedEnv, InputError, evaluate, make_policy


@pytest.mark.parametrize("name", ["network.pt", "network.zip", "network", "network.safetensors"])
@pytest.mark.parametrize("zipped", [True, False])
def test_a_torch_save_file_is_named_and_not_unpickled(tmp_path, name, zipped):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    with open(tmp_path / name, "wb") as file:
        torch.save({"weight": torch.ones(2), "marker": Marker()}, file, _use_new_zipfile_serialization=zipped)
    for use in (load, evaluate, lambda path: make_policy(path, BeamSchedEnv(), allow_pickle=True)):
        with pytest.raises(
            InputError, match=r"is a file from torch\.save.*load_state_dict.*beamgym\.compare"
        ):
            use(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_torchscript_file_gets_its_own_fix(tmp_path):
    torch.jit.save(torch.jit.trace(torch.nn.Linear(2, 1), torch.ones(2)), tmp_path / "network.pt")
    with pytest.raises(InputError, match=r"TorchScript.*torch\.jit\.load"):
        load(tmp_path / "network.pt")
