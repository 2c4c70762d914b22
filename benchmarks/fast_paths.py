"""What each special path gains: a problem that takes it, timed with the path and with the path switched off.

A path that gains little here should go. Times are of the processor.
"""

import time
from pathlib import Path
from unittest.mock import patch

import fem_epi as fe
from benchmarks.many_compartments import chain
from benchmarks.measure import require_same

QUIET = {"estimate_error": False, "progress": False}
COHORT, AGELESS = "fem_epi.engines.cohort", "fem_epi.engines.ageless.discretisation"
MEASLES = Path(__file__).with_name("speed") / "measles.toml"


def square(side):
    return fe.Space(fe.mesh.rectangle(side, side, 1))


def seasonal(transmission="(3 + x/20)", **keys):
    flows = {"S -> I": f"{transmission}*(1 + 0.3*cos(2*pi*t))*sick", "I -> R": 2, "R -> S": 0.5}
    keys = {"diffusion": 2, "mortality": 0.1, "sums": {"sick": {"of": "I"}}} | keys
    return fe.Compartments(compartments=["S", "I", "R"], infected=["I"], period=1, flows=flows, **keys)


def cycle(model, space):
    return fe.periodic(model, space, dt=1 / 12, **QUIET).prevalence


def run(model, space, end_time, **steps):
    return fe.evolve(model, space, initial={"I": "0.01*(x < 3)"}, end_time=end_time, **steps, **QUIET).cases


# The path, what switches it off, and the problem.
PATHS = [
    (
        "one place stands for a mesh with even shares",
        (f"{COHORT}.planning.CohortPlan.is_even", False),
        lambda: cycle(seasonal("3", max_age=8), square(20)),
    ),
    (
        "a step of movement as stencils",
        (f"{COHORT}.discretisation.movement.MOST_STENCIL_NODES", 0),
        lambda: fe.run(MEASLES, progress=False).prevalence,
    ),
    (
        "one series for all rates of diffusion",
        (f"{COHORT}.discretisation.movement.CohortMovement._make_shared", lambda *_: None),
        lambda: run(seasonal(max_age=8, diffusion="1 + a/4"), square(40), 4, dt=1 / 24, age_step=1 / 6),
    ),
    (
        "a series of movement that is cut short",
        ("fem_epi.operators.transport.rows.shortest_series", lambda *_: None),
        lambda: run(seasonal(max_age=8), square(60), 2, dt=1 / 24, age_step=1 / 6),
    ),
    (
        "sums that are gathered within the sweep",
        (f"{COHORT}.discretisation.gathering.MOST_BANDS", 0),
        lambda: fe.run(MEASLES, progress=False).prevalence,
    ),
    (
        "small inputs that are copied and not bound anew",
        ("fem_epi.engines.program.COPIED", 0),
        lambda: run(seasonal(max_age=8), fe.Space(fe.mesh.interval(20, 1)), 20, dt=1 / 96, age_step=1 / 6),
    ),
    (
        "movement as a full matrix on a small mesh",
        (f"{AGELESS}.splitting.SMALL_MESH", 0),
        lambda: fe.periodic(seasonal(), fe.Space(fe.mesh.interval(40, 1)), dt=1 / 365, **QUIET).prevalence,
    ),
    (
        "many compartments solved through a few hubs",
        (f"{AGELESS}.jacobian.MANY_SPECIES", 10**6),
        lambda: fe.steady(chain(20), fe.Space(fe.mesh.rectangle(10, 10, 0.4)), **QUIET).prevalence,
    ),
]


def seconds(problem):
    """The least of two runs, which leaves out compilation, and the figure."""
    found = []
    for _ in range(2):
        started = time.process_time()
        figure = problem()
        found.append(time.process_time() - started)
    return min(found), figure


def rows(outline):
    table = []
    for name, switch, problem in PATHS:
        fast, figure = seconds(problem)
        with patch(*switch):
            plain, same = seconds(problem)
        require_same(figure, same, 1e-3, "the plain path")
        table.append((name, f"{plain / fast:.1f} times", f"{fast:.2g} s against {plain:.2g} s"))
    return table
