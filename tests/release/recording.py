"""What a release did, as arrays and names. Run with that release on the path, this file writes its record.

    PYTHONPATH=SOURCE_OF_THE_RELEASE python recording.py FOLDER_NAMED_FOR_ITS_COMMIT

A record is never made again: it is what later code is held to.
"""

import inspect
import json
import pkgutil
import re
import sys
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from types import FunctionType

import gymnasium as gym
import numpy as np

import beamgym

STEPS = 14
TINY = {"antennas": 8, "users": 6, "streams": 3, "coherence_steps": 3}
FIRST_CASES = {
    **{name: (f"BeamSched{name}-v0", {}) for name in ("", "-Small", "-Large", "-Traffic", "-Munich")},
    "paper units": ("BeamSched-v0", {**TINY, "queue_units": "paper", "pf_offset": 1.0, "reward": "utility"}),
    "sum": ("BeamSched-v0", {**TINY, "utility": "sum", "power": "per_user", "beams": 5, "csi": "covariance"}),
    "antennas": (
        "BeamSched-Traffic-v0",
        {**TINY, "antennas": (2, 4), "user_antennas": 2, "reward": "sum_rate", "csi": "instantaneous"},
    ),
    "moving": (
        "BeamSched-v0",
        {**TINY, "scenario": "clustered", "paths": 5, "speed_mps": 30.0, "slot_ms": 50, "codebook": "eigen"},
    ),
    "budget": (
        "BeamSched-Munich-v0",
        {**TINY, "tx_power_dbm": 30, "noise_dbm": -85, "speed_mps": 900.0, "reward": "weighted_rate"},
    ),
    "constants": ("BeamSched-v0", {**TINY, "lyapunov_v": 2.0, "max_admission": 0.7, "snr_db": 70}),
    "replay": (
        "BeamSched-v0",
        {
            **TINY,
            "channels": np.exp(1j * np.arange(12 * 7 * 8).reshape(12, 7, 8) ** 1.5),
            "axes": "time,user,antenna",
            "replay": True,
        },
    ),
}
FIRST_POLICIES = ("round-robin", "max-weight", "greedy-pair", "bdma", "ia-bs", "igs", "igs-feedback", "bcu")

# All of these have the Shannon link. The NR link, files and video were corrected after this release.
DOPPLER = {"antennas": 8, "users": 6, "streams": 3, "fading": "doppler", "speed_mps": 0.5, "weighting": "pf"}
BANDS = {**DOPPLER, "subbands": 3, "beams": 5, "action": "flexible"}
SOUNDED = {**BANDS, "csi_period": 4, "csi_delay": 1, "csi_error_db": -12.0, "csi": "reported"}
UMI = {**SOUNDED, "antennas": (4, 16), "link": "shannon", "speed_mps": (1.0, 9.0)}
SECOND_CASES = {
    "doppler": ("BeamSched-v0", {**DOPPLER, "los": "steady", "csi": "instantaneous"}),
    "sub-bands": ("BeamSched-v0", {**TINY, "subbands": 3, "delay_spread_ns": 300}),
    "flexible": ("BeamSched-v0", {**BANDS, "pf_beta": 0.9}),
    "sounding": ("BeamSched-v0", {**SOUNDED, "pilot_cost": 0.01}),
    "powers": ("BeamSched-v0", {**BANDS, "action": "powers", "user_antennas": 2}),
    "zf": ("BeamSched-v0", {**SOUNDED, "precoder": "zf"}),
    "mrt": ("BeamSched-v0", {**TINY, "precoder": "mrt", "power": "per_user"}),
    "m-lwdf": ("BeamSched-Traffic-v0", {**BANDS, "weighting": "m-lwdf"}),
    "exp-pf": ("BeamSched-Traffic-v0", {**TINY, "weighting": "exp-pf"}),
    "munich": ("BeamSched-Munich-v0", {**SOUNDED, "los": "steady"}),
    "umi": ("BeamSched-NR-v0", UMI),
}
STANDARD = ("single-user", "sus", "pf-greedy")
SMALL = {"antennas": 16, "users": 10, "streams": 4}
SECOND_DECISIONS = {
    "exact": ("BeamSched-v0", BANDS | SMALL, (*STANDARD, "robust-greedy", "greedy-instant", "round-robin")),
    "sounded": ("BeamSched-v0", SOUNDED | SMALL, (*STANDARD, "igs", "greedy-pair")),
    "zero forcing": ("BeamSched-v0", {**BANDS, **SMALL, "precoder": "zf"}, ("pf-greedy",)),
    "block": (
        "BeamSched-v0",
        SMALL,
        ("igs-pf", "greedy-pair-pf", "igs-instant", "igs-feedback-learned", "bcu-paper", "rzf-search"),
    ),
    "high rank": ("BeamSched-Munich-v0", SMALL, ("igs", "bcu", "bdma")),
    "listed": ("BeamSched-v0", {"antennas": 4, "users": 4, "streams": 2}, ("exhaustive", "random")),
}

