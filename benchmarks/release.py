"""An earlier release, taken from the clone's history, for the benchmarks that run it beside the present code."""

import atexit
import io
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from beamgym.compute.notice import NOTICE_VARIABLE

RELEASE = "85adc45"
ROOT = Path(__file__).resolve().parents[1]


class Version(NamedTuple):
    """The folder that holds the packages, and that of their compiled kernels. None stands for the usual cache."""

    source: Path
    kernels: Path | None = None

    def start(self, *words: str, **variables: str) -> subprocess.Popen[str]:
        """A new Python that imports this version. Its input and output are pipes."""
        variables = os.environ | variables | {"PYTHONPATH": str(self.source), NOTICE_VARIABLE: "0"}
        if self.kernels is not None:
            variables["NUMBA_CACHE_DIR"] = str(self.kernels)
        command, pipe = [sys.executable, "-P", *words], subprocess.PIPE
        return subprocess.Popen(command, env=variables, text=True, stdin=pipe, stdout=pipe)

    def output(self, *words: str) -> str:
        """What such a Python prints before it ends."""
        with self.start(*words) as process:
            printed = process.communicate()[0]
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, process.args, printed)
        return printed


@cache
def release() -> Version | None:
    """The release, or None if the history lacks it. The parts of one run share its kernels."""
    try:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", "--format=zip", RELEASE])
    except (OSError, subprocess.CalledProcessError):
        print(f"Release {RELEASE} is left out, since it needs git and a whole clone.", file=sys.stderr)
        return None
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder / "source")
    return Version(folder / "source", folder / "kernels")
