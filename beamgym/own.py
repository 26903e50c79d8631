"""Calling a user's own stage, and checking what it returns."""

import copy
import inspect
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from beamgym.errors import InputError, unknown_name


def load_entry(entry: str) -> Any:
    """Import the object that ``"module:name"`` names."""
    module_name, _, name = entry.partition(":")
    if not all(part.isidentifier() for part in [*module_name.split("."), name]):
        raise InputError(f'{entry!r} is neither a file nor of the form "module:Class". Correct the name.')
    try:
        module = import_module(module_name)
    except ModuleNotFoundError as error:
        raise InputError(f"Cannot import {entry!r}: {error}. Install it or put it on PYTHONPATH.") from error
    if not hasattr(module, name):
        raise unknown_name(f"name in {module_name}", name, [n for n in dir(module) if not n.startswith("_")])
    return getattr(module, name)


def own_code(given: Any) -> Any:
    """The function, class or object that a stage's keyword holds or names."""
    return load_entry(given) if isinstance(given, str) else given


def has_state(given: Any) -> bool:
    """Whether a user's stage keeps state, which it declares by having ``reset(rng)``."""
    return hasattr(own_code(given), "reset")


class OwnCode:
    """A user's function, or a copy of its object for each downlink if that has state.

    ``form`` shows how it is called, such as ``f(sinr) -> rate``. It may ask for the ``optional`` arguments too, by
    having further arguments of those names.
    """

    def __init__(self, keyword: str, given: Any, form: str, optional: tuple[str, ...] = ()) -> None:
        code = own_code(given)
        self._title = f"{keyword}={getattr(code, '__name__', type(code).__name__)}"
        self._form, self.has_state = form, has_state(code)
        try:
            self._code: Any = code() if inspect.isclass(code) else code
        except TypeError as error:
            raise InputError(f"Cannot make {self._title}: {error}. Give an object of that class.") from error
        self._copies: dict[int, Any] = {}
        self.named = self._checked_arguments(optional)
        """The optional arguments that the code asks for."""

    def reset(self, env: int, key: np.uint64) -> None:
        """If the user's object has state, make a new copy of it for one downlink, and reset that with a generator."""
        if self.has_state:
            self._copies[env] = copy.deepcopy(self._code)
            self._copies[env].reset(np.random.default_rng(key))

    def call(
        self, env: int | None, shape: tuple[int, ...], *arguments: Any, values: str = "amounts", **named: Any
    ) -> np.ndarray:
        """Call the user's code, and return its result as a new array. It must have this shape and finite ``values``.

        ``"amounts"`` are real and not negative. The other kinds are ``"real"`` and ``"complex"``.
        """
        try:
            code = self._code if env is None else self._copies.get(env, self._code)
            result = code(*arguments, **named)
        except Exception as error:
            error.add_note(f"Raised by the stage {self._title}, which is called as {self._form}.")
            raise
        try:
            array = np.asarray(result)
        except (TypeError, ValueError, RuntimeError):
            array = np.asarray(None)
        if array.dtype.kind not in ("biufc" if values == "complex" else "biuf"):
            kind = f"{array.dtype} values" if isinstance(result, np.ndarray) else f"a {type(result).__name__}"
            raise self.fault(f"returned {kind}", f"Return {'' if values == 'complex' else 'real '}numbers")
        if array.shape != shape:
            raise self.fault(
                f"returned shape {array.shape}", f"Return {f'shape {shape}' if shape else 'one number'}"
            )
        array = array.astype(np.complex128 if values == "complex" else np.float64, order="C")
        if not np.isfinite(array).all():
            raise self.fault("returned NaN or infinity", "Return finite numbers")
        if values == "amounts" and (array < 0).any():
            raise self.fault(f"returned the negative value {array.min():g}", "Return 0 or more")
        return array

    def fault(self, what: str, fix: str) -> InputError:
        """An error that names this stage, says ``what`` it did wrong, and gives the ``fix``."""
        return InputError(f"The stage {self._title} {what}. {fix}: its form is {self._form}.")

    def _checked_arguments(self, optional: tuple[str, ...]) -> tuple[str, ...]:
        count = self._form.partition(")")[0].count(",") + 1
        if not callable(self._code):
            raise self.fault("cannot be called", "Give it a __call__ method")
        try:
            signature = inspect.signature(self._code)
            # A name that a positional argument fills, or that functools.partial has bound, is not a request.
            taken = {*signature.bind_partial(*range(count)).arguments}
            taken |= {*self._code.keywords} if isinstance(self._code, partial) else set()
            free = {
                name
                for name, parameter in signature.parameters.items()
                if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
            }
            named = tuple(name for name in optional if name in free - taken)
            signature.bind(*range(count), **dict.fromkeys(named))
        except TypeError as error:
            raise self.fault(f"cannot take {count} argument(s) ({error})", "Correct them") from None
        except ValueError:  # Some compiled functions have no signature.
            return ()
        return named


def slot_generator(key: np.uint64, step: int) -> np.random.Generator:
    """The generator of one slot in a stream. What it draws depends on nothing that came before."""
    return np.random.default_rng([int(key), int(step)])
