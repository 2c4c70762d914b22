"""The periodic state to 1e-8, against our own stepper marched to the same error."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

import fem_epi as fe
from benchmarks.cases import coast, foxes, people, stepper
from benchmarks.measure import best, require_same, timed
from fem_epi.analysis.tasks.catalogue import TASKS
from fem_epi.core.observer import Observer
from fem_epi.engines.age_sis.scheme import AgeSISScheme
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.options import Job, Numerics

DT, PHASES, ERROR = 1 / 12, 12, 1e-8


def state_alone(model, space, tolerance):
    """The infected at phase 0 and the sweeps; with the hosts, but without `r0`, the bounds and the multiplier."""
    numerics = Numerics(dt=DT, tolerance=tolerance)
    cycle = AgeSISScheme(model, space, Job(TASKS["periodic"].needs, numerics), Observer()).discretised()
    states = [part.accelerated(tolerance, Iterates(Observer()), 500, enclose=False) for part in cycle.parts]
    return cycle.gathered((state.state for state in states), len(cycle.grid.ages))[0], states[0].steps


def marched(model, space, exact):
    """Seconds and periods, from a prevalence of a half. It is told when to stop, and that costs it nothing."""
    started = time.perf_counter()
    # Steps are solved to 1e-4 of the tolerance, and their errors add up over a life. This is only just enough.
    epidemic = stepper(model, space, DT, prevalence=0.5, tolerance=1e5 * ERROR / len(exact))
    seconds = time.perf_counter() - started
    for period in range(2000):
        started = time.perf_counter()
        for step in range(period * PHASES + 1, (period + 1) * PHASES + 1):
            epidemic.advance(step)
        seconds += time.perf_counter() - started
        if np.abs(epidemic.on_mesh(step)[1] - exact).max() <= ERROR * exact.max():
            return seconds, period + 1
    raise AssertionError("marching did not reach the periodic state")


def compare(title, model, space):
    with threadpool_limits(1, "blas"):
        exact, _ = state_alone(model, space, 1e-11)
        seconds, (found, sweeps) = best(state_alone, model, space, ERROR, repeats=2)
        require_same(exact, found, ERROR, "the accelerated state")
        marching, periods = marched(model, space, exact)
    whole, result = timed(fe.periodic, model, space, dt=DT, estimate_error=False, progress=False)
    title = f"{title}, {space.nodes:,} nodes × {len(exact)} ages"
    return [
        (
            f"{title}: the state against marching",
            f"{marching / seconds:.1f} times",
            f"{seconds:.1f} s for {sweeps} passes; {marching:.1f} s for {periods} periods",
        ),
        (
            "the same with `r0`, bounds and multiplier, which marching does not give",
            f"{marching / whole:.1f} times",
            f"{whole:.1f} s; r0 = {result.r0:.4f}, prevalence {result.prevalence:.4f}",
        ),
    ]


def rows(outline):
    (fine, latitude), (coarse, _) = coast(outline, 8), coast(outline, 20)
    return compare("foxes", foxes(latitude), fine) + compare("people", people(latitude), coarse)
