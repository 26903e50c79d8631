"""The line that explains the wait while kernels compile."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress

NOTICE_VARIABLE = "BEAMGYM_COMPILE_NOTICE"
NOTICE = "beamgym: compiling kernels on their first use, which takes some seconds for each part."

_relay: Callable[[], None] | None = None


def announce_compiling() -> None:
    """Print the notice on stderr, once for this process and its children. ``BEAMGYM_COMPILE_NOTICE=0`` mutes it."""
    if os.environ.get(NOTICE_VARIABLE) == "0":
        return
    os.environ[NOTICE_VARIABLE] = "0"
    if _relay is not None:
        _relay()
    elif sys.stderr is not None:
        from tqdm import tqdm

        with suppress(OSError, ValueError):  # The stream is full or closed.
            tqdm.write(NOTICE, file=sys.stderr)


def relay_notice(relay: Callable[[], None]) -> None:
    """Call ``relay()`` in place of printing, so that a parent can print one notice for all its workers."""
    global _relay
    _relay = relay
