"""Turn an array with named axes into snapshots or covariances."""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from beamgym.channels.files.axes import AXES, PASSBAND, advice, axis_roles, role_of, roles_in
from beamgym.channels.files.headers import headers_for
from beamgym.channels.files.lazy_array import NUMERIC, LazyArray, as_complex, kind_of
from beamgym.channels.files.source import Source
from beamgym.channels.files.taps import read_taps
from beamgym.channels.options import SeveralStations, chosen_station
from beamgym.channels.sets import ChannelSet, Covariances, Snapshots
from beamgym.config import MAX_ANTENNAS
from beamgym.errors import InputError

_LARGEST_VALUE = 1e100
_TOLERANCE = 1e-5  # relative to a covariance's trace: single precision passes, and a wrong matrix does not

_ANTENNA = ("antenna", "row", "column")
_USER, _SAMPLE = ("drop", "user", "base_station"), ("subcarrier", "sample", "batch")
_ORDER = (_USER, ("time",), _SAMPLE, ("rx_antenna",), ("path",), _ANTENNA)  # Each group becomes one axis.


def read_in_memory(source: Source, values: Any) -> ChannelSet:
    """Read an array, or a pair of path coefficients and delays such as Sionna's ``(a, tau)``."""
    axes, pair = source.options.axes, None
    if isinstance(values, tuple | list) and len(values) == 2:
        with suppress(InputError):
            pair = _wrap("array", values[0]), _wrap("tau", values[1])
    if pair and pair[1].kind == "real":
        # Two arrays of one shape may also be two users, or the real and imaginary parts.
        differ = pair[0].shape != pair[1].shape
        if (differ or pair[0].kind == "complex") if "path" in roles_in(axes) else (differ and not axes):
            return read_tensor(source, pair[0], {"tau": pair[1]})
    return read_tensor(source, _wrap("array", values), {})


