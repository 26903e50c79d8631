"""The lines that explain the wait while kernels compile."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

NOTICE_VARIABLE = "BEAMGYM_COMPILE_NOTICE"
NOTICE = (
    "Each part takes up to half a minute on a free core, once. `beamgym compile` builds them ahead of time."
)
# What a user would call the kernels under each module. The first that matches counts.
PARTS = {
    "baselines.standard": "the standard schedulers",
    "baselines.igs": "IGS",
    "baselines.bcu": "BCU",
    "baselines": "the solvers",
    "agents.moves": "the move network",
    "agents": "the pair network",
    "beamgym.partial": "the partial schedule",
    "beamgym": "the simulator",
}
ANNOUNCED_VARIABLE = "BEAMGYM_COMPILE_ANNOUNCED"  # Children inherit it, and so repeat no line.

_relay: Callable[[str], None] | None = None


def announce_compiling(module: str) -> None:
    """Name on stderr the part that a kernel's ``module`` belongs to, once. ``BEAMGYM_COMPILE_NOTICE=0`` mutes it."""
    part = next((name for prefix, name in PARTS.items() if f"{module}.".startswith(f"{prefix}.")), module)
    announced = os.environ.get(ANNOUNCED_VARIABLE, "")
    if os.environ.get(NOTICE_VARIABLE) == "0" or part in announced.split(","):
        return
    os.environ[ANNOUNCED_VARIABLE] = f"{announced},{part}"
    if _relay is not None:
        _relay(module)
    elif sys.stderr is not None:
        from tqdm import tqdm

        with suppress(OSError, ValueError):  # The stream is full or closed.
            tqdm.write(f"beamgym: compiling {part}." + ("" if announced else f" {NOTICE}"), file=sys.stderr)


@contextmanager
def muted_notice() -> Iterator[None]:
    """Announce nothing in this block, nor in the processes that it starts."""
    usual = os.environ.get(NOTICE_VARIABLE, "1")
    os.environ[NOTICE_VARIABLE] = "0"
    try:
        yield
    finally:
        os.environ[NOTICE_VARIABLE] = usual


def relay_notice(relay: Callable[[str], None]) -> None:
    """Call ``relay(module)`` in place of printing, so that a parent can print one notice for all its workers."""
    global _relay
    _relay = relay
