"""Copies a GeoPackage whole. It is an SQLite database, whose latest edits wait beside it while a GIS has it open."""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from fem_epi.core.errors import InputError
from fem_epi.core.text import read_bytes


def journals(path: Path) -> list[Path]:
    """The files beside a GeoPackage that hold changes to it."""
    if path.suffix.lower() != ".gpkg":
        return []
    beside = [Path(f"{path.resolve()}{each}") for each in ("-wal", "-journal")]
    return [each for each in beside if each.is_file() and each.stat().st_size]


def snapshot(path: Path) -> bytes:
    """One file that reads as the GeoPackage does now."""
    if not journals(path):
        return read_bytes(path)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            with (
                closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as source,
                closing(sqlite3.connect(Path(scratch, "copy"))) as copy,
            ):
                # This fails in seconds if a writer holds the lock, for which a backup would wait without end.
                source.execute("BEGIN")
                source.execute("SELECT count(*) FROM sqlite_master").fetchall()
                source.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")
        except sqlite3.Error as error:
            raise InputError(
                f"{path.name} has edits beside it that cannot be read ({error}); close it in the other program"
            ) from None
        return Path(scratch, "copy").read_bytes()
