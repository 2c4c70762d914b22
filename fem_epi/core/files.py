"""Writes files so that each appears whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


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
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
