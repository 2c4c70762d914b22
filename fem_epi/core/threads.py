"""Spreads compiled work over threads."""

import contextlib
import math
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import TypeVar

from fem_epi.core.errors import InputError

VARIABLE = "FEM_EPI_THREADS"
CONTROL_GROUPS = Path("/sys/fs/cgroup")
# With fewer array entries than this, waking a thread takes longer than the work.
WORTHWHILE = 20_000

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def core_count() -> int:
    """Those that this process may run on, or as many as its container's quota of CPU time comes to."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(cores, _quota(CONTROL_GROUPS))))


@cache
def _quota(root: Path) -> float:
    """In cores, by version 2 or version 1 of Linux's control groups."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            allowed, period = map(float, " ".join((root / name).read_text() for name in files).split())
            if allowed > 0:
                return allowed / period
    return math.inf


def thread_count() -> int:
    """The cores that this process may use, unless `FEM_EPI_THREADS` says otherwise."""
    stated = os.environ.get(VARIABLE, "").strip()
    if not stated:
        return core_count()
    if not stated.isdecimal() or int(stated) < 1:
        raise InputError(f"must be a whole number from 1, not {stated!r}", VARIABLE)
    return int(stated)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # A forked process inherits a pool whose threads are gone, so each process has its own.
    return ThreadPoolExecutor(threads, "fem_epi")


def in_parallel(function: Callable[[Item], Outcome], items: Sequence[Item], entries: int) -> list[Outcome]:
    """`function` of each item. `entries` is the size of the whole job.

    The calling thread takes items too, so no time is lost while the others wake.
    """
    if len(items) < 2 or entries < WORTHWHILE or (threads := thread_count()) < 2:
        return [function(item) for item in items]
    waiting, outcomes = deque(enumerate(items)), dict[int, Outcome]()

    def work() -> None:
        while True:
            try:
                number, item = waiting.popleft()
            except IndexError:
                return
            outcomes[number] = function(item)

    others = [_pool(threads - 1, os.getpid()).submit(work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
    finally:
        waiting.clear()
        failures = [each.exception() for each in others if not each.cancel()]
    for failure in filter(None, failures):
        raise failure
    return [outcomes[number] for number in range(len(items))]


def over_rows(function: Callable[[int, int], Outcome], rows: int, lanes: int) -> list[Outcome]:
    """`function(first, last)` on a share of the rows for each thread, where so light a job is worth it."""
    if rows * lanes <= 10 * WORTHWHILE:
        return [function(0, rows)]
    # No share is empty, since a loop may do the work of a single row whatever rows it is given.
    shares = min(thread_count(), rows)
    return in_parallel(lambda k: function(rows * k // shares, rows * (k + 1) // shares), range(shares), rows * lanes)
