"""Runs any task with the steps that its accuracy needs, and says how far its figures can be trusted."""

from contextlib import suppress
from dataclasses import replace

from fem_epi.analysis.companions import Companions, Failed, Steps, Task
from fem_epi.analysis.doubts import large_errors, open_conclusions
from fem_epi.analysis.figures import Values, as_summary
from fem_epi.analysis.mesh_error import mesh_errors
from fem_epi.analysis.observers import Aside, KeepingSteps
from fem_epi.analysis.step_choice import choose_steps, refined, shortfall
from fem_epi.analysis.step_error import solve_coarser, step_errors
from fem_epi.analysis.step_sizes import rules_for, step_near
from fem_epi.core.memory import memory_limit
from fem_epi.core.solution import DONE, Solution
from fem_epi.schemes.interface import Scheme
from fem_epi.solvers.options import spelled

MOST_REPEATS = 2


def solve_accurately(task: Task, scheme: Scheme) -> Solution:
    numerics, rules = scheme.job.numerics, rules_for(scheme)
    if not rules and not scheme.estimates_error:
        return task(scheme)
    run = _Run(task, scheme)
    solution = run.solve()
    if rules:
        solution.figures = {"scheme": scheme.name, **run.steps, **solution.figures}
    if numerics.estimate_error and (scheme.estimates_error or run.is_chosen):
        solution.figures |= run.errors(solution)
    return solution


class _Run:
    def __init__(self, task: Task, scheme: Scheme) -> None:
        self._task, self._scheme, self._rules, numerics = task, scheme, rules_for(scheme), scheme.job.numerics
        self._given = {rule.key: step for rule in self._rules if (step := getattr(numerics, rule.key))}
        self.is_chosen = len(self._given) < len(self._rules)
        self._observer = KeepingSteps(scheme.observer)
        self._companions = Companions(task, scheme, Aside(self._observer, "error estimate"))
        self._step_errors: Values | Failed | None = None
        self.steps: Steps = self._given

    def solve(self) -> Solution:
        """A chosen step is checked against the run itself, which is made again if the step proves too long."""
        if not self.is_chosen:
            self._start_from_coarse_runs()
            return self._solved()
        accuracy, kept = self._scheme.job.numerics.accuracy, self._observer.chosen_earlier()
        self.steps = (
            {**kept, **self._given} if kept else choose_steps(self._companions, self._rules, self._given, accuracy)
        )
        solution = self._solved()
        for repeat in range(MOST_REPEATS + 1):
            errors = self._estimated_step_errors(solution)
            if isinstance(errors, Failed) or len(self._given) or self._scheme.order < 2:
                break
            reached = shortfall(errors, self._companions.figures_of(solution))
            if reached <= accuracy:
                break
            steps = refined(self._rules, self.steps, reached / accuracy)
            if kept or repeat == MOST_REPEATS or self._companions.scheme(steps).memory() > memory_limit() / 2:
                solution.warnings.append(
                    f"the accuracy of {accuracy:g} was not reached: the step leaves a relative error of about "
                    f"{reached:.1g}; give a smaller dt, or a larger accuracy"
                )
                break
            self.steps, solution = steps, Solution()
            solution = self._solved()
        if self._scheme.order < 2:
            solution.warnings.append(
                'the step was chosen for scheme = "second-order", and does not give this scheme its accuracy'
            )
        return solution

    def _start_from_coarse_runs(self) -> None:
        """The estimate needs them anyway, and their state saves the run itself much of its work."""
        scheme, job = self._scheme, self._scheme.job
        is_wanted = job.numerics.estimate_error and scheme.estimates_error and job.task != "evolve"
        if is_wanted and scheme.order == 2 and self._rules and scheme.memory() < memory_limit() and job.guess is None:
            with suppress(Failed):
                solve_coarser(self._companions, self._rules, self.steps)

    def _solved(self) -> Solution:
        scheme, job = self._scheme, self._scheme.job
        job = replace(job, guess=self._companions.guess or job.guess)
        if self.is_chosen:
            job = replace(job, numerics=job.numerics.replace(**self.steps, scheme=scheme.name))
            self._observer.start(self.steps)
        solution = self._task(type(scheme)(scheme.model, scheme.space, job, self._observer))
        self._step_errors = None
        if scheme.order == 2 and solution.status == DONE:
            self._companions.add(self.steps, solution)
        return solution

    def _estimated_step_errors(self, solution: Solution) -> Values | Failed:
        if self._step_errors is None:
            try:
                if solution.status != DONE:
                    raise Failed("the run did not converge")
                values = self._companions.figures_of(solution)
                self._step_errors = step_errors(self._companions, self._rules, self.steps, values, self._scheme.order)
            except Failed as failure:
                self._step_errors = failure
        return self._step_errors

    def _estimated_mesh_errors(self) -> Values | Failed | None:
        job, space = self._scheme.job, self._scheme.space
        if space is None or not self._scheme.estimates_error:
            return None
        try:
            if job.task == "evolve" and job.carried is not None:
                raise Failed("the earlier result that it starts from is on this mesh alone")
            return mesh_errors(self._companions, space, self.steps, [rule.key for rule in self._rules])
        except Failed as failure:
            return failure

    def errors(self, solution: Solution) -> dict[str, object]:
        """`step_error` and `mesh_error`. Adds the warnings that they call for."""
        figures: dict[str, object] = dict.fromkeys(("step_error", "mesh_error"))
        if solution.status != DONE:
            return figures
        values, known = self._companions.figures_of(solution), []
        estimates = {"step": self._estimated_step_errors(solution), "mesh": self._estimated_mesh_errors()}
        cures = {"step": self._step_cure, "mesh": self._mesh_cure}
        for source, errors in estimates.items():
            if isinstance(errors, Failed):
                solution.warnings.append(f"{source}_error could not be estimated, so it is null: {errors}")
            elif errors is not None:
                known.append({name: error for name, error in errors.items() if name in values})
                figures[f"{source}_error"] = as_summary(known[-1])
                if large := large_errors(source, known[-1], values):
                    solution.warnings.append(f"{large[0]}; {cures[source](large[1])}")
        cure = "; ".join([self._step_cure(2)] * bool(self._rules) + [self._mesh_cure(2)] * bool(figures["mesh_error"]))
        solution.warnings += [f"{doubt}; {cure}" for doubt in open_conclusions(known, values)]
        return figures

    def _step_cure(self, ratio: float) -> str:
        if self._scheme.order < 2:
            return 'use scheme = "second-order", or leave out dt and scheme to have them chosen'
        if self.is_chosen:
            return "give a smaller accuracy"
        shorter = " and ".join(
            f"{rule.key} = {spelled(step_near(rule, self.steps[rule.key] / ratio))}" for rule in self._rules[:1]
        )
        others = "".join(f" and a smaller {rule.key}" for rule in self._rules[1:])
        return f"use {shorter}{others}, or leave out {' and '.join(self.steps)} to have the step chosen"

    def _mesh_cure(self, ratio: float) -> str:
        return f"use a mesh size about {ratio:.1f} times smaller"
