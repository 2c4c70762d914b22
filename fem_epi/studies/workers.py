"""Runs the points of a sweep in local processes, or hands them to a cluster."""

import os
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from fem_epi.core.checks import described
from fem_epi.core.errors import InputError
from fem_epi.core.signals import HANG_UP
from fem_epi.core.threads import VARIABLE, thread_count
from fem_epi.studies.cluster import on_cluster
from fem_epi.studies.points import Outcomes, Parcel, Solver, failure

SAFE_PATH = "PYTHONSAFEPATH"


@dataclass(frozen=True)
class Workers:
    """So many local processes, or those of a scheduler."""

    count: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.count is not None and (not isinstance(self.count, Integral) or self.count < 1):
            raise InputError("must be a whole number from 1", "workers")
        if not isinstance(self.scheduler, str | None):
            raise InputError(
                f'must be an address, as in "tcp://host:8786", not {described(self.scheduler)}', "scheduler"
            )

    def run(self, parcels: Mapping[int, Parcel], solve: Solver) -> Outcomes:
        """In the order in which they finish."""
        if self.scheduler and parcels:
            yield from on_cluster(parcels, solve, self.scheduler)
        elif parcels:
            yield from _locally(parcels, solve, min(int(self.count or 0) or thread_count(), len(parcels)))


def _locally(parcels: Mapping[int, Parcel], solve: Solver, count: int) -> Outcomes:
    """A worker that dies takes its pool with it. The points then under way are tried again, each alone."""
    from loky import BrokenProcessPool, ProcessPoolExecutor

    waiting, threads = list(parcels)[::-1], str(max(1, thread_count() // count))
    while waiting:
        with _safe_path():
            environment = {VARIABLE: threads, SAFE_PATH: "1"}
            pool = ProcessPoolExecutor(count, env=environment, initializer=_follow_parent, initargs=(os.getpid(),))
        running: dict[Future[dict[str, Any]], int] = {}
        try:
            while waiting or running:
                while waiting and len(running) < count:
                    with _safe_path():
                        running[pool.submit(solve, parcels[waiting[-1]])] = waiting[-1]
                    waiting.pop()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    error = future.exception()
                    if isinstance(error, BrokenProcessPool):
                        raise error
                    yield running.pop(future), failure(f"{type(error).__name__}: {error}") if error else future.result()
        except BrokenProcessPool:
            for number in running.values():
                if len(parcels) > 1:
                    yield from _locally({number: parcels[number]}, solve, 1)
                else:
                    yield number, failure("its process died, perhaps for lack of memory")
        finally:
            pool.shutdown(kill_workers=True)


@contextmanager
def _safe_path() -> Iterator[None]:
    """The processes that a pool starts for itself import nothing from the working folder.

    A worker is then given this process's `sys.path`, by which a script's own modules reach it.
    """
    before = os.environ.get(SAFE_PATH)
    os.environ[SAFE_PATH] = "1"
    try:
        yield
    finally:
        os.environ.pop(SAFE_PATH, None)
        os.environ.update({} if before is None else {SAFE_PATH: before})


def _follow_parent(parent: int) -> None:
    """Ctrl-C and a hang-up are for the parent to handle, and a worker must not outlive it."""
    import signal
    import threading

    import psutil

    def watch() -> None:
        try:
            psutil.Process(parent).wait()
        finally:
            os._exit(1)

    for number in filter(None, (signal.SIGINT, HANG_UP)):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
