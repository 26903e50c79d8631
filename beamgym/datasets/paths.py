"""The paths of a data set in Minari's folder: its final one, and those used while it is recorded."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from minari.namespace import NAMESPACE_METADATA_FILENAME
from minari.storage import get_dataset_path

from beamgym.atomic import write_atomically
from beamgym.errors import InputError

_ID = re.compile(r"(?:[-\w]{2,}/)*[-\w]+-v(?:0|[1-9]\d*)")


def default_id(env_name: str, label: str) -> str:
    """``beamgym/ENV/POLICY-v0``, for the policy with this label."""
    name = re.sub(r"\W+", "-", Path(label).stem).strip("-").lower() or "policy"
    return f"beamgym/{env_name}/{name}-v0"


def free_path(dataset_id: str) -> Path:
    """Where the data set will go, if its id is well formed and nothing is there."""
    if not isinstance(dataset_id, str) or not _ID.fullmatch(dataset_id):
        raise InputError(
            f"{dataset_id!r} is not a Minari id. Use name-v0 or namespace/name-v0, made of letters, digits, "
            "- and _."
        )
    root = get_dataset_path().absolute()  # Minari cannot measure a data set at a relative path.
    stem, _, version = dataset_id.rpartition("-v")
    if os.path.lexists(root / dataset_id):
        free = next(each for each in count(int(version)) if not os.path.lexists(root / f"{stem}-v{each}"))
        raise InputError(
            f"The data set {dataset_id} already exists in {root}, and is never overwritten. Give another id, "
            f"such as {stem}-v{free}."
        )
    parents = Path(dataset_id).parents[:-1]
    if any(each.name == "data" or (root / each / "data").exists() for each in parents):
        raise InputError(
            f"Minari would not list {dataset_id}: it takes any folder that holds one named data for a "
            "data set. Give another namespace."
        )
    return root / dataset_id


def episodes_folder(target: Path) -> Path:
    """Where the episodes of the data set ``target`` wait, hidden from Minari."""
    return target.with_name(f".{target.name}.unfinished") / "episodes"


@contextmanager
def draft_folder(target: Path, dataset_id: str) -> Iterator[Path]:
    """Yield a folder to write to, and make it the data set if the block succeeds. The draft is always removed.

    The caller keeps other runs out of ``episodes_folder``, so any older draft was left by a killed run.
    """
    episodes = episodes_folder(target)
    for left in episodes.parent.iterdir():
        if left != episodes:
            shutil.rmtree(left, ignore_errors=True)
    draft = episodes.with_name("draft")
    try:
        yield draft
        for namespace in target.parents[: dataset_id.count("/")]:
            if not (namespace / NAMESPACE_METADATA_FILENAME).exists():
                write_atomically(namespace / NAMESPACE_METADATA_FILENAME, "{}")
        draft.rename(free_path(dataset_id))
    finally:
        shutil.rmtree(draft, ignore_errors=True)
