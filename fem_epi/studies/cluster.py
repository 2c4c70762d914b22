"""Runs the points of a sweep on a Dask cluster."""

import contextlib
import queue
import sys
import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from fem_epi.core.errors import InputError
from fem_epi.core.version import __version__
from fem_epi.studies.points import Outcomes, Parcel, Solver, failure

# In seconds: to reach the scheduler, between looks at it while no point finishes, and between notes that it is idle.
CONNECT, LOOK, REMIND = 10, 1.0, 60


class ClusterError(InputError):
    """The cluster cannot go on, through no fault of a point."""


def on_cluster(parcels: Mapping[int, Parcel], solve: Solver, address: str) -> Outcomes:
    try:
        from distributed import Client
        from distributed.protocol.pickle import dumps
    except ImportError:
        raise InputError('needs Dask; install the extra, as in pip install ".[cluster]"', "scheduler") from None
    try:
        client = Client(address, timeout=CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        cure = "check that `dask scheduler` runs there"
        raise InputError(f"cannot reach {address} ({error}); {cure}", "scheduler") from None
    try:
        slots, task = _slots(_threads(client, address)), _task()
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        # Sealed, because Dask would look inside a case for tasks of its own.
        futures = {
            client.submit(task, dumps((solve, parcel)), slots, __version__, pure=False): number
            for number, parcel in parcels.items()
        }
        for future in futures:
            future.add_done_callback(finished.put)
        for _ in futures:
            future = _next(finished, client, address)
            yield futures[future], _outcome(future, address)
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=CONNECT)


def _lost(address: str) -> ClusterError:
    return ClusterError(f"lost the scheduler at {address}; start it again", "scheduler")


def _threads(client: Any, address: str) -> dict[str, int]:
    """Of each worker."""
    try:
        if client.status == "running":
            return client.sync(client.scheduler.ncores, callback_timeout=6 * CONNECT)
    except (OSError, AttributeError, RuntimeError):
        pass
    raise _lost(address)


def _slots(threads: Mapping[str, int]) -> dict[str, int]:
    """For each worker, the tasks that run on its host at a time, which share the cores."""
    hosts = {worker: worker.rpartition(":")[0] for worker in threads}
    on_host = Counter(hosts[worker] for worker, slots in threads.items() for _ in range(slots))
    return {worker: on_host[host] for worker, host in hosts.items()}


def _next(finished: "queue.SimpleQueue[Any]", client: Any, address: str) -> Any:
    """Workers may be in a batch system's queue, so the wait for them has no end; but it is not silent."""
    remind_at = 0.0
    while True:
        with contextlib.suppress(queue.Empty):
            return finished.get(timeout=LOOK)
        if not _threads(client, address) and time.monotonic() > remind_at:
            remind_at = time.monotonic() + REMIND
            note = f"{address} has no workers; waiting for `dask worker {address}`, or for Ctrl-C"
            print(f"fem-epi: {note}", file=sys.stderr, flush=True)


def _outcome(future: Any, address: str) -> dict[str, Any]:
    if future.status == "error":  # Its workers died again and again.
        error = future.exception()
        return failure(f"{type(error).__name__}: {error}")
    try:
        outcome = future.result()
    except Exception:  # Dask reports a lost scheduler by many classes.
        raise _lost(address) from None
    if "worker" in outcome:
        found = f"the worker {outcome['worker']} has {outcome['has']}, and this is fem-epi {__version__}"
        raise ClusterError(f"{found}; install the same on every worker", "scheduler")
    return outcome


def _task() -> Callable[..., dict[str, Any]]:
    """A local function travels whole, so it can look at a worker's version before it uses any of that worker's code."""

    def solve(sealed: bytes, slots: Mapping[str, int], version: str) -> dict[str, Any]:
        import os
        import pickle
        from importlib import import_module

        from distributed import get_worker

        worker = get_worker().address
        try:
            # The worker's own installation, which may be any release.
            if (installed := import_module("fem_epi").__version__) != version:
                return {"worker": worker, "has": f"fem-epi {installed}"}
            from fem_epi.core.threads import VARIABLE, core_count
        except ImportError as error:
            return {"worker": worker, "has": f"no such fem-epi ({error})"}
        os.environ[VARIABLE] = str(max(1, core_count() // slots.get(worker, core_count())))
        solver, parcel = pickle.loads(sealed)
        return solver(parcel)

    return solve
