"""DeepMIMO scenario folders, v3 and v4. Their angles are in degrees, the vertical one from the zenith."""

import json
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beamgym.channels.files.carrier import carrier_of_arrays, stated_carrier
from beamgym.channels.files.containers import arrays_by_name, is_hdf5
from beamgym.channels.files.recipes import refuse_deepmimo_v2
from beamgym.channels.files.stored import Stored, damaged, reading
from beamgym.channels.options import ReadOptions, chosen_station, listed
from beamgym.channels.paths import LONGEST_DELAY_S, negligible
from beamgym.channels.sets import POWER_LIMIT_DB, PathTable
from beamgym.errors import InputError, unknown_name

_V3_FILE = re.compile(r"((.*)BS(\d+))_UE_(\d+)-\d+\.mat")
_V4_FILE = re.compile(r"power_(t\d+_tx\d+)_r(\d+)\.(?:npz|npy|mat)")
_V3_ROWS = [2, 5, 6, 1, 7, 3, 4]  # of a user's matrix, in the order of a part's paths


class _Part(NamedTuple):
    """The users of one file or grid."""

    counts: np.ndarray  # (users,) of paths
    paths: np.ndarray  # (7, paths): power in dB, azimuth, zenith; delay, flag and arrival angles, or NaN
    positions: np.ndarray  # (users, 2) from the array, or NaN
    placed_by_links: bool = False  # The array's position is from the file of links between stations.


def refuse_part(path: Path, arrays: list[Stored]) -> None:
    """Raise for one file of a scenario, which holds too little by itself."""
    if any(array.kind == "cell" for array in arrays) and _V3_FILE.fullmatch(path.name):
        raise InputError(f"{path.name} is one file of a DeepMIMO scenario. To read that, give its folder.")
    if not any(array.kind == "complex" for array in arrays):
        refuse_deepmimo_v2(path.parent, [path.name])


def read_scenario(folder: Path, options: ReadOptions) -> PathTable:
    """All the user grids of one base station."""
    names = sorted(entry.name for entry in folder.iterdir())
    notes: list[str] = []
    power: float | None
    if matches := [match for name in names if (match := _V4_FILE.fullmatch(name))]:
        options.allow("a DeepMIMO v4 scenario", "base_station", "file_power_dbm")
        transmitters, power_dbw, carrier = _v4_parameters(folder, notes)
        parts, power = _read_v4(folder, matches, transmitters, options, notes), 0.0
        if power_dbw and options.file_power_dbm is None:
            notes.append(f"traced at {power_dbw:g} dBW, by params.json, which is taken off the powers")
            for part in parts:
                part.paths[0] -= power_dbw
    elif matches := [match for name in names if name[0] != "." and (match := _V3_FILE.fullmatch(name))]:
        options.allow("a DeepMIMO v3 scenario", "base_station", "variable", "file_power_dbm")
        parts = _read_v3(folder, matches, options, notes)
        power, carrier = _v3_parameters(folder, notes)
    else:
        refuse_deepmimo_v2(folder, names)
        raise InputError(
            f"{folder} is a folder, but not a DeepMIMO scenario: it has no BS1_UE_0-N.mat (v3) and no "
            f"power_t000_tx000_r000 file (v4). Give a channel file, or the folder of one scene. It holds: "
            f"{listed(names) or 'nothing'}."
        )
    counts = np.concatenate([part.counts for part in parts])
    positions = np.concatenate([part.positions for part in parts])
    paths = np.concatenate([part.paths for part in parts], axis=1).astype(np.float64)
    owner = np.repeat(np.arange(len(counts)), counts)
    used = (paths[0] > -np.inf) & ~negligible(paths[0])  # NaN pads the rest
    bad = used & ~(np.isfinite(paths[:3]).all(axis=0) & (np.abs(paths[0]) <= POWER_LIMIT_DB))
    if bad.any():
        raise InputError(
            f"User {owner[bad.argmax()]} of {folder.name} has a path with the power, azimuth and zenith "
            f"{listed(paths[:3, bad.argmax()])}. All three must be finite. Convert or download the scenario "
            "again."
        )
    power_db, azimuth, zenith, delay, los, arrival, arrival_zenith = paths[:, used]
    timed, flagged = ((delay >= 0) & (delay <= LONGEST_DELAY_S)).all(), np.isin(los, (0, 1)).all()
    notes.append(f"{'with' if timed else 'no'} delays, {'with' if flagged else 'no'} line-of-sight flags")
    return PathTable.from_rows(
        len(counts),
        owner[used],
        power_db,
        np.radians(azimuth),
        np.radians(90 - zenith),
        delay=delay if timed else None,
        los=los == 1 if flagged else None,
        arrival=np.radians(arrival) if np.isfinite(arrival).all() else None,
        arrival_elevation=np.radians(90 - arrival_zenith) if np.isfinite(arrival_zenith).all() else None,
        carrier_ghz=carrier,
        positions_in_fingerprint=not any(part.placed_by_links for part in parts),
        positions=positions if np.isfinite(positions[owner[used]]).all() else None,
        source=folder.name,
        notes=(*notes, "power in dB, departure angles in degrees, the vertical one from the zenith"),
        file_power_dbm=power if options.file_power_dbm is None else options.file_power_dbm,
    )


