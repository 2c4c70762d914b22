"""Clocks and memory."""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from fem_epi import ResultWarning


def timed(function, *arguments, **keywords):
    """The seconds taken, and the value."""
    started = time.perf_counter()
    value = function(*arguments, **keywords)
    return time.perf_counter() - started, value


def best(function, *arguments, repeats=3, **keywords):
    """The least time of a few, which leaves out compilation and most of the noise, and the last value."""
    runs = [timed(function, *arguments, **keywords) for _ in range(repeats)]
    return min(seconds for seconds, _ in runs), runs[-1][1]


def apart(function, *arguments):
    """The value, and the peak memory in GB, from a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    warnings.simplefilter("ignore", ResultWarning)
    value = function(*arguments)
    return value, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def require_same(ours, theirs, tolerance, who):
    gap = np.abs(np.subtract(ours, theirs)).max() / np.abs(ours).max()
    if not gap <= tolerance:
        raise AssertionError(f"{who} differs by {gap:.2g}, so the times cannot be compared")
    return gap