def _wrap(name: str, values: Any) -> LazyArray:
    """Accept an array, a nested list, or a tensor of PyTorch, TensorFlow or JAX."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().resolve_conj()
    with suppress(TypeError, ValueError, RuntimeError):
        array = np.asarray(values.numpy() if hasattr(values, "numpy") else values)
        if array.ndim and kind_of(array.dtype) in NUMERIC:
            return LazyArray(name, array.shape, kind_of(array.dtype), lambda: array)
    raise InputError(
        f"Cannot load channels from this {type(values).__name__}. Give a path, one array of numbers, or "
        "the pair (a, tau) of coefficients and delays, with a path among the axes."
    )


def read_tensor(source: Source, array: LazyArray, beside: dict[str, LazyArray]) -> ChannelSet:
    """Check the array's header, then read its values. The arrays ``beside`` it may hold its paths' delays."""
    array.check(source)
    if array.size == 0:
        raise InputError(f"{source} holds no channel: its array has shape {array.shape}.")
    axes, values = _find_axes(source, array)
    roles, lengths = [role for role, _ in axes], dict(axes)
    antennas = lengths.get("antenna") or lengths["row"] * lengths["column"]
    _check_antennas(source, antennas)
    station = _choose_station(source, lengths)
    values = (array.read(source) if values is None else values).reshape([length for _, length in axes])
    _check_values(source, values, roles)
    _warn_of_sionna_axes(source, array, roles)
    values = _of_station(values, roles, station)
    if "re_im" in roles:
        values = as_complex(*np.moveaxis(values, roles.index("re_im"), 0))
        del axes[roles.index("re_im")]
        roles.remove("re_im")
    if "path" in roles:
        _warn_of_identical_paths(source, np.moveaxis(values, roles.index("path"), 0))
    paths = _reordered(values, roles, np.complex64 if np.can_cast(values.dtype, np.complex64) else complex)
    summed = paths[..., 0, :]
    if paths.shape[4] > 1:
        summed = np.where(np.isnan(paths).all(axis=4), np.nan, np.nansum(paths, axis=4))
    fields: dict[str, Any] = {"file_power_dbm": source.options.file_power_dbm or 0.0}
    if "drop" in roles:
        drops = math.prod(length for role, length in axes if role == "drop")
        fields["drops"] = np.repeat(np.arange(drops, dtype=np.int64), len(summed) // drops)
    if "path" in roles and roles.count("antenna") < 2:

        def reorder(other: np.ndarray) -> np.ndarray:
            return _reordered(_of_station(other, roles, station), roles, np.result_type(other, np.float32))

        fields["taps"] = read_taps(source, paths, axes, beside, reorder)
    elif source.options.columns or headers_for("delay", beside):
        source.notes.append("delays not kept, since they need antenna vectors on a path axis")
    if roles.count("antenna") == 2:
        return Covariances(values=_mean_covariances(source, summed, antennas), **fields, **source.record())
    if values.dtype.kind != "c":
        source.warnings.append(f"{source} is real. If an axis holds the imaginary parts, call it re_im.")
    if math.prod(summed.shape[1:4]) == 1:
        source.warnings.append(
            f"{source} has one snapshot per user, so every covariance has rank one: statistical CSI then "
            "gives a user's exact direction, and only its amplitude and phase fade."
            + (" With subbands or los='steady', each path fades on its own." if fields.get("taps") else "")
        )
    shape = (lengths["row"], lengths["column"]) if "row" in lengths else None
    return Snapshots(values=summed, array_shape=shape, **fields, **source.record())


def _find_axes(source: Source, array: LazyArray) -> tuple[list[tuple[str, int]], np.ndarray | None]:
    """Each axis's role and length, and the array's values if they had to be read to find that out."""
    words: Sequence[str]
    values, why = None, ""
    if source.options.axes is not None:
        words = source.options.axes.split(",")
    elif array.labels and all(label and role_of(label) for label in array.labels):
        words, why = array.labels, ", as QuaDRiGa has them" if array.stacked else ", as the file labels them"
    else:
        (words, values), why = _covariance_axes(source, array), ", since the matrices are Hermitian"
    if array.stacked and "user" not in map(role_of, words):  # The words name the axes within a cell.
        words = ("user", *words)
    axes = axis_roles(source.name, array, words)
    source.notes.append("axes " + " × ".join(f"{length:,} {role}" for role, length in axes) + why)
    return axes, values


def _covariance_axes(source: Source, array: LazyArray) -> tuple[list[str], np.ndarray]:
    """Recognise a stack of Hermitian matrices, which is the only layout that the values reveal."""
    shape, limit = array.shape, ""
    pairs = [
        (a, b) for a, b in itertools.combinations(range(3), 2) if len(shape) == 3 and shape[a] == shape[b] > 2
    ]
    if array.is_matrix:
        _check_antennas(source, min(array.squeezed))
    if pairs and shape[pairs[0][0]] > MAX_ANTENNAS:
        limit = f" As covariances it would be past the limit of {MAX_ANTENNAS:,} antennas."
    elif pairs:
        values = array.read(source)
        slack = _TOLERANCE * np.abs(np.nan_to_num(values)).max()
        pairs = [pair for pair in pairs if not (abs(values - values.swapaxes(*pair).conj()) > slack).any()]
        if len(pairs) == 1:
            return ["antenna" if axis in pairs[0] else "user" for axis in range(3)], values
    raise InputError(
        f"{source} holds a {array.kind} array of shape {shape}, which does not tell which axis is which. "
        f"Name them in order with axes=.{advice(array)} The names are: {', '.join(AXES)}.{limit}"
    )


def _check_antennas(source: Source, count: int) -> None:
    if count > MAX_ANTENNAS:
        raise InputError(f"{source} has {count:,} antennas, past the limit of {MAX_ANTENNAS:,}. Check axes=.")


def _choose_station(source: Source, lengths: dict[str, int]) -> int:
    """The index of the base station to read. Options that the array has no axis for are refused."""
    allowed = ["axes", "variable", "file_power_dbm", *(["columns"] if "path" in lengths else [])]
    if "base_station" not in lengths:
        source.options.allow("an array with no base_station axis", *allowed)
        return 0
    source.options.allow("an array", "base_station", *allowed)
    stations = {str(index): str(index) for index in range(lengths["base_station"])}
    try:
        station = chosen_station(source.name, stations, source.options.base_station)
    except SeveralStations as error:
        why = "An array of channels gives one cell. A network needs a path table, or a model that draws a NetworkDrop."
        raise InputError(f"{error} {why}") from None
    source.notes.append(f"base station {station}")
    return int(station)


def _check_values(source: Source, values: np.ndarray, roles: list[str]) -> None:
    """Refuse infinities, and any NaN that does not fill a whole antenna vector as padding."""
    missing, bad = np.isnan(values), np.abs(values) > np.float64(_LARGEST_VALUE)
    if missing.any():
        if "re_im" in roles:  # A complex NaN is often NaN + 0j.
            missing = missing.any(axis=roles.index("re_im"), keepdims=True)
        antenna_axes = tuple(axis for axis, role in enumerate(roles) if role in _ANTENNA)
        bad |= np.isnan(values) & ~missing.all(axis=antenna_axes, keepdims=True)
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        where = ", ".join(f"{role} {entry}" for role, entry in zip(roles, index, strict=True))
        raise InputError(
            f"{source} holds {values[index]} at {where} (counted from 0). Make it a finite number, or mark "
            "the channel as missing with NaN on every antenna."
        )


def _warn_of_sionna_axes(source: Source, array: LazyArray, roles: list[str]) -> None:
    """Warn of axis names that fit one of Sionna's arrays in number, but not in meaning."""
    if roles == ["re_im", "user", "rx_antenna", "base_station", "antenna", "path"]:
        source.warnings.append(f"{source} has the axes of Paths.a. {PASSBAND}")
    if len(roles) < len(array.shape) in (6, 7) and array.kind == "complex" and not array.stacked:
        from_end = [len(array.shape) - axis for axis, length in enumerate(array.shape) if length != 1]
        if {axis for role, axis in zip(roles, from_end, strict=True) if role == "antenna"} - {3, 5}:
            source.warnings.append(f"If {source} is Sionna's, its antennas are another axis.{advice(array)}")


