"""One run of a scenario at one draw, as a worker solves it."""

import pickle
import threading
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.analysis.regions import WHOLE, group_weights
from fem_epi.analysis.tasks.catalogue import solve
from fem_epi.cases.case import Case
from fem_epi.cases.identity import hashed
from fem_epi.cases.portable import with_paths
from fem_epi.cases.problem import Problem
from fem_epi.core.observer import Observer
from fem_epi.core.populations import HOSTS
from fem_epi.core.solution import DONE, AboutSpeeds, NoEvenHabitat
from fem_epi.results import store
from fem_epi.solvers.options import TallyPlan
from fem_epi.studies.fixed_steps import with_frames
from fem_epi.studies.points import Parcel, failure, solve_point
from fem_epi.studies.scenarios.changes import BASELINE
from fem_epi.studies.sweep_table import numbers_of

# In a run's case, what its forecast is to hold; and in its outcome, that forecast as (counts, intervals, places).
FORECAST = "forecast"
# These say how a run was solved, and nothing of the disease.
NO_FIGURES = (
    "dt",
    "age_step",
    "steps",
    "end_time",
    "sweeps",
    "iterations",
    "residual",
    "pieces",
    "extrapolation",
    "smallest_value",
)
KEPT_SPACES = 6

_worker = threading.local()


def solve_run(parcel: Parcel) -> dict[str, Any]:
    return solve_point(parcel, _outcome)


def places_of(problem: Problem, by: str | None, population: str = HOSTS) -> tuple[list[str], sparse.csr_array]:
    """The whole, and then each region."""
    assert problem.solved_on is not None
    names, weights = group_weights(problem.solved_on, problem.model, by, population)
    if names == [WHOLE]:
        return names, weights
    return [WHOLE, *names], sparse.csr_array(sparse.vstack([sparse.csr_array(problem.solved_on.mass[None]), weights]))


def _outcome(document: dict[str, Any]) -> dict[str, Any]:
    from threadpoolctl import threadpool_limits

    asked, baseline = document.pop(FORECAST, None), document.pop(BASELINE, None)
    problem = _problem(document)
    job = problem.job
    if job.is_run:
        job = replace(job, output=with_frames(job.output, every=job.end_time))
    if baseline:
        before = _problem(baseline)
        job = replace(job, settled=(before.model, before.solved_on))
    if asked:
        weights = {name: places_of(problem, asked["by"], name)[1] for name in (HOSTS, *problem.model._populations)}
        job = replace(job, tally=TallyPlan(np.array(asked["edges"]), weights.pop(HOSTS), None, weights))
    with threadpool_limits(1, "blas"):
        solution = solve(problem.task, problem.scheme(Observer(), job))
    if solution.status != DONE:
        return failure(solution.warnings[-1])
    figures = {name: value for name, value in store.plain(solution.figures).items() if name not in NO_FIGURES}
    # A forecast of counts does not rest on the speed of a front.
    idle = (AboutSpeeds, NoEvenHabitat) if asked else ()
    outcome: dict[str, Any] = {
        "status": DONE,
        "warnings": [str(each) for each in solution.warnings if not isinstance(each, idle)],
    }
    outcome["figures"] = dict(pair for name, value in figures.items() for pair in numbers_of(name, value))
    if asked:
        courses = {name: solution.tally[name].sum(axis=1) for name in asked["names"]}
        # Running totals may differ in their last digit, which must not show as a negative count.
        outcome[FORECAST] = np.array(
            [
                np.diff(np.maximum.accumulate(each), axis=0) if name in problem.model.count_names else each[1:]
                for name, each in courses.items()
            ]
        )
    return outcome


def _problem(document: Mapping[str, Any]) -> Problem:
    """Making the mesh may take longer than a run on it, so a worker keeps the last few."""
    if not (mesh := document.get("mesh")):
        return Case(document).problem()
    if isinstance(mesh, Mapping):
        name = hashed(pickle.dumps(with_paths(mesh, lambda key, path: hashed(Path(path).read_bytes()), "mesh")))
    else:
        name = repr(mesh.fingerprint())
    spaces = vars(_worker).setdefault("spaces", {})
    problem = Case({**document, "mesh": spaces.pop(name, mesh)}).problem()
    spaces[name] = problem.space
    for oldest in list(spaces)[:-KEPT_SPACES]:
        del spaces[oldest]
    return problem
