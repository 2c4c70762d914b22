"""Runs the model at a trial point, and predicts the observations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_epi.analysis.errors.figures import THRESHOLDS
from fem_epi.analysis.errors.mesh_error import is_coarse_mesh
from fem_epi.analysis.errors.step_sizes import neighbour, rules_for
from fem_epi.analysis.tasks.catalogue import solve
from fem_epi.cases.case import Case
from fem_epi.cases.problem import Problem
from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.observer import Observer
from fem_epi.core.solution import DONE
from fem_epi.mesh.building.refinement import coarsen, finer_with_other_nodes
from fem_epi.studies.fitting import times
from fem_epi.studies.fitting.ages import AgeWindows
from fem_epi.studies.fitting.places import place_weights
from fem_epi.studies.fitting.predictions import Predictor
from fem_epi.studies.fitting.table import Observation
from fem_epi.studies.fixed_steps import with_steps_of

TASKS = ("steady", "periodic", "evolve")


@dataclass(frozen=True)
class Trial:
    """`extinct_at` is the reproduction number, if the disease dies out."""

    predicted: Array
    extinct_at: float | None
    warnings: list[str]


class Forward:
    """The steps are chosen once, the mesh is made once, and each solve starts from the state of the last."""

    def __init__(self, case: Case, problem: Problem, observations: Sequence[Observation], keys: Sequence[str]) -> None:
        if problem.task not in TASKS or problem.solved_on is None:
            raise InputError(
                f"{problem.task} has no state to compare with observations; use {', '.join(TASKS)}", "task"
            )
        _check_ages(observations, problem)
        self._observations, self.notes = observations, _check_times(observations, problem)
        self._guess: Mapping[str, Any] | None = None
        self._space, self._weights = problem.space, place_weights(observations, problem.solved_on, problem.model)
        changes: dict[str, Any] = {"numerics.estimate_error": False}
        if not any(key.startswith("mesh.") for key in keys):
            changes["space"] = problem.space
        self._case, self.solves = case.changed(changes), 0
        self.steps: dict[str, Any] = {}

    def fix_steps(self, values: Mapping[str, float], earlier: Mapping[str, Any] | None) -> None:
        self.steps = dict(with_steps_of(self._case.changed(values)) if earlier is None else earlier)
        self._case = self._case.changed(self.steps)

    def at(self, values: Mapping[str, float]) -> Trial:
        """Raises `ArithmeticError` if the solver fails there, and `InputError` if the model does not allow them."""
        return self._run(self._case.changed(values).problem(), keep=True)

    def numerical_errors(self, values: Mapping[str, float], predicted: Array) -> Array | None:
        """Of each prediction, from one run with other steps and one or two on other meshes. None if those fail."""
        problem, errors = self._case.changed(values).problem(), np.zeros(len(predicted))
        scheme = problem.scheme(Observer())
        try:
            if scheme.order < 2:
                problem = replace(problem, numerics=problem.numerics.replace(scheme="second-order", method=None))
                errors, predicted = np.abs(predicted - (better := self._run(problem).predicted)), better
            steps = {rule.key: getattr(problem.numerics, rule.key) for rule in rules_for(scheme)}
            if steps:
                rule = rules_for(scheme)[0]
                step = steps[rule.key]
                ratio = (len(steps) == 1 and neighbour(rule, step, 2) or step / 2) / step
                other = problem.numerics.replace(**{key: each * ratio for key, each in steps.items()})
                errors += np.abs((self._run(replace(problem, numerics=other)).predicted - predicted) / (ratio**2 - 1))
            if problem.space is None:
                return errors
            mesh, in_steps = problem.space.mesh, errors
            others = [] if problem.carried is not None else [finer_with_other_nodes] * is_coarse_mesh(mesh) + [coarsen]
            for other_mesh in filter(None, (make(mesh) for make in others)):
                change = self._run(replace(problem, space=problem.space.on(other_mesh))).predicted - predicted
                errors = np.maximum(errors, in_steps + np.abs(change / ((other_mesh.size / mesh.size) ** 2 - 1)))
        except (ArithmeticError, InputError):
            return errors if errors.any() else None
        return errors

    def _age_windows(self, problem: Problem) -> AgeWindows:
        model, numerics = problem.model, problem.numerics
        pulses = [each.at for each in getattr(model, "instants", ()) if each.moment == "age"]
        breaks = [0.0, *pulses, getattr(model, "max_age", None) or math.inf]
        spans = (each.ages for each in self._observations if each.ages)
        return AgeWindows(spans, numerics.age_step or numerics.dt or 1.0, breaks)

    def _run(self, problem: Problem, keep: bool = False) -> Trial:
        from threadpoolctl import threadpool_limits

        space, numerics = problem.solved_on, problem.numerics
        assert space is not None
        is_same = problem.space is self._space
        weights = self._weights if is_same else place_weights(self._observations, space, problem.model)
        in_time, ages = problem.task == "evolve", self._age_windows(problem)
        output = problem.output.replace(age_bands=ages.edges, **{"every": numerics.dt} if in_time else {})
        period = None if in_time else _period(problem)
        predictor = Predictor(self._observations, weights, ages, period, problem.model._own_fields)
        scheme = replace(problem, output=output).scheme(predictor)
        scheme = type(scheme)(scheme.model, space, replace(scheme.job, guess=self._guess if keep else None), predictor)
        self.solves += 1
        with threadpool_limits(1, "blas"):
            solution = solve(problem.task, scheme)
        if solution.status != DONE:
            raise ArithmeticError(solution.warnings[-1])
        figures = solution.figures
        if keep and figures.get("endemic"):
            self._guess = solution.state
        thresholds = [figures[key] for key in THRESHOLDS if figures.get(key) is not None]
        extinct_at = thresholds[-1] if thresholds and figures.get("endemic") is False else None
        return Trial(predictor.predictions(figures.get("tracked", "infected")), extinct_at, solution.warnings)


def _period(problem: Problem) -> float:
    return (getattr(problem.model, "period", None) or 1.0) * problem.numerics.cycles


def _check_ages(observations: Sequence[Observation], problem: Problem) -> None:
    oldest = getattr(problem.model, "max_age", None) or math.inf
    for each in observations:
        if each.ages and each.ages[0] >= oldest:
            ages = " to ".join(f"{age:g}" for age in dict.fromkeys(each.ages))
            raise each.refusal(f"no host is of age {ages}; check it against max_age, which is {oldest:g}")


def _check_times(observations: Sequence[Observation], problem: Problem) -> list[str]:
    """Refuses times that the task cannot have, and returns notes on those that it cannot tell apart."""
    timed = [each for each in observations if each.time is not None]
    given = [each.time for each in observations if each.time is not None]
    if problem.task == "steady":
        return ["a steady state is the same at all times, so the observations' times are not used"] * bool(given)
    end = problem.numerics.required("end_time", "say how long to run") if problem.task == "evolve" else None
    if (code := times.date_code(given)) and (end is None or max(given) > end):
        raise timed[0].refusal(
            f"times such as {given[0]:.12g} look like {code}, and a model has no calendar; {times.CURE}"
        )
    for each in observations:
        when = each.value if each.is_arrival else each.time
        if when is not None and end is not None and not 0 <= when <= end:
            raise each.refusal(f"the time {when:g} is outside the run, from 0 to {end:g}; change it, or end_time")
    if end is None and times.share_one_phase(given, period := _period(problem)):
        return [
            f"the observations' times, from {min(given):g} to {max(given):g}, all fall on one phase of the period of "
            f"{period:g}, so they say nothing of the season; check that they are in the model's unit of time"
        ]
    return []
