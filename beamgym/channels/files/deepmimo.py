"""DeepMIMO scenario folders, v3 and v4. Their angles are in degrees, and the vertical one is a zenith angle."""

import json
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from beamgym.channels.files.formats import open_arrays
from beamgym.channels.files.grids import GRID_STRIDE, Grid, grid_table
from beamgym.channels.files.lazy_array import LazyArray
from beamgym.channels.files.recipes import refuse_deepmimo_v2
from beamgym.channels.files.source import Source, damaged, reading
from beamgym.channels.files.variables import read_carrier
from beamgym.channels.options import listed
from beamgym.channels.sets import ChannelSet
from beamgym.errors import InputError, unknown_name

V3_FILE = re.compile(r"(?P<station>(?P<scene>.*)BS(?P<number>\d+))_UE_(?P<first_user>\d+)-\d+\.mat")
_V4_FILE = re.compile(r"power_(?P<station>t\d+_tx\d+)_r(?P<grid>\d+)\.(?:npz|npy|mat)")
# In the order of a grid's rows: each quantity's name in v4, and its row in a v3 user's matrix.
_QUANTITIES = {"power": 2, "aod_az": 5, "aod_el": 6, "delay": 1, "inter": 7, "aoa_az": 3, "aoa_el": 4}
_UNITS = "power in dB, angles in degrees, the vertical ones from the zenith"


def is_scenario(folder: Path) -> bool:
    """Whether a folder has the files of either version."""
    return any(_V4_FILE.fullmatch(entry.name) or V3_FILE.fullmatch(entry.name) for entry in folder.iterdir())


def read_scenario(source: Source, folder: Path) -> ChannelSet:
    """Join all the user grids of the chosen base stations."""
    names, options = sorted(entry.name for entry in folder.iterdir()), source.options
    if matches := [match for name in names if (match := _V4_FILE.fullmatch(name))]:
        options.allow("a DeepMIMO v4 scenario", "base_station", "file_power_dbm")
        return _read_v4(source, folder, matches)
    if matches := [match for name in names if name[0] != "." and (match := V3_FILE.fullmatch(name))]:
        options.allow("a DeepMIMO v3 scenario", "base_station", "variable", "file_power_dbm")
        return _read_v3(source, folder, matches)
    refuse_deepmimo_v2(folder, names)
    raise InputError(
        f"{folder} is a folder, but not a DeepMIMO scenario: it has no BS1_UE_0-N.mat (v3) and no "
        f"power_t000_tx000_r000 file (v4). Nor has it Wireless InSite's .paths or .dod files. Give a channel file, or "
        f"the folder of one scene. It holds: {listed(names) or 'nothing'}."
    )


def _read_v4(source: Source, folder: Path, matches: list[re.Match[str]]) -> ChannelSet:
    transmitters, arrays, power_dbw = set(), set(), 0.0
    if path := next(filter(Path.is_file, (folder / "params.json", folder.parent / "params.json")), None):
        with reading(path):
            content = path.read_bytes()  # Only names can be other than ASCII, and they are not used.
            parameters = json.loads(content.decode(json.detect_encoding(content), "ignore"))
            sets, tracer = parameters.get("txrx_sets", {}).values(), parameters.get("rt_params") or {}
            transmitters = {int(entry["id"]) for entry in sets if entry.get("is_tx")}
            arrays = {
                int(entry["id"])
                for entry in sets
                if entry.get("is_tx") and entry.get("num_ant") not in (1, None)
            }
            power_dbw = float(tracer.get("tx_power_dbw") or 0.0)
            source.find_carrier(
                (name, [value]) for name, value in tracer.items() if type(value) in (int, float)
            )
    receivers = defaultdict(set)
    for match in [match for match in matches if int(match["grid"]) not in transmitters] or matches:
        receivers[match["station"]].add(match["grid"])  # Base stations that receive are no users.
    # DeepMIMO sorts its sets by their names as text, so that set 10 comes before set 2.
    order = sorted(sorted(receivers), key=lambda name: str(_set_of(name)))
    stations = {str(index): name for index, name in enumerate(order)}
    stations = source.chosen_stations(stations)
    numbers = sorted(set().union(*(receivers[name] for name in stations.values())))
    named = listed(f"{key} ({name})" for key, name in stations.items())
    source.notes.append(f"DeepMIMO v4, base station {named}, receiver sets {listed(numbers)}")
    if source.options.file_power_dbm is not None:
        power_dbw = 0.0
    elif power_dbw:
        source.notes.append(f"traced at {power_dbw:g} dBW, by params.json, which is taken off the powers")
    source.notes.append(_UNITS)
    sets_read = [_set_of(name) for name in stations.values()]
    if shared := sorted(each for each in arrays if sets_read.count(each) > 1):
        source.warnings.append(
            f"By its params.json, transmitter set {listed(shared)} of {source} was traced with several antennas. "
            "DeepMIMO may then save each antenna as a transmitter, and each would become a cell. Check the stations' "
            "positions, and name one of each array in base_station=."
        )
    grids = (
        [_v4_grid(folder, name, number, power_dbw) for number in sorted(receivers[name])]
        for name in stations.values()
    )
    return grid_table(source, stations, grids, 0.0)


