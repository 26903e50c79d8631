"""DeepMIMO scenario folders, v3 and v4. Their angles are in degrees, and the vertical one is a zenith angle."""

import json
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beamgym.channels.files.formats import open_arrays
from beamgym.channels.files.lazy_array import LazyArray
from beamgym.channels.files.recipes import refuse_deepmimo_v2
from beamgym.channels.files.source import Source, damaged, reading
from beamgym.channels.files.variables import read_carrier
from beamgym.channels.options import chosen_station, listed
from beamgym.channels.paths import LONGEST_DELAY_S, is_negligible
from beamgym.channels.sets import POWER_LIMIT_DB, PathTable
from beamgym.errors import InputError, unknown_name

V3_FILE = re.compile(r"(?P<station>(?P<scene>.*)BS(?P<number>\d+))_UE_(?P<first_user>\d+)-\d+\.mat")
_V4_FILE = re.compile(r"power_(?P<station>t\d+_tx\d+)_r(?P<grid>\d+)\.(?:npz|npy|mat)")
# Each quantity's name in v4, and its row in a v3 user's matrix. Only the first three are required.
_QUANTITIES = {"power": 2, "aod_az": 5, "aod_el": 6, "delay": 1, "inter": 7, "aoa_az": 3, "aoa_el": 4}


class _Grid(NamedTuple):
    """The users of one file or receiver grid."""

    path_counts: np.ndarray  # (users,)
    paths: np.ndarray  # (quantity, path), NaN where unknown; "inter" is 1 for a line of sight
    positions: np.ndarray  # (users, 2) from the array, or NaN
    placed_by_links: bool = False  # The array's position comes from the file of links between stations.


def read_scenario(source: Source, folder: Path) -> PathTable:
    """Join all the user grids of one base station."""
    names, options = sorted(entry.name for entry in folder.iterdir()), source.options
    if matches := [match for name in names if (match := _V4_FILE.fullmatch(name))]:
        options.allow("a DeepMIMO v4 scenario", "base_station", "file_power_dbm")
        grids, power_dbm = _read_v4(source, folder, matches)
    elif matches := [match for name in names if name[0] != "." and (match := V3_FILE.fullmatch(name))]:
        options.allow("a DeepMIMO v3 scenario", "base_station", "variable", "file_power_dbm")
        grids, power_dbm = _read_v3(source, folder, matches)
    else:
        refuse_deepmimo_v2(folder, names)
        raise InputError(
            f"{folder} is a folder, but not a DeepMIMO scenario: it has no BS1_UE_0-N.mat (v3) and no "
            f"power_t000_tx000_r000 file (v4). Give a channel file, or the folder of one scene. It holds: "
            f"{listed(names) or 'nothing'}."
        )
    counts = np.concatenate([grid.path_counts for grid in grids])
    positions = np.concatenate([grid.positions for grid in grids])
    paths = np.concatenate([grid.paths for grid in grids], axis=1, dtype=np.float64)
    used = (paths[0] > -np.inf) & ~is_negligible(paths[0])  # NaN is padding.
    owner, paths = np.repeat(np.arange(len(counts)), counts)[used], paths[:, used]
    if (bad := ~(np.isfinite(paths[:3]).all(axis=0) & (np.abs(paths[0]) <= POWER_LIMIT_DB))).any():
        raise InputError(
            f"User {owner[bad.argmax()]} of {source} has a path with the power, azimuth and zenith "
            f"{listed(paths[:3, bad.argmax()])}. All three must be finite. Convert or download it again."
        )
    power_db, azimuth, zenith, delay, los, arrival, arrival_zenith = paths
    source.notes.append("power in dB, angles in degrees, the vertical ones from the zenith")
    return PathTable.from_rows(
        len(counts),
        owner,
        power_db,
        np.radians(azimuth),
        np.radians(90 - zenith),
        delay=delay if ((delay >= 0) & (delay <= LONGEST_DELAY_S)).all() else None,
        los=los == 1 if np.isin(los, (0, 1)).all() else None,
        arrival=np.radians(arrival) if np.isfinite(arrival).all() else None,
        arrival_elevation=np.radians(90 - arrival_zenith) if np.isfinite(arrival_zenith).all() else None,
        positions=positions if np.isfinite(positions[owner]).all() else None,
        positions_in_fingerprint=not any(grid.placed_by_links for grid in grids),
        file_power_dbm=power_dbm if options.file_power_dbm is None else options.file_power_dbm,
        **source.record(),
    )


