"""``beamgym render``: a GIF of a policy at work, or a PNG of one slot."""

import argparse
import os
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image
from tqdm import tqdm

from beamgym.atomic import atomic_path
from beamgym.cli.options import add_env_options, parse_settings
from beamgym.errors import InputError, real_number, whole_number
from beamgym.evaluation.scenarios import Scenario
from beamgym.jobs.job import import_from
from beamgym.policies.bound import Policy
from beamgym.policies.registry import make_policy
from beamgym.render.gif import write_gif

MAX_FRAMES = 2000  # Pillow holds them all, at half a megabyte each.
FPS_RANGE = (0.01, 50)  # Browsers slow down a GIF that is any faster.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_env_options(parser)
    add = parser.add_argument
    add("--policy", default="igs", help="a name, module:Class or a saved agent (default: %(default)s)")
    add(
        "--out", type=Path, default="beamgym.gif", help="a .gif, or a .png of one slot (default: %(default)s)"
    )
    add("--steps", type=int, metavar="N", help="slots to show in a GIF (default: 40)")
    add("--skip", type=int, default=0, metavar="N", help="slots to play before the first one shown")
    add("--seed", type=int, default=0, help="seed of the drop (default: %(default)s)")
    add("--fps", type=float, default=5, help="slots a second (default: %(default)s)")
    add("--allow-pickle", action="store_true", help="load a Stable-Baselines3 zip, which can run code")


def run(arguments: argparse.Namespace) -> None:
    out, kind = arguments.out, arguments.out.suffix.lower()
    if kind not in (".gif", ".png"):
        raise InputError(f"Cannot tell what to write to {out}. Give --out a name that ends in .gif or .png.")
    if kind == ".png" and arguments.steps not in (None, 1):
        raise InputError("A PNG shows one slot. Choose it with --skip, and leave --steps out.")
    usual = 1 if kind == ".png" else 40
    steps = whole_number("--steps", usual if arguments.steps is None else arguments.steps, high=MAX_FRAMES)
    skip = whole_number("--skip", arguments.skip, low=0)
    fps = real_number("--fps", arguments.fps, *FPS_RANGE)
    keywords = {
        "max_episode_steps": skip + steps,
        **parse_settings(arguments.set),
        "render_mode": "rgb_array",
    }
    scenario = Scenario(arguments.env, keywords, seed=arguments.seed)
    import_from(os.getcwd())
    with closing(scenario.make_env()) as env:
        observation, _ = env.reset(seed=scenario.seed)
        limit = env.spec.max_episode_steps if env.spec else None
        if limit is not None and limit < skip + steps:
            raise InputError(
                f"The episode ends after {limit} slots, not {skip + steps}. Lower --steps or --skip."
            )
        policy = make_policy(arguments.policy, env, allow_pickle=arguments.allow_pickle)
        frames = _frames(env, policy, observation, skip, steps)
        if kind == ".gif":
            write_gif(frames, out, fps)
        else:
            with atomic_path(out) as draft:
                Image.fromarray(next(frames)).save(draft, "PNG")
    print(f"Wrote {out}: {steps} slot(s) of {arguments.policy}, {out.stat().st_size / 1000:,.0f} kB.")


def _frames(env: gym.Env, policy: Policy, observation: Any, skip: int, steps: int) -> Iterator[Any]:
    state = None
    for step in tqdm(
        range(skip + steps), "render", unit="slot", leave=False, disable=not sys.stderr.isatty()
    ):
        action, state = policy.predict(observation, state, np.array([step == 0]))
        observation = env.step(action)[0]
        if step >= skip:
            yield env.render()
