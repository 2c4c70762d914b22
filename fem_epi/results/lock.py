"""Keeps a second run out of a folder, and never outlasts the process that holds it."""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import psutil

from fem_epi.core.errors import InputError

LOCK = ".fem-epi-lock"
# In seconds. A claim is renewed often enough that a slow file server, or clocks a little apart, do not make it lapse.
RENEWAL, LAPSE = 10, 120


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """By `flock`, or by claims where the system or the file system has none."""
    while True:
        descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
        try:
            if not _flock(descriptor, folder):
                break
            if _still_named(descriptor, folder / LOCK):
                try:
                    yield
                finally:
                    # Removed while it is held. A run that opened it before finds it unnamed, and starts again.
                    _remove(folder / LOCK)
                return
        finally:
            os.close(descriptor)
    _remove(folder / LOCK)
    with _claimed(folder):
        yield


def _busy(folder: Path, detail: str = "") -> InputError:
    return InputError(f"another run is writing to {folder}{detail}; wait for it, or choose another folder")


def _flock(descriptor: int, folder: Path) -> bool:
    """False if there is no such thing here."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise _busy(folder) from None
    except (ImportError, OSError):
        return False
    return True


def _still_named(descriptor: int, path: Path) -> bool:
    return path.exists() and os.path.samestat(os.fstat(descriptor), path.stat())


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


@contextlib.contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    """Each run writes a claim of its own and then looks for others, so two that come at once cannot both go on."""
    claim, finished = folder / f"{LOCK}-{uuid.uuid4().hex}", threading.Event()

    def renew() -> None:
        while not finished.wait(RENEWAL):
            with contextlib.suppress(OSError):
                os.utime(claim)

    try:
        claim.write_text(json.dumps([socket.gethostname(), os.getpid()]), encoding="utf-8")
        for other in set(folder.glob(f"{LOCK}-*")) - {claim}:
            if _is_alive(other):
                raise _busy(folder, f", or was within the last {LAPSE} s")
            _remove(other)
        threading.Thread(target=renew, daemon=True).start()
        yield
    finally:
        finished.set()
        _remove(claim)


def _is_alive(claim: Path) -> bool:
    with contextlib.suppress(OSError, ValueError, TypeError):
        host, process = json.loads(claim.read_text(encoding="utf-8"))
        if host == socket.gethostname():
            # A process that is younger than the claim has only been given the same number.
            return psutil.pid_exists(process) and psutil.Process(process).create_time() < claim.stat().st_mtime + LAPSE
    try:
        return time.time() < claim.stat().st_mtime + LAPSE
    except OSError:
        return False
