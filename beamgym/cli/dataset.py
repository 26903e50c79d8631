"""``beamgym dataset``: a policy's demonstrations as a Minari data set."""

import argparse

from beamgym.cli.options import add_env_options, add_job_options, job_options, parse_settings
from beamgym.evaluation.scenarios import Scenario
from beamgym.seeds import TRAINING_SEED


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Data sets go to $MINARI_DATASETS_PATH, or else ~/.minari/datasets. Repeat a command to resume it."
    )
    add_env_options(parser)
    add = parser.add_argument
    add("--policy", default="igs", help="a name, module:Class or a saved agent (default: %(default)s)")
    add("--id", help="the data set's Minari id (default: beamgym/ENV/POLICY-v0)")
    add("--episodes", type=int, default=100, metavar="N", help="drops to record (default: %(default)s)")
    add(
        "--seed",
        type=int,
        default=TRAINING_SEED,
        help="episode i is reset with this seed + i (default: %(default)s, the first training seed)",
    )
    add("--allow-pickle", action="store_true", help="load a Stable-Baselines3 zip, which can run code")
    add_job_options(parser)
    add("--restart", action="store_true", help="discard an unfinished run's episodes instead of resuming")


def run(arguments: argparse.Namespace) -> None:
    from beamgym.datasets import record_dataset  # Here, so that --help works without Minari.

    where = job_options(arguments)
    scenario = Scenario(arguments.env, parse_settings(arguments.set))
    dataset = record_dataset(
        arguments.policy,
        scenario.env_id,
        dataset_id=arguments.id,
        episodes=arguments.episodes,
        seed=arguments.seed,
        jobs=where["workers"],
        scheduler=where["scheduler"],
        restart=arguments.restart,
        allow_pickle=arguments.allow_pickle,
        progress=True,
        **scenario.keywords,
    )
    print(
        f"Wrote {dataset.total_episodes:,} episodes, {dataset.total_steps:,} steps and "
        f"{dataset.storage.get_size():,.1f} MB to {dataset.storage.data_path.parent}\n"
        f'Load it with minari.load_dataset("{dataset.id}")'
    )