def _set_of(station: str) -> int:
    return int(station[1:].partition("_")[0])


def _v4_grid(folder: Path, station: str, number: str, power_dbw: float) -> Grid:
    link = f"{station}_r{number}"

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
    paths[0] -= power_dbw
    for row, name in list(enumerate(_QUANTITIES))[3:]:
        with suppress(InputError):
            if (values := matrix(name)) is not None and values.shape == shape:
                paths[row] = values == 0 if name == "inter" else values  # A line of sight has no interaction.
    ids, counts = int(number) * GRID_STRIDE + np.arange(shape[0]), np.full(shape[0], shape[1])
    positions = _positions(shape[0], matrix("rx_pos"), matrix("tx_pos"))
    return Grid(ids, counts, paths.reshape(len(paths), -1), *positions)


def _read_v3(source: Source, folder: Path, matches: list[re.Match[str]]) -> ChannelSet:
    # With several scenes, a station's number is not unique, so it is chosen by its whole name.
    matches = sorted(matches, key=lambda m: (m["scene"], int(m["number"]), int(m["first_user"])))
    stations = {m["station"] if m["scene"] else m["number"]: m["station"] for m in matches}
    stations = source.chosen_stations(stations)
    files = {name: [match for match in matches if match["station"] == name] for name in stations.values()}
    if len({each[0]["scene"] for each in files.values()}) > 1:
        raise InputError(
            f"{source} has several scenes, and a network is the base stations of one. Choose one or more of them with "
            f"base_station=, from: {listed(stations)}."
        )
    read = listed(match[0] for each in files.values() for match in each)
    source.notes.append(f"DeepMIMO v3, base station {listed(files)}, from {read}")
    parameters, power_dbm = _arrays(path) if (path := folder / "params.mat").is_file() else {}, None
    read_carrier(source, [], parameters)
    if "transmit_power" in parameters:
        with reading(path):
            power_dbm = float(_real_array(path, parameters, "transmit_power").item())
        source.notes.append(f"traced at {power_dbm:g} dBm, by params.mat")
    source.notes.append(_UNITS)
    grids = ([_v3_grid(folder, match, source.options.variable) for match in each] for each in files.values())
    return grid_table(source, stations, grids, power_dbm)


def _v3_grid(folder: Path, match: re.Match[str], variable: str | None) -> Grid:
    path, station = folder / match[0], match["station"]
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
    ids, counts = (
        int(match["first_user"]) + np.arange(len(users)),
        np.array([user.shape[1] for user in users]),
    )
    return Grid(ids, counts, paths, *_positions(len(users), receivers, position), own is None)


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


def _positions(
    users: int, receivers: np.ndarray | None, station: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the users (users, 2) and of the station (2,), with NaN for either if it is missing."""
    points, own = np.full((users, 2), np.nan), np.full(2, np.nan)
    if receivers is not None and receivers.shape[:-1] == (users,):
        points[:] = receivers[:, :2]
    if station is not None and station.size >= 2:
        own[:] = station.ravel()[:2]
    return points, own