def _read_v4(
    folder: Path, matches: list[re.Match[str]], transmitters: set[int], options: ReadOptions, notes: list[str]
) -> list[_Part]:
    grids = defaultdict(set)
    for match in [match for match in matches if int(match[2]) not in transmitters] or matches:
        grids[match[1]].add(match[2])
    # DeepMIMO sorts its sets by their names as text, so that set 10 comes before set 2.
    order = sorted(sorted(grids), key=lambda name: str(int(name[1:].partition("_")[0])))
    stations = {str(index): name for index, name in enumerate(order)}
    key = chosen_station(folder.name, stations, options.base_station)
    station = stations[key]
    notes.append(
        f"DeepMIMO v4, base station {key} ({station}), receiver sets {listed(sorted(grids[station]))}"
    )
    return [_v4_grid(folder, f"{station}_r{grid}") for grid in sorted(grids[station])]


def _v4_parameters(folder: Path, notes: list[str]) -> tuple[set[int], float, float | None]:
    """The sets that are base stations, which as receivers are no users, their power in dBW, and the carrier."""
    for path in (folder / "params.json", folder.parent / "params.json"):
        if path.is_file():
            with reading(path):
                content = path.read_bytes()  # Only names can be other than ASCII, and they are not used.
                text = content.decode(json.detect_encoding(content), "ignore")
                parameters = json.loads(text)
                sets = parameters.get("txrx_sets", {}).values()
                tracer = parameters.get("rt_params") or {}
                power = float(tracer.get("tx_power_dbw") or 0.0)
                numbers = [
                    (name, [value]) for name, value in tracer.items() if isinstance(value, int | float)
                ]
                transmitters = {int(entry["id"]) for entry in sets if entry.get("is_tx")}
                return transmitters, power, stated_carrier(numbers, notes)
    return set(), 0.0, None


def _v4_grid(folder: Path, link: str) -> _Part:
    def matrix(name: str) -> np.ndarray | None:
        for path in (folder / f"{name}_{link}{suffix}" for suffix in (".npz", ".mat", ".npy")):
            if path.is_file():
                arrays = arrays_by_name(path)
                return _numbers(path, arrays, name if path.suffix != ".npy" else path.stem)
        return None

    quantities = []
    for name in ("power", "aod_az", "aod_el"):
        if (values := matrix(name)) is None:
            raise InputError(f"{folder.name} lacks {name}_{link}.npz. Copy the whole scenario folder.")
        quantities.append(values)
    shapes = [values.shape for values in quantities]
    if len(set(shapes)) > 1 or len(shapes[0]) != 2:
        raise InputError(
            f"power, aod_az and aod_el of {link} in {folder.name} have the shapes {listed(shapes)}. They "
            "must all be (users, paths), as traced between single antennas."
        )
    users, paths = shapes[0]
    positions = _from_array(users, matrix("rx_pos"), matrix("tx_pos"))
    timing = np.full((4, users, paths), np.nan)
    for row, name in enumerate(("delay", "inter", "aoa_az", "aoa_el")):
        with suppress(InputError):  # Few envs need them.
            if (values := matrix(name)) is not None and values.shape == (users, paths):
                timing[row] = values == 0 if name == "inter" else values  # No interaction: a line of sight.
    return _Part(np.full(users, paths), np.concatenate([quantities, timing]).reshape(7, -1), positions)


