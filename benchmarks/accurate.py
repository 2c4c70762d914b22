"""The whole seasonal command by the second-order scheme: against the first release, on one core, on a finer mesh."""

import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import command
from benchmarks.cases import coast, foxes
from benchmarks.command import fastest
from benchmarks.measure import best, require_same
from benchmarks.step import bandwidth
from fem_epi.analysis.tasks.catalogue import TASKS
from fem_epi.core.observer import Observer
from fem_epi.core.threads import core_count
from fem_epi.engines.age_sis.scheme import AgeSISScheme
from fem_epi.kernels.age_sis.cohorts import COHORTS
from fem_epi.solvers.options import Job, Numerics

NUMERICS = {"dt": "1/12", "scheme": "second-order"}
# The tolerance of each figure's iteration, with room for both sides' errors.
FIGURES = {"r0": 1e-7, "prevalence": 1e-7, "floquet_multiplier": 1e-5}
# Counted in `kernels/age_sis/sis_reaction.logistic`, with its exponential.
REACTION_OPERATIONS = 52


def require_same_figures(ours, theirs, who):
    for key, tolerance in FIGURES.items():
        require_same(ours.summary[key], theirs.summary[key], tolerance, f"{key} of {who}")


def times(slow, quick):
    whole, solving = slow.seconds / quick.seconds, slow.summary["seconds"] / quick.summary["seconds"]
    detail = f"{slow.seconds:.1f} s against {quick.seconds:.1f} s; {solving:.1f} times without start-up and pictures"
    return f"{whole:.1f} times", detail


def pass_rates(space, model):
    """The seconds of a nonlinear pass, and its useful operations, and its bytes if each use touches an array once."""
    job = Job(TASKS["periodic"].needs, Numerics(**NUMERICS))
    generation = AgeSISScheme(model, space, job, Observer()).discretised().parts[0].generation
    infected, heat = generation.hosts(), generation.component.steps.heat.step
    seconds, _ = best(generation.sweep_ages, generation.everyone, infected, 0.0, 1.0, repeats=5)
    ages, nodes, phases = infected.shape
    repeats = heat.substeps or len(heat.weights) - 1
    entries = repeats * (len(heat.entries) + 2 * len(heat.factor.entries) + nodes)
    operations = (ages - 1) * phases * (2 * entries + 2 * REACTION_OPERATIONS * nodes)
    # Each group of cohorts reads the matrices, goes over its vector twice in each of five loops, and reads γ twice.
    moved = (ages - 1) * -(-phases // COHORTS) * (12 * entries + nodes * 8 * (COHORTS * (4 + 6 * repeats) + 3 * phases))
    return seconds, operations, moved


def limit_row(outline):
    space, latitude = coast(outline, 8)
    seconds, operations, moved = pass_rates(space, foxes(latitude))
    square = np.ones((1500, 1500))
    peak = 2 * len(square) ** 3 / best(np.matmul, square, square)[0]
    return (
        "a second-order pass against the machine's limit",
        f"{operations / seconds / peak:.0%} of the arithmetic, {moved / seconds / bandwidth(300_000):.0%} of the cache",
        f"{1e3 * seconds:.0f} ms at {operations / seconds / 1e9:.1f} GFLOP/s and {moved / seconds / 1e9:.0f} GB/s; "
        f"a matrix product reaches {peak / 1e9:.0f} GFLOP/s",
    )


def rows(outline):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        case, small, large = (
            command.write_case(folder, outline, size, foxes("lat"), "periodic", numerics=NUMERICS)
            for size in (8, 8.4, 2.525)
        )
        os.environ["NUMBA_CACHE_DIR"] = str(folder / "compiled")
        release, cold = command.release(folder, command.FIRST_RELEASE), command.run(case)
        ours, alone, theirs = fastest(case), fastest(case, one_core=True), fastest(case, package=release)
        require_same_figures(ours, theirs, "the release")
        require_same_figures(ours, alone, "one core")
        if ours.summary["step_error"] is None or ours.summary["mesh_error"] is None:
            raise AssertionError("an error estimate is missing")
        few, many = fastest(small), command.run(large)
        del os.environ["NUMBA_CACHE_DIR"]
    ratio, detail = times(many, few)
    return [
        (f"the seasonal command on {ours.summary['nodes']:,} nodes, against the release", *times(theirs, ours)),
        (f"the same on {core_count()} cores against one", *times(alone, ours)),
        (
            f"the same at {many.summary['nodes']:,} nodes against {few.summary['nodes']:,}",
            ratio,
            f"{detail}; {many.gigabytes:.2f} GB",
        ),
        ("compiling its loops, once for each install", f"{cold.seconds - ours.seconds:.0f} s", ""),
        limit_row(outline),
    ]
