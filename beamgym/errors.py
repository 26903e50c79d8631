"""The error for a user's mistake, and the checks that raise it."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Something the user can correct. The message names the cause and the fix."""


class UnknownKeyword(InputError, TypeError):
    """Also Python's usual error, by which libraries such as TorchRL find out what an env takes."""


def unknown_keyword(name: str, known: Iterable[str]) -> UnknownKeyword:
    """The error for a keyword of ``gym.make`` that is not among ``known``."""
    return UnknownKeyword(
        f"The env got an unexpected keyword argument {name!r}. {unknown_name('keyword', name, known)}"
    )


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among ``known``, with the nearest one suggested."""
    names = sorted(known)
    by_lower = {choice.lower(): choice for choice in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}.")


def missing_extra(package: str, extra: str) -> InputError:
    """The error for an optional package that is not installed."""
    return InputError(
        f"This needs the optional package {package}. Install beamgym's {extra!r} extra: "
        f'run  pip install ".[{extra}]"  in a clone of the project.'
    )


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    choices = tuple(choices)
    if not isinstance(value, str) or value not in choices:
        raise unknown_name(name, value, choices)
    return value


def whole_number(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """Return ``value`` as an int if it is a whole number from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise InputError(f"{name}={value!r} is not valid. Use a whole number of at least {low}.")
    if high is not None and int(value) > high:
        raise InputError(f"{name}={value} is past the limit of {high}. Use {high} or less.")
    return int(value)


def real_number(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    above: bool = False,
    below: bool = False,
) -> float:
    """Return ``value`` as a float if it is finite and in range.

    ``above`` leaves ``low`` itself out of the range, and ``below`` leaves out ``high``.
    """
    try:
        number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    except OverflowError:
        number = math.inf
    if (
        not (math.isfinite(number) and low <= number <= high)
        or (above and number == low)
        or (below and number == high)
    ):
        bounds = [f"{'above' if above else 'at least'} {low:g}"] if math.isfinite(low) else []
        bounds += [f"{'below' if below else 'at most'} {high:g}"] if math.isfinite(high) else []
        wanted = ", ".join(["a finite number", *bounds])
        raise InputError(f"{name}={value!r} is not valid. Use {wanted}.")
    return number