def _read_v3(
    folder: Path, matches: list[re.Match[str]], options: ReadOptions, notes: list[str]
) -> list[_Part]:
    # A scenario of several scenes puts the scene before the station, and then only whole names are unique.
    stations = {m[1] if m[2] else m[3]: m[1] for m in sorted(matches, key=lambda m: (m[2], int(m[3])))}
    station = stations[chosen_station(folder.name, stations, options.base_station)]
    files = [m[0] for m in sorted(matches, key=lambda m: int(m[4])) if m[1] == station]
    notes.append(f"DeepMIMO v3, base station {station}, from {listed(files)}")
    return [_v3_file(folder / name, station, options.variable) for name in files]


def _v3_file(path: Path, station: str, variable: str | None) -> _Part:
    arrays = arrays_by_name(path)
    cells = [name for name, array in arrays.items() if array.kind == "cell"]
    if not cells or is_hdf5(path):
        raise InputError(
            f"{path.name} has no cell array of channels in MATLAB v5 to v7 form. Save it with -v7."
        )
    if variable is None and len(cells) > 1 and "channels" not in cells:
        raise InputError(
            f"{path.name} has several polarisations: {listed(cells)}. Choose one with variable=."
        )
    name = variable or ("channels" if "channels" in cells else cells[0])
    if name not in cells:
        raise unknown_name(f"variable of {path.name}", name, cells)
    users = arrays[name].read(path.name).ravel()
    with reading(path):
        matrices = [user["p"].item() if user.size else np.empty(0) for user in users]
        paths = [_v3_rows(matrix) for matrix in matrices]
        joined = np.concatenate(paths, axis=1, dtype=np.float64)
    receivers, own = (_numbers(path, arrays, key) if key in arrays else None for key in ("rx_locs", "tx_loc"))
    positions = _from_array(len(users), receivers, _v3_place(path.parent, station) if own is None else own)
    return _Part(np.array([user.shape[1] for user in paths]), joined, positions, own is None)


def _v3_rows(matrix: np.ndarray) -> np.ndarray:
    if len(matrix) == 7:  # It has no flags.
        matrix = np.vstack([matrix, np.full(matrix.shape[1], np.nan)])
    return matrix[_V3_ROWS] if matrix.size else np.empty((len(_V3_ROWS), 0))


def _v3_place(folder: Path, station: str) -> np.ndarray | None:
    """Where a station stands, by its own row among the receivers of the links between stations."""
    path = folder / f"{station}_BS.mat"
    with suppress(InputError, FileNotFoundError, IndexError):
        return _numbers(path, arrays_by_name(path), "rx_locs")[int(station.rpartition("BS")[2]) - 1]
    return None


def _v3_parameters(folder: Path, notes: list[str]) -> tuple[float | None, float | None]:
    """The transmit power in dBm and the carrier in GHz."""
    path = folder / "params.mat"
    arrays = arrays_by_name(path) if path.is_file() else {}
    carrier = carrier_of_arrays(path.name, arrays.values(), notes)
    if "transmit_power" not in arrays:
        return None, carrier
    with reading(path):
        power = float(_numbers(path, arrays, "transmit_power").item())
    notes.append(f"traced at {power:g} dBm, by params.mat")
    return power, carrier


def _numbers(path: Path, arrays: dict[str, Stored], name: str) -> np.ndarray:
    if name not in arrays or arrays[name].kind not in ("real", "pickle"):
        raise damaged(path, f"it has no real array named {name}")
    return arrays[name].read(path.name)


def _from_array(users: int, receivers: np.ndarray | None, transmitter: np.ndarray | None) -> np.ndarray:
    if receivers is None or transmitter is None or transmitter.size < 2 or receivers.shape[:-1] != (users,):
        return np.full((users, 2), np.nan)
    return receivers[:, :2].astype(np.float64) - transmitter.ravel()[:2]
