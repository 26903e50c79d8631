"""Episodes in Minari's HDF5 layout. Minari's own writer compresses nothing, and crashes on a full disk."""

import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import gymnasium as gym
import h5py
import numpy as np
from gymnasium.envs.registration import EnvSpec
from minari.dataset.minari_storage import MinariStorage

from beamgym.datasets.demonstrations import restore_repeats


def write_dataset(
    folder: Path,
    env: gym.Env,
    spec: EnvSpec | None,
    metadata: dict[str, Any],
    episodes: Iterable[tuple[int, Any]],
) -> None:
    """Make a data set's ``data`` folder from the seed and the value of ``demonstrate`` of each episode.

    ``env`` gives the spaces, and ``spec`` is what the env is recovered from. A full disk raises ``OSError``.
    """
    folder.mkdir(parents=True)
    storage = MinariStorage.new(
        folder, env.observation_space, env.action_space, spec, "hdf5", jpeg_encoding=False
    )
    totals = {"total_episodes": 0, "total_steps": 0}
    with _DeferredErrorFile(folder / "main_data.hdf5") as disk:
        with h5py.File(disk, "w", track_order=True) as file:
            for index, (seed, episode) in enumerate(episodes):
                steps = len(episode["rewards"])
                group = file.create_group(f"episode_{index}")
                group.attrs.update({"id": index, "seed": seed, "total_steps": steps})
                # An episode from a store of format 1 does not say how it ended.
                last = np.arange(steps) == steps - 1
                _write_arrays(group, {"terminations": np.zeros_like(last), "truncations": last, **episode})
                totals = {"total_episodes": index + 1, "total_steps": totals["total_steps"] + steps}
                disk.raise_any_failure()
        disk.raise_any_failure()
    storage.update_metadata({**metadata, **totals, "dataset_size": storage.get_size()})
    for path in folder.iterdir():
        with path.open("rb+") as written:
            os.fsync(written.fileno())


def _write_arrays(group: h5py.Group, arrays: dict[str, Any]) -> None:
    for key, value in arrays.items():
        if isinstance(value, dict):
            _write_arrays(group.create_group(key), value)
            continue
        rows: np.ndarray = restore_repeats(value) if isinstance(value, list) else value
        shape = rows.shape[1:]
        if not rows.size:
            group.create_dataset(key, data=rows)
            continue
        # A chunk follows one user through time, so that the repeats of its statistical CSI lie together.
        chunks = (min(len(rows), 256), *((1, *shape[1:]) if len(shape) > 1 else shape))
        group.create_dataset(key, data=rows, maxshape=(None, *shape), chunks=chunks, compression="gzip")


class _DeferredErrorFile(io.FileIO):
    """A file whose writes never fail: once the disk refuses one, the rest are kept in memory.

    HDF5 does not recover from a failed write. It fails again for each open object, and then crashes the process.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def raise_any_failure(self) -> None:
        """Raise the first error of a write, if there was one."""
        if self._failure is not None:
            raise OSError(self._failure.errno, self._failure.strerror, os.fspath(self.name))

    def write(self, buffer: Any) -> int:
        start, content, done = self.tell(), bytes(buffer), 0
        try:
            while self._failure is None and done < len(content):
                done += super().write(content[done:])
        except OSError as error:
            self._failure = error
        if done < len(content):
            self._unwritten.append((start, content))
            self.seek(start + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        for offset, content in self._unwritten:
            low, high = max(start, offset), min(start + len(view), offset + len(content))
            if low < high:
                view[low - start : high - start] = content[low - offset : high - offset]
                count = max(count, high - start)
        return count

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return size or 0
