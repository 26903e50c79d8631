"""Policies that are plain functions or torch modules, and how to tell them from factories that make a policy."""

import copy
import inspect
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from beamgym.errors import InputError
from beamgym.policies.layers import ObservationReader, single_space

_OBSERVATION_NAMES = ("obs", "observation", "observations")


def is_module(source: Any) -> bool:
    """Whether ``source`` is a ``torch.nn.Module``. Torch is not imported to find out."""
    return "torch" in sys.modules and isinstance(source, sys.modules["torch"].nn.Module)


def is_action(value: Any) -> bool:
    """Whether ``value`` is a number or an array, possibly paired with a recurrent state."""
    value = value[0] if isinstance(value, tuple) and len(value) == 2 and value[1] is None else value
    if isinstance(value, list):
        return bool(value) and all(map(is_action, value))
    return isinstance(value, int | float) or hasattr(value, "__array__")


def role_of(function: Callable[..., Any]) -> str | None:
    """Whether a callable "makes" a policy or "acts" on observations. None if its signature does not tell."""
    first = next(iter(inspect.signature(function).parameters.values()), None)
    while isinstance(function, partial):
        function = function.func
    if first is None or inspect.isclass(function) or first.name == "view" or "View" in str(first.annotation):
        return "makes"
    if first.name in _OBSERVATION_NAMES:
        return "acts"
    return None if first.default is first.empty else "makes"


def acts_on_observations(function: Callable[..., Any], env: Any) -> bool:
    """Whether ``function`` gives an action for a random observation of ``env``. Its error is not caught."""
    space = copy.deepcopy(single_space(env, "observation"))
    space.seed(0)
    return is_action(function(space.sample()))


class FunctionModel:
    """Gives ``predict`` to a function. It gets ``deterministic`` if it has a parameter of that name."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        called = function.forward if is_module(function) else function  # type: ignore[attr-defined]
        self._samples = "deterministic" in inspect.signature(called).parameters

    def predict(self, observation: Any, deterministic: bool = True) -> Any:
        """The function's action."""
        action = self._call(observation, deterministic)
        action = action[0] if isinstance(action, tuple) else action
        return np.asarray(action.detach().cpu() if hasattr(action, "detach") else action)

    def _call(self, observation: Any, deterministic: bool) -> Any:
        return self.function(observation, **({"deterministic": deterministic} if self._samples else {}))


class ModuleModel(FunctionModel):
    """Runs a torch module on tensors, in eval mode. It may return an action or a distribution of actions.

    A single observation gets a batch axis, unless the module turns out to work only without one.
    """

    def __init__(self, module: Any, env: Any) -> None:
        super().__init__(module)
        self._reader, self._shape = ObservationReader(env), single_space(env, "action").shape
        self._adds_axis: bool | None = None

    def predict(self, observation: Any, deterministic: bool = True) -> Any:
        """The module's action, as an array."""
        if self._reader.batch_size(observation) is not None:
            return self._forward(observation, False, deterministic)
        if self._adds_axis is not None:
            action = self._forward(observation, self._adds_axis, deterministic)
            return action[0] if self._adds_axis else action
        faults = []
        for adds_axis, shape in ((True, (1, *self._shape)), (False, self._shape)):
            try:
                action = self._forward(observation, adds_axis, deterministic)
            except (RuntimeError, TypeError, IndexError, ValueError) as error:
                faults.append(error)
                continue
            if action.shape == shape:
                self._adds_axis = adds_axis
                return action[0] if adds_axis else action
            faults.append(ValueError(f"it returned the shape {action.shape}, not {shape}"))
        flat = " If it takes one flat tensor, add the wrapper FlattenObservation."
        raise InputError(
            f"{type(self.function).__name__} gives no action for this observation: {faults[0]}."
            + (flat if isinstance(observation, Mapping) else "")
        ) from faults[0]

    def _forward(self, observation: Any, add_axis: bool, deterministic: bool) -> np.ndarray:
        torch: Any = sys.modules["torch"]
        module: Any = self.function
        like = next(module.parameters(), torch.empty(0))

        def tensors(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {key: tensors(each) for key, each in value.items()}
            tensor = torch.tensor(np.asarray(value), device=like.device)
            tensor = tensor.to(like.dtype) if tensor.is_floating_point() else tensor
            return tensor[None] if add_axis else tensor

        training = [each for each in module.modules() if each.training]
        module.eval()
        try:
            with torch.no_grad():
                action = self._call(tensors(observation), deterministic)
                action = action[0] if isinstance(action, tuple) else action
                if isinstance(action, torch.distributions.Distribution):
                    action = action.mode if deterministic else action.sample()
        finally:
            for each in training:
                each.training = True
        return torch.as_tensor(action).detach().cpu().numpy()