def _read_v4(source: Source, folder: Path, matches: list[re.Match[str]]) -> tuple[list[_Grid], float | None]:
    """The grids, and the transmit power in dBm that their powers include."""
    transmitters, power_dbw = set(), 0.0
    if path := next(filter(Path.is_file, (folder / "params.json", folder.parent / "params.json")), None):
        with reading(path):
            content = path.read_bytes()  # Only names can be other than ASCII, and they are not used.
            parameters = json.loads(content.decode(json.detect_encoding(content), "ignore"))
            sets, tracer = parameters.get("txrx_sets", {}).values(), parameters.get("rt_params") or {}
            transmitters = {int(entry["id"]) for entry in sets if entry.get("is_tx")}
            power_dbw = float(tracer.get("tx_power_dbw") or 0.0)
            source.find_carrier(
                (name, [value]) for name, value in tracer.items() if type(value) in (int, float)
            )
    receivers = defaultdict(set)
    for match in [match for match in matches if int(match["grid"]) not in transmitters] or matches:
        receivers[match["station"]].add(match["grid"])  # Base stations that receive are no users.
    # DeepMIMO sorts its sets by their names as text, so that set 10 comes before set 2.
    order = sorted(sorted(receivers), key=lambda name: str(int(name[1:].partition("_")[0])))
    stations = {str(index): name for index, name in enumerate(order)}
    key = chosen_station(source.name, stations, source.options.base_station)
    station, numbers = stations[key], sorted(receivers[stations[key]])
    source.notes.append(f"DeepMIMO v4, base station {key} ({station}), receiver sets {listed(numbers)}")
    grids = [_v4_grid(folder, f"{station}_r{number}") for number in numbers]
    if power_dbw and source.options.file_power_dbm is None:
        source.notes.append(f"traced at {power_dbw:g} dBW, by params.json, which is taken off the powers")
        for grid in grids:
            grid.paths[0] -= power_dbw
    return grids, 0.0


def _v4_grid(folder: Path, link: str) -> _Grid:
    def matrix(name: str) -> np.ndarray | None:
        for suffix in (".npz", ".mat", ".npy"):
            if (path := folder / f"{name}_{link}{suffix}").is_file():
                return _real_array(path, _arrays(path), path.stem if suffix == ".npy" else name)
        return None

    required = []
    for name in list(_QUANTITIES)[:3]:
        if (values := matrix(name)) is None:
            raise InputError(f"{folder.name} lacks {name}_{link}.npz. Copy the whole scenario folder.")
        required.append(values)
    shape = required[0].shape
    if len(shape) != 2 or any(values.shape != shape for values in required):
        raise InputError(
            f"power, aod_az and aod_el of {link} in {folder.name} must all be (users, paths), as traced "
            f"between single antennas. They have the shapes {listed(values.shape for values in required)}."
        )
    paths = np.full((len(_QUANTITIES), *shape), np.nan)
    paths[:3] = required
    for row, name in list(enumerate(_QUANTITIES))[3:]:
        with suppress(InputError):
            if (values := matrix(name)) is not None and values.shape == shape:
                paths[row] = values == 0 if name == "inter" else values  # A line of sight has no interaction.
    positions = _relative_positions(shape[0], matrix("rx_pos"), matrix("tx_pos"))
    return _Grid(np.full(shape[0], shape[1]), paths.reshape(len(paths), -1), positions)


