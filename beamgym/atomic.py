"""Atomic writes: a file appears either complete or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from beamgym.errors import InputError


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, durable: bool = True) -> Iterator[Path]:
    """Yield a hidden sibling of ``path`` to write to, and move it into place if the block succeeds.

    The sibling keeps the suffix, for writers that choose their format by it. With ``durable=False`` the write
    is faster, but a power cut may damage the file. That suits a file that has a checksum and can be made again.
    """
    target = Path(path)
    if target.is_dir():
        raise InputError(f"Cannot write {target}: it is a folder. Give a file name.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {target}: it is a device or a pipe. Give an ordinary file's name.")
    suffix, target = target.suffix, Path(os.path.realpath(target))  # Write through a symbolic link.
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.stem[:40]}.{uuid.uuid4().hex[:8]}.partial{suffix}")
    try:
        yield draft
        if durable:
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
        draft.replace(target)
    except OSError as error:
        if error.errno is not None and error.filename in (None, str(draft)):
            error.filename = str(target)  # Name the user's file in the message, not the temporary one.
        raise
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: str | os.PathLike[str], content: str | bytes, *, durable: bool = True) -> None:
    """Replace ``path`` with ``content``. Text is written as UTF-8. ``durable`` is as in ``atomic_path``."""
    with atomic_path(path, durable=durable) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
