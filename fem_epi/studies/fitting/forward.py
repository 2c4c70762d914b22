"""Runs the model at a trial point, and predicts the observations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_epi.analysis.figures import THRESHOLDS
from fem_epi.analysis.step_sizes import neighbour, rules_for
from fem_epi.analysis.tasks import solve
from fem_epi.cases.case import Case
from fem_epi.cases.problem import Problem
from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.observer import Observer
from fem_epi.core.solution import DONE
from fem_epi.mesh.refinement import coarsen
from fem_epi.studies.fitting.observations import Observation
from fem_epi.studies.fitting.predictions import Predictor, age_edges, place_weights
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
        if problem.task not in TASKS or problem.space is None:
            raise InputError(
                f"{problem.task} has no state to compare with observations; use {', '.join(TASKS)}", "task"
            )
        end = problem.numerics.required("end_time", "say how long to run") if problem.task == "evolve" else 0.0
        for each in observations if end else ():
            when = each.value if each.is_arrival else each.time
            if when is not None and not 0 <= when <= end:
                raise each.refusal(f"the time {when:g} is outside the run, from 0 to {end:g}; change it, or end_time")
        self._observations = observations
        self._guess: Mapping[str, Any] | None = None
        self._space, self._weights = problem.space, place_weights(observations, problem.space, problem.model)
        changes: dict[str, Any] = {"numerics.estimate_error": False, "output.age_bands": age_edges(observations)}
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
        """Of each prediction, from one run with other steps and one on a coarser mesh. None if those fail."""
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
            assert problem.space is not None
            if problem.carried is None and (mesh := coarsen(problem.space.mesh)):
                change = self._run(replace(problem, space=problem.space.on(mesh))).predicted - predicted
                errors += np.abs(change) / ((mesh.size / problem.space.mesh.size) ** 2 - 1)
        except (ArithmeticError, InputError):
            return errors if errors.any() else None
        return errors

    def _run(self, problem: Problem, keep: bool = False) -> Trial:
        from threadpoolctl import threadpool_limits

        space, numerics = problem.space, problem.numerics
        assert space is not None
        weights = self._weights if space is self._space else place_weights(self._observations, space, problem.model)
        in_time = problem.task == "evolve"
        period = None if in_time else (getattr(problem.model, "period", None) or 1.0) * numerics.cycles
        if in_time:
            problem = replace(problem, output=problem.output.replace(every=numerics.dt))
        scheme = problem.scheme(predictor := Predictor(self._observations, weights, period))
        scheme = type(scheme)(scheme.model, space, replace(scheme.job, guess=self._guess if keep else None), predictor)
        self.solves += 1
        with threadpool_limits(1, "blas"):
            solution = solve(scheme)
        if solution.status != DONE:
            raise ArithmeticError(solution.warnings[-1])
        figures = solution.figures
        if keep and figures.get("endemic"):
            self._guess = solution.state
        thresholds = [figures[key] for key in THRESHOLDS if figures.get(key) is not None]
        extinct_at = thresholds[-1] if thresholds and figures.get("endemic") is False else None
        return Trial(predictor.predictions(figures.get("tracked", "infected")), extinct_at, solution.warnings)
