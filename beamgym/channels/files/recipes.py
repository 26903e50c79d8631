"""Formats that have no reader. The error for each names it, and gives the few lines of code that load it."""

import os
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

from beamgym.channels.files.lazy_array import LazyArray
from beamgym.errors import InputError

_QD = """
import json, beamgym
links = [json.loads(line) for line in open({path!r}, encoding="utf-8-sig") if line.strip()]
links = [link for link in links if link["TX"] == link["PAA_TX"] == link["PAA_RX"] == 0]  # node 0 sends
gain, azimuth, zenith, delay = (
    [link[key][0] for link in links] for key in ("Gain", "AODAZ", "AODEL", "Delay")  # the first time step
)
channels = beamgym.path_table(gain, azimuth, zenith, delay_s=delay)
"""
_RAYMOBTIME = """
import h5py, numpy as np, beamgym
scenes = {opened}["allEpisodeData"][()]  # scene, receiver, ray, quantity
power, delay, zenith, azimuth, _, _, los = np.moveaxis(np.concatenate(scenes), 2, 0)[:7]
drop = np.repeat(range(len(scenes)), scenes.shape[1])
channels = beamgym.path_table(power, azimuth, zenith, delay_s=delay, los=los, drop=drop, file_power_dbm=None)
"""
_DEEPMIMO_V2 = """
import numpy as np, scipy.io, beamgym
files = [{stem!r} + ending for ending in (".DoD.mat", ".CIR.mat")]
dod, cir = (scipy.io.loadmat(file)[scipy.io.whosmat(file)[0][0]].ravel() for file in files)
users, at = [], 1
while len(users) < dod[0]:  # a user's number, its count of paths, and four values for each
    users.append(at + 2 + 4 * np.arange(int(dod[at + 1])))
    at += 2 + 4 * len(users[-1])
power, azimuth, zenith, delay = ([v[u] for u in users] for v in (cir[3:], dod[1:], dod[2:], cir[2:]))
channels = beamgym.path_table(power, azimuth, zenith, delay_s=delay, file_power_dbm=None)
"""
_V2_FILE = re.compile(r"(.+\.\d+)\.(?:DoD|DoA|CIR|LoS|PL)\.mat")


def _with_recipe(name: str, what: str, code: str) -> InputError:
    code = textwrap.indent(code.rstrip(), "    ")
    return InputError(f"{name} is {what}, which is not read directly. These lines load it:\n{code}")


def refuse_json(path: Path, beginning: str) -> None:
    """Raise an error if a text with this beginning is JSON."""
    if not re.match(r'\s*(?:\[\s*)?\{\s*"|\s*\[\s*\[', beginning):
        return
    if '"PAA_TX"' in beginning:
        raise _with_recipe(path.name, "the JSON output of NIST's Q-D", _QD.format(path=os.fspath(path)))
    raise InputError(
        f"{path.name} is JSON, which is not read directly. Load it with the json module, and pass its powers "
        "and angles to beamgym.path_table."
    )


def refuse_raymobtime(path: Path, file_format: str, arrays: Sequence[LazyArray]) -> None:
    """Raise an error if these arrays are the rays of a Raymobtime episode."""
    if any(array.name == "allEpisodeData" and array.kind == "real" for array in arrays):
        opened = f"{'np.load' if 'npz' in file_format else 'h5py.File'}({os.fspath(path)!r})"
        raise _with_recipe(path.name, "a Raymobtime episode", _RAYMOBTIME.format(opened=opened))


def refuse_deepmimo_v2(folder: Path, names: Sequence[str]) -> None:
    """Raise an error if one of these files of ``folder`` belongs to a DeepMIMO v2 scenario."""
    for name in names:
        if match := _V2_FILE.fullmatch(name):
            code = _DEEPMIMO_V2.format(stem=os.fspath(folder / match[1]))
            raise _with_recipe(match[1], "a base station of a DeepMIMO v2 scenario", code)


def matlab_recipe(arrays: Sequence[LazyArray]) -> str:
    """Sentences on how to export a MATLAB table or object among these arrays, or "" if there is none."""
    array = next((array for kind in ("table", "object") for array in arrays if array.kind == kind), None)
    if array is None:
        return ""
    name = array.name.replace("/", ".")
    if array.kind == "object":
        return (
            " Only MATLAB can open an object. There, save its numbers, as for QuaDRiGa's channels: "
            f"s = arrayfun(@(c) struct('coeff', c.coeff, 'delay', c.delay), {name}); save('channels.mat', 's')."
        )
    join = f"give each table in {name} a user column, join them into one table T, " if array.size > 1 else ""
    export = f"writetable({'T' if join else name}, 'paths.csv')"
    return f" Only MATLAB can open a table. There, {join}run {export}, and load that file."
