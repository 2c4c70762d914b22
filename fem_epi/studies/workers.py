"""Runs the points of a sweep in local processes, or on a Dask cluster. A point brings all its files with it."""

import os
import tempfile
from collections import Counter
from collections.abc import Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_epi.cases.case import Case
from fem_epi.cases.portable import unpacked
from fem_epi.core.errors import InputError
from fem_epi.core.threads import VARIABLE, core_count, thread_count

FAILED = "failed"
Parcel = tuple[Mapping[str, Any], Mapping[str, bytes]]
Outcomes = Generator[tuple[int, dict[str, Any]], None, None]


def failure(reason: object) -> dict[str, Any]:
    return {"status": FAILED, "reason": str(reason)}


def solve_point(parcel: Parcel) -> dict[str, Any]:
    """The summary, or why there is none."""
    try:
        with tempfile.TemporaryDirectory() as scratch:
            try:
                return Case(unpacked(*parcel, Path(scratch))).problem().solve(progress=False, keep_frames=False).summary
            except InputError as error:
                return failure(str(error).replace(str(Path(scratch, "inputs")) + os.sep, ""))
    except Exception as error:  # One point must not end the sweep.
        return failure(f"{type(error).__name__}: {error}")


def _solve_on_cluster(sealed: bytes, slots: Mapping[str, int]) -> dict[str, Any]:
    import pickle

    from distributed import get_worker

    # The tasks that run on one host at a time share its cores.
    worker = get_worker()
    os.environ[VARIABLE] = str(max(1, core_count() // slots.get(worker.address, core_count())))
    return solve_point(pickle.loads(sealed))


@dataclass(frozen=True)
class Workers:
    """So many local processes, or those of a scheduler."""

    count: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.count is not None and (not isinstance(self.count, int) or self.count < 1):
            raise InputError("must be a whole number from 1", "workers")

    def run(self, parcels: Mapping[int, Parcel]) -> Outcomes:
        """In the order in which they finish."""
        if self.scheduler and parcels:
            yield from _on_cluster(parcels, self.scheduler)
        elif parcels:
            yield from _locally(parcels, min(self.count or thread_count(), len(parcels)))


def _locally(parcels: Mapping[int, Parcel], count: int) -> Outcomes:
    """A worker that dies takes its pool with it. The points then under way are tried again, each alone."""
    from loky import BrokenProcessPool, ProcessPoolExecutor

    waiting, threads = list(parcels)[::-1], str(max(1, thread_count() // count))
    while waiting:
        pool = ProcessPoolExecutor(count, env={VARIABLE: threads}, initializer=_follow_parent, initargs=(os.getpid(),))
        running: dict[Future[dict[str, Any]], int] = {}
        try:
            while waiting or running:
                while waiting and len(running) < count:
                    running[pool.submit(solve_point, parcels[waiting[-1]])] = waiting[-1]
                    waiting.pop()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    error = future.exception()
                    if isinstance(error, BrokenProcessPool):
                        raise error
                    yield running.pop(future), failure(f"{type(error).__name__}: {error}") if error else future.result()
        except BrokenProcessPool:
            for number in running.values():
                if len(parcels) > 1:
                    yield from _locally({number: parcels[number]}, 1)
                else:
                    yield number, failure("its process died, perhaps for lack of memory")
        finally:
            pool.shutdown(kill_workers=True)


def _follow_parent(parent: int) -> None:
    """Ctrl-C is for the parent to handle, and a worker must not outlive it."""
    import signal
    import threading

    import psutil

    def marks() -> None:
        try:
            psutil.Process(parent).wait()
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=marks, daemon=True).start()


def _on_cluster(parcels: Mapping[int, Parcel], address: str) -> Outcomes:
    try:
        from distributed import Client, as_completed
        from distributed.protocol.pickle import dumps
    except ImportError:
        raise InputError('needs Dask; install the extra, as in pip install ".[cluster]"', "scheduler") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach {address} ({error}); check that `dask scheduler` runs there", "scheduler"
        ) from None
    with client:
        threads = client.nthreads()
        hosts = {worker: worker.rpartition(":")[0] for worker in threads}
        on_host = Counter(hosts[worker] for worker, slots in threads.items() for _ in range(slots))
        slots = {worker: on_host[host] for worker, host in hosts.items()}
        # Sealed, because Dask would look inside a case for tasks of its own.
        futures = {
            client.submit(_solve_on_cluster, dumps(parcel), slots, pure=False): number
            for number, parcel in parcels.items()
        }
        for future in as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # Its workers died again and again, or the scheduler is gone.
                outcome = failure(f"{type(error).__name__}: {error}")
            yield futures[future], outcome