CASES = {"c543b85": FIRST_CASES, "85adc45": SECOND_CASES}
"""For each release, the env and keywords of each trajectory."""
DECISIONS = {
    "c543b85": {env_id: (env_id, {}, FIRST_POLICIES) for env_id in ("BeamSched-v0", "BeamSched-Traffic-v0")},
    "85adc45": SECOND_DECISIONS,
}
"""For each release, the envs on which policies' decisions are pinned, with their keywords and those policies."""


def trajectory(env_id, keywords):
    """Two episodes under fixed actions. Of a large observation entry, only its sum over the beams is kept."""
    env, rows = gym.make(env_id, **keywords), []
    for seed, steps in ((3, STEPS), (None, 2)):
        env.reset(seed=seed)
        for step in range(steps):
            action = np.sin((step + 1.0) * np.arange(env.action_space.shape[0]) ** 2)
            observation, reward, _, _, info = env.step(action)
            observation["beam_power"] = observation["beam_power"].sum(axis=1)
            rows.append({**observation, **info, "reward": reward})
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def decisions(policy, env_id, keywords):
    """The users and beams that a policy picks in the first slots of one drop."""
    env, picks = gym.make(env_id, **keywords), []
    observation, player = env.reset(seed=5)[0], beamgym.make_policy(policy, env)
    for _ in range(STEPS):
        observation, *_, info = env.step(player.predict(observation)[0])
        picks.append(np.append(info["users"], info["beams"]))
    return np.array(picks, np.int16)


def arguments(value):
    """The names and kinds of what a function or class takes."""
    try:
        return [[each.name, each.kind.name] for each in inspect.signature(value).parameters.values()]
    except (TypeError, ValueError):
        return []


def public_names(root):
    """The public names of each module that has any, with their arguments.

    They are the names in its ``__all__``, and those that stand as code on a page that names the module. A class's
    own methods and properties count if a page names them along with the class.
    """
    pages = [path.read_text(encoding="utf-8") for path in (root / "README.md", *root.glob("docs/*.md"))]
    pages = [" ".join(re.findall(r"`+([^`]+)`+", page)) for page in pages]
    pages += [path.read_text(encoding="utf-8") for path in root.glob("examples/*.py")]
    in_reference = re.findall(r'"([\w.]+)\.(\w+)",', (root / "docs/tools/reference.py").read_text("utf-8"))

    def words_beside(name):
        return set(re.findall(r"\w+", " ".join(page for page in pages if name in page)))

    record = {}
    for package in ("beamgym", "baselines", "agents"):
        walked = pkgutil.walk_packages([str(root / package)], f"{package}.")
        for name in (package, *(each.name for each in walked if "__main__" not in each.name)):
            module, words = import_module(name), words_beside(name)
            named = {*getattr(module, "__all__", ()), *(key for home, key in in_reference if home == name)}
            named |= {
                key
                for key, value in vars(module).items()
                if key in words
                and getattr(value, "__module__", name if key.isupper() else "").startswith(name)
            }
            named |= {
                f"{key}.{member}"
                for key in named
                if inspect.isclass(kind := getattr(module, key))
                for member in words_beside(key) & vars(kind).keys()
                if member[0] != "_" and isinstance(vars(kind)[member], FunctionType | property)
            }
            if named:
                record[name] = {key: arguments(attrgetter(key)(module)) for key in sorted(named)}
    return record


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    arrays = {
        f"{case}/{key}": value
        for case, env in CASES[folder.name].items()
        for key, value in trajectory(*env).items()
    }
    for case, (*env, policies) in DECISIONS[folder.name].items():
        arrays |= {f"{case}/{policy}": decisions(policy, *env) for policy in policies}
    np.savez_compressed(folder / "trajectories.npz", **arrays)
    names = public_names(Path(beamgym.__file__).parents[1])
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in names.items())
    (folder / "names.json").write_text(f"{{\n{lines}\n}}\n")
