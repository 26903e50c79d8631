"""The programs and numbers of each release, against the record that it left in the folder named for its commit."""

import json
from functools import cache
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

from tests.release.recording import CASES, DECISIONS, arguments, decisions, trajectory

HERE = Path(__file__).parent
NAMES = {release: json.loads((HERE / release / "names.json").read_text()) for release in CASES}


@cache
def pinned(release):
    with np.load(HERE / release / "trajectories.npz") as arrays:
        return dict(arrays)


@pytest.mark.parametrize(
    ("release", "case"), [(release, case) for release in CASES for case in CASES[release]]
)
def test_the_dynamics_are_as_released(release, case):
    expected = {
        key.partition("/")[2]: value for key, value in pinned(release).items() if key.startswith(f"{case}/")
    }
    found = trajectory(*CASES[release][case])
    assert found.keys() == expected.keys()
    for key, value in expected.items():
        assert found[key].dtype == value.dtype
        tolerance = 1e-5 if value.dtype == np.float32 else 1e-8  # Another processor rounds differently.
        np.testing.assert_allclose(found[key], value, rtol=tolerance, atol=tolerance / 100, err_msg=key)


@pytest.mark.parametrize(
    ("release", "case", "policy"),
    [
        (release, case, policy)
        for release, cases in DECISIONS.items()
        for case, (*_, policies) in cases.items()
        for policy in policies
    ],
)
def test_the_policies_decide_as_released(release, case, policy):
    env_id, keywords, _ = DECISIONS[release][case]
    expected = pinned(release)[f"{case}/{policy}"]
    np.testing.assert_array_equal(decisions(policy, env_id, keywords), expected.reshape(len(expected), -1))


# The first record also lists the modules without a public name. Those are free to move.
@pytest.mark.parametrize(
    ("release", "module"),
    [(release, module) for release, modules in NAMES.items() for module, names in modules.items() if names],
)
def test_public_names_import_and_take_the_same_arguments(release, module):
    imported = import_module(module)
    for name, released in NAMES[release][module].items():
        now = arguments(attrgetter(name)(imported))
        positional = [each for each in released if each[1].startswith("POSITIONAL")]
        assert now[: len(positional)] == positional, name
        taken = {argument for argument, _ in now}
        assert all(argument in taken for argument, kind in released if kind == "KEYWORD_ONLY"), name