def _warn_of_identical_paths(source: Source, paths: np.ndarray) -> None:
    """Paths add up in power, and copies of one channel in amplitude. A corner of the array shows which."""
    corner = np.nan_to_num(paths[(slice(None), *[slice(8)] * (paths.ndim - 1))].astype(np.complex128))
    separate, summed = (np.abs(corner) ** 2).sum(), (np.abs(corner.sum(axis=0)) ** 2).sum()
    if len(corner) >= 4 and corner[0].size >= 8 and summed > 0.8 * len(corner) * separate:
        source.warnings.append(
            f"The entries of the path axis of {source} are nearly alike, which paths are not, so their sum "
            "is far too strong. If they are OFDM symbols, call that axis time."
        )


def _of_station(values: np.ndarray, roles: list[str], station: int) -> np.ndarray:
    """One base station's values, with that axis left at length 1."""
    several = "base_station" in roles and values.shape[roles.index("base_station")] > 1
    return values.take([station], roles.index("base_station")) if several else values


def _reordered(values: np.ndarray, roles: list[str], dtype: Any) -> np.ndarray:
    """A copy with the axes (user, time, sample, receive antenna, path, antenna)."""
    groups = [[axis for name in group for axis, role in enumerate(roles) if role == name] for group in _ORDER]
    shape = [math.prod(values.shape[axis] for axis in group) for group in groups]
    return np.array(values.transpose(list(itertools.chain(*groups))), dtype, order="C").reshape(shape)


def _mean_covariances(source: Source, values: np.ndarray, antennas: int) -> np.ndarray:
    """Each user's mean matrix, which must be Hermitian and positive semidefinite."""
    values = values.reshape(len(values), -1, antennas, antennas)
    counts = np.maximum((~np.isnan(values[..., :1, :1])).sum(axis=1), 1)
    matrices = values[:, 0] if values.shape[1] == 1 else np.nansum(values, axis=1) / counts
    matrices[np.isnan(matrices)] = 0.0
    for user, matrix in enumerate(matrix.astype(np.complex128) for matrix in matrices):
        name = f"The covariance of user {user} (counted from 0) in {source}"
        slack = _TOLERANCE * np.abs(matrix.diagonal()).sum()
        if (skew := np.abs(matrix - matrix.conj().T).max()) > slack:
            raise InputError(
                f"{name} is not Hermitian: it differs by up to {skew:.3g} from its conjugate transpose. "
                "Check axes=, and that it was formed as E[h hᴴ]."
            )
        if (eigenvalues := np.linalg.eigvalsh(matrix))[0] < -slack:
            raise InputError(
                f"{name} is not positive semidefinite: its eigenvalues run from {eigenvalues[0]:.3g} to "
                f"{eigenvalues[-1]:.3g}. Form it as E[h hᴴ], or set its negative eigenvalues to zero."
            )
    return matrices
