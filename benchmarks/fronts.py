"""A `vertical-si` front against py-pde and FiPy, at equal error.

The error is the largest in the infected at the end, against the largest value, and both sides are held to one reference
solution. Each solver is run over a ladder of sizes with each of its settings, and its time at an error is the least
that any setting interpolates to. Times are CPU times on one core, with compilation apart.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

import fem_epi as fe
from benchmarks import front_peers
from benchmarks.command import keep_to_one_core
from benchmarks.front_peers import EXTENT, RATES, clocked, exact, seed

ERRORS = (1e-2, 1e-3)
COARSEST_SIZE = 0.32
# A time is interpolated between sizes within this ratio.
NEAR = 1.45
# Our step over the size. Near 6 the errors of step and mesh happen to cancel, which no user could count on.
SHARES = (4, 3, 2)
# A setting that is this many times slower than the best at one error will not win at a smaller one.
HOPELESS = 2.5


def ours(dimension, size, dt):
    """The whole call is timed, with theory, tracking and saved fields. As for the peers, the grid is given."""
    length, end = EXTENT[dimension]
    mesh = fe.mesh.interval(length, size) if dimension == 1 else fe.mesh.rectangle(length, length, size)
    start = (lambda x: seed(x)) if dimension == 1 else lambda x, y: seed(np.hypot(x, y))
    options = {"dt": end / round(end / dt), "end_time": end, "every": end, "progress": False}
    seconds, setup, run = clocked(
        partial(fe.evolve, fe.VerticalSI(**RATES), fe.Space(mesh), start, estimate_error=False, **options)
    )
    return seconds, setup, mesh.points, run.fields["infected"]


class Run(NamedTuple):
    size: float
    error: float
    seconds: float
    setup: float


def time_at(wanted, runs):
    """By a power law through the nearest runs on both sides of that error, or None if they are far apart."""
    rough = min((each for each in runs if each.error > wanted), default=None)
    fine = max((each for each in runs if each.error <= wanted and (not rough or each.size < rough.size)), default=None)
    if not (rough and fine) or rough.size > NEAR * fine.size:
        return None
    share = np.log(rough.error / wanted) / np.log(rough.error / fine.error)
    return rough.seconds * (fine.seconds / rough.seconds) ** share


def next_size(wanted, runs):
    """Just past that error by the order 2, or halfway between runs that lie on both sides of it."""
    rough = min((each for each in runs if each.error > wanted), default=None)
    if rough is None:
        return 1.3 * max(runs).size
    if finer := [each.size for each in runs if each.size < rough.size]:
        return np.sqrt(rough.size * max(finer))
    aim = np.sqrt(wanted / rough.error)
    return rough.size * (0.95 * aim if aim > 1 / 1.25 else max(1.15 * aim, 0.3))


def ladder(solve, answer, rivals):
    """Seconds at each error, and the longest setting up."""
    runs, times = [], []

    def run(size):
        seconds, setup, points, infected = solve(size)
        true = answer(np.linalg.norm(points, axis=1))
        runs.append(Run(size, np.abs(infected - true).max() / true.max(), seconds, setup))

    run(COARSEST_SIZE)
    for wanted, rival in zip(ERRORS, rivals, strict=False):
        while (seconds := time_at(wanted, runs)) is None:
            if len(runs) > 20:
                raise AssertionError("the error does not fall with the size")
            if any(each.error > wanted and each.seconds > rival for each in runs):
                seconds = np.inf
                break
            run(next_size(wanted, runs))
        times.append(seconds)
        if seconds > HOPELESS * rival:
            break
    return [*times, np.inf][: len(rivals)], max(each.setup for each in runs)


def fastest(settings, answer, count):
    """For so many of the errors: the seconds, the setting and its setting up."""
    found = [(np.inf, "", 0.0)] * count
    for name, solve in settings.items():
        times, setup = ladder(solve, answer, [seconds for seconds, *_ in found])
        found = [min(earlier, (seconds, name, setup)) for earlier, seconds in zip(found, times, strict=True)]
    return found


def by_step(solve, shares):
    return {f"dt = {share} h": partial(lambda share, size: solve(size, share * size), share) for share in shares}


def compared(dimension, peer, settings, own, answer):
    return [
        (
            f"a {dimension}D front to an error of {error:g}, against {peer}",
            f"{theirs[0] / seconds:.1f} times",
            f"{seconds:.3g} s ({how}), after {setup:.1f} s to compile or load; "
            f"{theirs[0]:.3g} s ({theirs[1]}), after {theirs[2]:.1f} s",
        )
        for error, (seconds, how, setup), theirs in zip(ERRORS, own, fastest(settings, answer, len(own)), strict=False)
    ]


def rows(outline):
    keep_to_one_core()
    table = []
    for dimension in (1, 2):
        answer, solvers = exact(dimension), ("adams-bashforth", "runge-kutta", "euler")
        own = fastest(by_step(partial(ours, dimension), SHARES), answer, len(ERRORS))
        settings = {name: partial(front_peers.py_pde, dimension, solver=name) for name in solvers}
        table += compared(dimension, "py-pde", settings, own, answer)
    return table + compared(2, "FiPy", by_step(front_peers.fipy, (2, 1)), own[:1], answer)
