"""The single paths of an array with a ``path`` axis, with the delays and line-of-sight flags stored beside it."""

import itertools
from collections.abc import Callable

import numpy as np

from beamgym.channels.files.headers import headers_for, match_columns, named_columns, without_ignored
from beamgym.channels.files.lazy_array import LazyArray
from beamgym.channels.files.optional_columns import SECONDS, read_optional_columns
from beamgym.channels.files.raw_table import RawTable
from beamgym.channels.files.source import Source
from beamgym.channels.sets import Taps
from beamgym.errors import InputError

_QUANTITIES = {"delay": "delays", "los": "line of sight"}
# An array of delays or flags may lack any of these groups of axes, but not a part of a group.
_OPTIONAL_AXES = (("time",), ("subcarrier", "sample", "batch"), ("rx_antenna", "antenna", "row", "column"))
_MAX_DRIFT = 0.25  # relative to a user's delay spread
_NEGLIGIBLE_DRIFT_S = 1e-9


@np.errstate(invalid="ignore", over="ignore")
def read_taps(
    source: Source,
    values: np.ndarray,
    axes: list[tuple[str, int]],
    beside: dict[str, LazyArray],
    reorder: Callable[[np.ndarray], np.ndarray],
) -> Taps | None:
    """The paths of ``values`` (user, time, sample, receive antenna, path, antenna), if ``beside`` describes them.

    ``reorder`` brings an array with the source's ``axes`` into the order of ``values``.
    """
    named = named_columns(source.options.columns)
    if others := [role for role in named if role.partition("_")[0] not in _QUANTITIES]:
        raise InputError(f"columns= names the {others[0]}, but an array has only a delay and a los to name.")
    names = without_ignored(source.name, list(beside), source.options.columns)
    columns, found = match_columns(source.name, names, named, _QUANTITIES), {}
    for role, what in _QUANTITIES.items():
        try:
            if role in columns:
                found[role] = reorder(_aligned(source, beside[columns[role].header], role, axes)).mean(axis=5)
            elif role not in named and (rivals := headers_for(role, names)):
                raise InputError(f'several arrays could give it. Choose one: columns="{role}:{rivals[0]}"')
        except InputError as error:
            source.notes.append(f"{what} not kept, since {error}")
    if not found:
        return None

    parts = values.view(values.real.dtype)
    power = np.nan_to_num(np.einsum("...m,...m->...", parts, parts, dtype=np.float64), copy=False)
    total = power.sum(axis=(1, 2, 3))
    order = np.argsort(-total, axis=1, kind="stable")
    owner, rank = np.nonzero(np.take_along_axis(total, order, axis=1))  # Padding has no power.
    if not len(owner):
        return None
    path = order[owner, rank]
    # The checks are those of a table's columns, but their warnings become notes, since few envs need delays.
    notes: list[str] = []
    table = RawTable(
        Source(source.name, source.options, notes, notes), {role: columns[role] for role in found}
    )
    table.rows, table.axes = owner * total.shape[1] + path, {"user": len(total), "path": total.shape[1]}
    if "delay" in found:
        delay, drift, spread = _mean_delays(found["delay"], power)
        table.values["delay"] = delay[owner, path]
    if "los" in found:
        table.values["los"] = _weighted_mean(found["los"], power, (1, 2, 3))[owner, 0, 0, 0, path]
    kept = read_optional_columns(table, owner, total[owner, path])
    if "delay" in kept:
        negligible = _NEGLIGIBLE_DRIFT_S / SECONDS[str(table.columns["delay"].unit)]
        if (moved := drift > np.maximum(_MAX_DRIFT * spread, negligible)).any():
            source.notes.append(
                f"delays not kept, since those of user {moved.argmax()} change between its snapshots by over "
                f"{_MAX_DRIFT:.0%} of their spread: keep fewer snapshots, or call that axis drop"
            )
            return None
    source.notes += notes
    if not kept:
        return None
    # A path that a snapshot lacks has no power in it. Only a snapshot that lacks all its paths is missing.
    vectors, missing = values[owner, :, :, :, path], np.isnan(values[..., 0])
    vectors[(missing & ~missing.all(axis=4, keepdims=True))[owner, :, :, :, path]] = 0.0
    starts = np.searchsorted(owner, np.arange(len(values) + 1))
    return Taps(
        source=source.name, starts=starts, values=vectors, delay=kept.get("delay"), los=kept.get("los")
    )


def _aligned(source: Source, array: LazyArray, role: str, axes: list[tuple[str, int]]) -> np.ndarray:
    """The array's values with all of ``axes``, at length 1 where it lacks one. Its shape must tell which."""
    groups = (
        (*_OPTIONAL_AXES, ("path",)) if role == "los" else _OPTIONAL_AXES
    )  # A flag may mark a whole user.
    lacking = [set(itertools.chain(*some)) for some in itertools.product(*(((), group) for group in groups))]
    lacking.append({name for name, _ in axes} - {"path"})  # All users may share one profile.
    shapes = {tuple(1 if name in names else length for name, length in axes) for names in lacking}
    fitting = [
        shape for shape in shapes if tuple(length for length in shape if length != 1) == array.squeezed
    ]
    if len(fitting) != 1 or array.kind not in ("real", "flags"):
        problem = "fits the paths in several ways" if len(fitting) > 1 else "does not fit the paths"
        raise InputError(f"{array} {problem}: give real numbers in the shape of the coefficients")
    return array.read(source).reshape(fitting[0])


def _weighted_mean(values: np.ndarray, power: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The mean weighted by ``power``. It is exact for a constant, and ignores entries that have no power."""
    top = np.where(power > 0, values, -np.inf).max(axes, keepdims=True)
    below = np.where(power > 0, (values - top) * power, 0.0).sum(axes, keepdims=True)
    return top + below / power.sum(axes, keepdims=True)


def _mean_delays(delay: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each path's mean delay (user, path), each user's RMS drift about those means, and its RMS delay spread.

    A delay that all of a user's paths share changes only its phase, so it does not count as drift.
    """
    first = np.where(power > 0, delay.astype(np.float64), np.inf).min(axis=4, keepdims=True)
    excess, per_user = delay - first, (1, 2, 3, 4)
    means = _weighted_mean(excess, power, (1, 2, 3)), _weighted_mean(excess, power, per_user)
    drift, spread = (np.sqrt(_weighted_mean((excess - mean) ** 2, power, per_user)).ravel() for mean in means)
    return (means[0] + _weighted_mean(first, power, per_user))[:, 0, 0, 0], drift, spread