def _read_v3(source: Source, folder: Path, matches: list[re.Match[str]]) -> tuple[list[_Grid], float | None]:
    """The grids, and the transmit power in dBm that their powers include, if it is known."""
    # With several scenes, a station's number is not unique, so it is chosen by its whole name.
    matches = sorted(matches, key=lambda m: (m["scene"], int(m["number"]), int(m["first_user"])))
    stations = {m["station"] if m["scene"] else m["number"]: m["station"] for m in matches}
    station = stations[chosen_station(source.name, stations, source.options.base_station)]
    files = [match[0] for match in matches if match["station"] == station]
    source.notes.append(f"DeepMIMO v3, base station {station}, from {listed(files)}")
    grids = [_v3_grid(folder / name, station, source.options.variable) for name in files]
    parameters = _arrays(path) if (path := folder / "params.mat").is_file() else {}
    read_carrier(source, [], parameters)
    if "transmit_power" not in parameters:
        return grids, None
    with reading(path):
        power_dbm = float(_real_array(path, parameters, "transmit_power").item())
    source.notes.append(f"traced at {power_dbm:g} dBm, by params.mat")
    return grids, power_dbm


def _v3_grid(path: Path, station: str, variable: str | None) -> _Grid:
    file_format, variables = open_arrays(path)
    arrays = {array.name: array for array in variables}
    cells = [name for name, array in arrays.items() if array.kind == "cell"]
    if not cells or file_format != "MATLAB v5":
        raise InputError(
            f"{path.name} has no cell array of channels in MATLAB's v5 to v7 form. Save with -v7."
        )
    if variable is None and len(cells) > 1 and "channels" not in cells:
        raise InputError(
            f"{path.name} has several polarisations: {listed(cells)}. Choose one with variable=."
        )
    name = variable or ("channels" if "channels" in cells else cells[0])
    if name not in cells:
        raise unknown_name(f"variable of {path.name}", name, cells)
    with reading(path):
        users = [
            _v3_paths(user["p"].item() if user.size else user) for user in arrays[name].read(path.name).flat
        ]
        paths = np.concatenate(users, axis=1, dtype=np.float64)
    receivers, own = (
        _real_array(path, arrays, key) if key in arrays else None for key in ("rx_locs", "tx_loc")
    )
    position, links = own, path.with_name(f"{station}_BS.mat")
    if own is None:  # The station is then one of the receivers in the file of links between stations.
        with suppress(InputError, FileNotFoundError, IndexError):
            position = _real_array(links, _arrays(links), "rx_locs")[int(station.rpartition("BS")[2]) - 1]
    positions = _relative_positions(len(users), receivers, position)
    return _Grid(np.array([user.shape[1] for user in users]), paths, positions, own is None)


def _v3_paths(matrix: np.ndarray) -> np.ndarray:
    if len(matrix) == 7:  # Older scenarios have no row of line-of-sight flags.
        matrix = np.vstack([matrix, np.full(matrix.shape[1], np.nan)])
    return matrix[list(_QUANTITIES.values())] if matrix.size else np.empty((len(_QUANTITIES), 0))


def _arrays(path: Path) -> dict[str, LazyArray]:
    return {array.name: array for array in open_arrays(path)[1]}


def _real_array(path: Path, arrays: dict[str, LazyArray], name: str) -> np.ndarray:
    if name not in arrays or arrays[name].kind not in ("real", "pickle"):  # Reading refuses a pickle by name.
        raise damaged(path, f"it has no real array named {name}")
    return arrays[name].read(path.name)


def _relative_positions(users: int, receivers: np.ndarray | None, station: np.ndarray | None) -> np.ndarray:
    if receivers is None or station is None or station.size < 2 or receivers.shape[:-1] != (users,):
        return np.full((users, 2), np.nan)
    return receivers[:, :2].astype(np.float64) - station.ravel()[:2]
