"""How loading a path table, and a reset of its env, grow with the number of users.

    python benchmarks/table_scaling.py [--users 1000 10000 100000]

Times are CPU times. Memory is the peak that a second load allocates, since tracing slows the load down.
"""

import argparse
import shutil
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import beamgym

PATHS = 10
RESETS = 200


def write_table(path: Path, users: int) -> None:
    """Random paths, in the layout of the Munich table."""
    rng, rows = np.random.default_rng(0), users * PATHS
    ranges = ((-120, -90), (-180, 180), (0, 1e-6), (-180, 180), (85, 120))
    places = rng.uniform(0, 200, (2, users)).repeat(PATHS, axis=1)
    columns = [np.arange(users).repeat(PATHS), *(rng.uniform(*each, rows) for each in ranges), *places]
    header = "user,power_db,phase_deg,delay_s,azimuth_deg,zenith_deg,x,y"
    np.savetxt(path, np.column_stack(columns), "%.8g", ",", header=header, comments="")


def measure(folder: Path, users: int) -> tuple[float, int, float]:
    """Seconds to load, bytes at the peak, and seconds for a reset."""
    write_table(path := folder / f"{users}.csv", users)
    start = time.process_time()
    env = beamgym.BeamSchedEnv(channels=path, array_position=(0, 0))
    loading = time.process_time() - start

    env.reset(seed=0)
    start = time.process_time()
    for _ in range(RESETS):
        env.reset()
    resetting = (time.process_time() - start) / RESETS

    copy = shutil.copy(path, folder / f"{users}-copy.csv")  # The same file would not be parsed again.
    tracemalloc.start()
    beamgym.BeamSchedEnv(channels=copy, array_position=(0, 0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return loading, peak, resetting


def main() -> None:
    """Print a row for each size."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--users", type=int, nargs="+", default=[1_000, 10_000, 100_000])
    sizes = parser.parse_args().users
    beamgym.BeamSchedEnv(channels="munich").reset()  # Imports and compilation are not part of a load.
    print(f"{'users':>9}{'load s':>9}{'µs/path':>9}{'peak MB':>9}{'B/path':>9}{'reset ms':>10}")
    with tempfile.TemporaryDirectory() as folder:
        for users in sizes:
            seconds, peak, reset = measure(Path(folder), users)
            paths = users * PATHS
            loading = f"{seconds:>9.2f}{1e6 * seconds / paths:>9.2f}{peak / 1e6:>9.1f}{peak / paths:>9.0f}"
            print(f"{users:>9,}{loading}{1e3 * reset:>10.2f}")


if __name__ == "__main__":
    main()
