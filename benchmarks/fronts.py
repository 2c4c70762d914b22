"""A `vertical-si` front against py-pde and FiPy, at equal error.

The error is the largest in the infected at the end, against the largest value. Each solver is run over a ladder of
sizes with each of its settings, and its time at an error is the least that any setting interpolates to.
"""

from functools import partial

import numpy as np

import fem_epi as fe
from benchmarks import front_peers
from benchmarks.front_peers import EXTENT, RATES, exact, seed
from benchmarks.measure import best

# By dimension.
ERRORS = {1: (1e-2, 1e-3), 2: (1e-2,)}


def ours(dimension, size, dt):
    """The whole call is timed, with theory, tracking and saved fields. As for the peers, the grid is given."""
    length, end = EXTENT[dimension]
    mesh = fe.mesh.interval(length, size) if dimension == 1 else fe.mesh.rectangle(length, length, size)
    start = (lambda x: seed(x)) if dimension == 1 else lambda x, y: seed(np.hypot(x, y))
    options = {"dt": end / round(end / dt), "end_time": end, "every": end, "progress": False}
    seconds, run = best(fe.evolve, fe.VerticalSI(**RATES), fe.Space(mesh), start, **options)
    return seconds, 0.0, mesh.points, run.fields["infected"]


def ladder(solve, answer, wanted, patience):
    """Seconds at each wanted error, and the longest setting up. A setting that has lost already goes no further."""
    size, runs = 0.25, []
    while not runs or (runs[-1][0] > min(wanted) and runs[-1][1] < patience):
        seconds, setup, points, infected = solve(size)
        true = answer(np.linalg.norm(points, axis=1))
        runs.append((np.abs(infected - true).max() / true.max(), seconds, setup))
        size /= 2
    errors, seconds, setups = np.array(runs[::-1]).T
    if errors[-1] < max(wanted):
        raise AssertionError("the coarsest size is too fine to interpolate from")
    return np.exp(np.interp(np.log(wanted), np.log(errors), np.log(seconds), left=np.inf)), setups.max()


def fastest(settings, answer, wanted):
    """For each error: the seconds, the setting and its setting up."""
    found = [(np.inf, "", 0.0)] * len(wanted)
    for name, solve in settings.items():
        times, setup = ladder(solve, answer, wanted, max(found)[0] / 2)
        found = [min(earlier, (seconds, name, setup)) for earlier, seconds in zip(found, times, strict=True)]
    return found


def by_step(solve):
    return {f"dt = {share} h": partial(lambda share, size: solve(size, share * size), share) for share in (2, 1)}


def rows(outline):
    table = []
    for dimension in (1, 2):
        answer, wanted, solvers = exact(dimension), ERRORS[dimension], ("runge-kutta", "adams-bashforth", "euler")
        peers = {"py-pde": {name: partial(front_peers.py_pde, dimension, solver=name) for name in solvers}}
        peers |= {"FiPy": by_step(front_peers.fipy)} if dimension == 2 else {}
        own = fastest(by_step(partial(ours, dimension)), answer, wanted)
        for peer, settings in peers.items():
            for error, (seconds, how, _), theirs in zip(wanted, own, fastest(settings, answer, wanted), strict=True):
                table.append(
                    (
                        f"a {dimension}D front to an error of {error:g}, against {peer}",
                        f"{theirs[0] / seconds:.1f} times",
                        f"{seconds:.3g} s ({how}); {theirs[0]:.3g} s ({theirs[1]}), after {theirs[2]:.1f} s to set up",
                    )
                )
    return table
