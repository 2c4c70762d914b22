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

ERRORS = (1e-2, 1e-3)
FIRST_SIZE, RUNG, PATIENCE = 0.5, 0.5, 15


def ours(dimension, size, dt):
    """The time is that of the whole call, with assembly, theory, tracking and saved fields."""
    length, end = EXTENT[dimension]
    mesh = fe.mesh.interval(length, size) if dimension == 1 else fe.mesh.rectangle(length, length, size)
    start = (lambda x: seed(x)) if dimension == 1 else lambda x, y: seed(np.hypot(x, y))
    options = {"dt": end / round(end / dt), "end_time": end, "every": end, "progress": False}
    seconds, run = best(fe.evolve, fe.VerticalSI(**RATES), fe.Space(mesh), start, **options)
    return seconds, 0.0, mesh.points, run.fields["infected"]


def ladder(solve, answer):
    """Seconds at each of `ERRORS`, infinite if it is out of reach, and the longest setting up."""
    size, runs = FIRST_SIZE, []
    while not runs or (runs[-1][0] > min(ERRORS) and runs[-1][1] < PATIENCE):
        seconds, setup, points, infected = solve(size)
        true = answer(np.linalg.norm(points, axis=1))
        runs.append((np.abs(infected - true).max() / true.max(), seconds, setup))
        size *= RUNG
    errors, seconds, setups = np.array(runs[::-1]).T
    return np.exp(np.interp(np.log(ERRORS), np.log(errors), np.log(seconds), left=np.inf)), setups.max()


def fastest(settings, answer):
    """For each error: the seconds, the setting and its setting up."""
    ladders = {name: ladder(solve, answer) for name, solve in settings.items()}
    return [min((times[k], name, setup) for name, (times, setup) in ladders.items()) for k in range(len(ERRORS))]


def by_step(solve):
    return {f"dt = {share} h": partial(lambda share, size: solve(size, share * size), share) for share in (1, 2)}


def rows(outline):
    table = []
    for dimension in (1, 2):
        answer, solvers = exact(dimension), ("euler", "adams-bashforth", "runge-kutta")
        peers = {"py-pde": {name: partial(front_peers.py_pde, dimension, solver=name) for name in solvers}}
        peers |= {"FiPy": by_step(front_peers.fipy)} if dimension == 2 else {}
        own = fastest(by_step(partial(ours, dimension)), answer)
        for peer, settings in peers.items():
            for error, (seconds, how, _), theirs in zip(ERRORS, own, fastest(settings, answer), strict=True):
                table.append(
                    (
                        f"a {dimension}D front to an error of {error:g}, against {peer}",
                        f"{theirs[0] / seconds:.1f} times",
                        f"{seconds:.3g} s ({how}); {theirs[0]:.3g} s ({theirs[1]}), after {theirs[2]:.1f} s to set up",
                    )
                )
    return table
