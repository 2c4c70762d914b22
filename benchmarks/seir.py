"""A seasonal SEIR with age and space by `compartments`, against the method of lines in JAX with diffrax.

Both sides have the same mesh and matrix, so only the errors of age and time count. They are held to one reference, a
fine run of the peer, and each setting's time is interpolated to the error from two runs. Times are CPU times on one
core, with compilation apart.
"""

import time
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

import fem_epi as fe
from benchmarks import seir_peer
from benchmarks.command import keep_to_one_core
from benchmarks.measure import require_same

SIDE, SIZE, END, ERROR = 40, 1.25, 3, 1e-3
FOXES = {
    "compartments": ["S", "E", "I", "R"],
    "infected": ["E", "I"],
    "max_age": 6,
    "period": 1,
    "diffusion": "5 + 15*exp(-a)",
    "mortality": "0.4 + 0.8*exp(-a)",
    "births": "(1 + cos(2*pi*(t - 0.25)))**2",
    "sums": {"sick": {"of": "I"}},
}
INFECTION = "30*(1 + 0.3*cos(x/6)*cos(y/8)) * (1 + 0.3*cos(2*pi*t)) * (1 - 0.8*exp(-2*a)) * sick"
COURSE = {"E -> I": 12, "I -> R": 6, "I -> death": 18}
# By whether they have jumps.
MODELS = {
    False: fe.Compartments(**FOXES, flows={"S -> E": INFECTION, **COURSE}),
    True: fe.Compartments(
        **FOXES,
        flows={"S -> E": f"{INFECTION} * (1 - 0.4*(6/12 <= t % 1 < 8/12))", **COURSE},
        pulses=[{"flow": "S -> R", "share": 0.3, "age": 1}],
    ),
}
START = {"E": "0.05*(1 - exp(-a**2))*exp(-(x**2 + y**2)/100)"}
# Cohorts in a year. With this many steps in an `age_step`, the errors of age and of time are about equal.
COHORTS, STRIDE = (21, 42), 8
# The peer's points in age, and its settings: the solver, whether it adapts, and the tolerance or the step. Stability
# limits the step, so Tsit5 is slower, and steps of 1/60 blow up.
POINTS = {False: (40, 44), True: (44, 48)}
SETTINGS = {"Bosh3, adaptive": ("Bosh3", True, 1e-3), "Bosh3, fixed steps": ("Bosh3", False, 1 / 72)}
# Its error is about 1e-5, by a run with 96 points.
REFERENCE, REFERENCE_TOLERANCE = (64, "Tsit5"), 1e-6


def ours(space, end, has_jumps, cohorts, stride):
    """(compartments, bands, nodes) at the end. The whole call counts, with the disease-free state and the series."""
    bands = list(seir_peer.AGE_BANDS)
    steps = {"age_step": 1 / cohorts, "dt": 1 / (cohorts * stride), "end_time": end, "every": end}
    fields = fe.evolve(
        MODELS[has_jumps], space, START, **steps, age_bands=bands, estimate_error=False, progress=False
    ).fields
    return np.array([[fields[f"{name}_age_{low}_to_{high}"] for low, high in pairwise(bands)] for name in "SEIR"])


def peer(space, end, *setting):
    laplacian = sparse.diags_array(-1 / space.mass) @ space.stiffness()
    return seir_peer.compiled(space.mesh.points, laplacian, end, *setting)


def error(found, true):
    """The largest in any band and at any node, against the largest value of that compartment."""
    return (np.abs(found - true).max(axis=(1, 2)) / true.max(axis=(1, 2))).max()


def clocked(function, *arguments):
    started = time.process_time()
    value = function(*arguments)
    return time.process_time() - started, value


def time_at_error(runs, true):
    """By a power law through two runs, each its seconds and its answer. The second must be near the error."""
    (earlier, before), (seconds, reached) = ((seconds, error(found, true)) for seconds, found in runs)
    if not (reached < before and ERROR / 4 < reached < 2 * ERROR):
        raise AssertionError(f"errors of {before:.2g} and {reached:.2g} do not give the time at {ERROR:g}")
    return seconds * (reached / ERROR) ** max(np.log(seconds / earlier) / np.log(before / reached), 0)


def peer_settings(space, has_jumps, true):
    """For each: the seconds at the error, its name, the seconds to compile, and its finer answer."""
    for name, (solver, adaptive, control) in SETTINGS.items():
        made = [clocked(peer, space, END, has_jumps, points, solver, adaptive) for points in POINTS[has_jumps]]
        runs = [clocked(solve, control) for _, solve in made]
        yield time_at_error(runs, true), name, made[-1][0], runs[-1][1]


def row(space, has_jumps):
    true = peer(space, END, has_jumps, *REFERENCE)(REFERENCE_TOLERANCE)
    theirs, how, compiling, answer = min(peer_settings(space, has_jumps, true), key=lambda each: each[0])
    solve = partial(ours, space)
    first, again = (clocked(solve, 1 / 4, has_jumps, 4, STRIDE)[0] for _ in range(2))
    runs = [clocked(solve, END, has_jumps, cohorts, STRIDE) for cohorts in COHORTS]
    seconds = time_at_error(runs, true)
    gap = max(require_same(*both, 4 * ERROR, "the peer") for both in zip(runs[-1][1], answer, strict=True))
    kind = "with a vaccination age and school terms" if has_jumps else "with smooth rates"
    return (
        f"a seasonal SEIR {kind} on {space.nodes:,} nodes, to an error of {ERROR:g}, against JAX with diffrax",
        f"{theirs / seconds:.2g} times",
        f"{seconds:.3g} s, after {max(first - again, 0):.1f} s to compile or load; "
        f"{theirs:.3g} s ({how}), after {compiling:.1f} s; they differ by {gap:.1g}",
    )


def rows(outline):
    # Idle threads that spin would count as CPU time. Each benchmark has a process of its own.
    keep_to_one_core()
    space = fe.Space(fe.mesh.rectangle(SIDE, SIDE, SIZE))
    return [row(space, has_jumps) for has_jumps in MODELS]
