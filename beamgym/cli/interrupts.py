"""A second Ctrl-C ends the command at once.

Python acts on Ctrl-C only between bytecodes, and one kernel on a large system can run for minutes. Kernels
release the GIL, so a thread that the signal wakes can still end the process. That is as safe as a kill: files
are written atomically, and workers end with their parent.
"""

import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

INTERRUPTED = 130  # the exit status
# A launcher may pass on a signal that the terminal has already sent. Both count as one press.
SAME_PRESS_S = 0.25
HINT_AFTER_S = 1.0


@contextmanager
def second_interrupt_exits() -> Iterator[None]:
    """Inside the block, the first Ctrl-C raises ``KeyboardInterrupt`` as usual, and the next one exits."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    with reader, writer:
        writer.setblocking(False)
        watcher = threading.Thread(target=_watch, args=(reader,), name="beamgym-interrupts", daemon=True)
        watcher.start()
        earlier = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        try:
            yield
        finally:
            signal.set_wakeup_fd(earlier)
            writer.shutdown(socket.SHUT_WR)
            watcher.join()


def _watch(signals: socket.socket) -> None:
    """Each signal arrives as one byte, its number."""
    first = None
    while True:
        try:
            number = signals.recv(1)
        except TimeoutError:
            _write_stderr("Stopping. Press Ctrl-C again to end at once.")
            signals.settimeout(None)
            continue
        except OSError:
            return
        if not number:
            return
        if number[0] != signal.SIGINT:
            continue
        if first is None:
            first = time.monotonic()
            signals.settimeout(HINT_AFTER_S)
        elif time.monotonic() - first > SAME_PRESS_S:
            _write_stderr("interrupted")
            os._exit(INTERRUPTED)


def _write_stderr(text: str) -> None:
    """Write to the file descriptor, since the main thread may hold the lock of ``sys.stderr``."""
    with suppress(OSError):
        os.write(2, f"\nbeamgym: {text}\n".encode())
