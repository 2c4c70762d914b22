"""Writes files so that each appears whole or not at all."""

import errno
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

# In seconds, between tries. Together they are about ten.
PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5, *[1.0] * 9)
# Failures that waiting does not cure.
LASTING = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.ENOENT, errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG)


def with_retries(change: Callable[[], None]) -> None:
    """Windows and file servers refuse to replace or remove a file while a viewer or a virus scanner has it open."""
    for pause in PAUSES:
        try:
            return change()
        except OSError as error:
            if error.errno in LASTING:
                raise
        time.sleep(pause)
    return change()


def remove_file(path: Path) -> None:
    """If it is there."""
    with_retries(lambda: path.unlink(missing_ok=True))


def partial_name(path: Path) -> Path:
    """Where `path` is built. It keeps its suffix, which tells some writers the format."""
    return path.with_name(f".partial-{path.name}")


@contextmanager
def atomic(path: Path, durable: bool = False) -> Iterator[Path]:
    """Yields a path to write, which then takes the place of `path`. `durable` also survives a power cut."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_name(path)
    try:
        yield partial
        if durable:
            with partial.open("r+b") as written:
                os.fsync(written.fileno())
        with_retries(lambda: os.replace(partial, path))
    finally:
        remove_file(partial)
