"""Runs any task with the steps that its accuracy needs, and says how far its figures can be trusted."""

from contextlib import suppress

from fem_epi.analysis.errors.auxiliary_runs import AuxiliaryRuns, Failed, Steps, Task
from fem_epi.analysis.errors.figures import Values, differences, set_values, shortfall
from fem_epi.analysis.errors.ladder import climb, first_rung
from fem_epi.analysis.errors.large_errors import add_errors
from fem_epi.analysis.errors.mesh_error import coarser_space, mesh_errors, mesh_order
from fem_epi.analysis.errors.step_choice import choose_steps, refined
from fem_epi.analysis.errors.step_error import solve_coarser, step_errors
from fem_epi.analysis.errors.step_sizes import rules_for, step_near
from fem_epi.analysis.observers import KeepingSteps
from fem_epi.core.memory import memory_limit
from fem_epi.core.solution import DONE, Solution
from fem_epi.engines.interface import Scheme
from fem_epi.operators.space import Space
from fem_epi.solvers.options import spelled

MOST_REPEATS = 2
# From so many nodes on, the steps are studied on a mesh of twice the size, where their error is much the same. That is
# done later where the runs with longer steps give the job a start that a coarser mesh could not.
MANY_NODES, MANY_NODES_WITH_A_START = 1000, 15_000
CHOSEN_FOR_ANOTHER = 'the step was chosen for scheme = "second-order", and does not give this scheme its accuracy'


def solve_accurately(task: Task, scheme: Scheme) -> Solution:
    if not scheme.estimates_error and not scheme.step_rules():
        return task(scheme)
    return _Run(task, scheme).solve()


def tolerance_follows_accuracy(scheme: Scheme) -> bool:
    """Whether it is left out, and a step is to be chosen, in a job that allows that."""
    numerics = scheme.job.numerics
    if "tolerance" in numerics.given or not scheme.takes_loose_tolerance:
        return False
    return not all(getattr(numerics, rule.key) for rule in scheme.step_rules())


class _Run:
    def __init__(self, task: Task, scheme: Scheme) -> None:
        self._scheme, self._rules, numerics = scheme, rules_for(scheme), scheme.job.numerics
        self._given = {rule.key: step for rule in self._rules if (step := getattr(numerics, rule.key))}
        self._is_chosen = len(self._given) < len(self._rules)
        self._is_estimated = numerics.estimate_error and (scheme.estimates_error or self._is_chosen)
        self._observer, self._coarse_space = KeepingSteps(scheme.observer), self._find_coarse_space()
        is_loose = tolerance_follows_accuracy(scheme)
        self._auxiliary = AuxiliaryRuns(task, scheme, self._observer, self._coarse_space, is_loose)
        self._steps: Steps = self._given
        # What the ladder found: the figures before they were extrapolated, and steps at which to study the mesh.
        self._plain: Values | None = None
        self._coarse_steps: Steps | None = None

    def solve(self) -> Solution:
        if self._is_chosen:
            kept = self._observer.chosen_earlier()
            # A stored run may have had one step where there are now two.
            kept = kept and {rule.key: kept.get(rule.key, kept[self._rules[0].key]) for rule in self._rules}
            solution, in_steps = self._extrapolated(kept) or self._with_chosen_steps(kept)
        else:
            solution, in_steps = self._with_given_steps()
        if self._rules:
            solution.figures = {"scheme": self._scheme.name, **self._steps, **solution.figures}
        if self._is_estimated:
            solution.figures |= {"step_error": None, "mesh_error": None}
        if self._is_estimated and solution.status == DONE:
            values = self._auxiliary.figures_of(solution)
            if isinstance(in_steps, dict):
                in_steps = self._auxiliary.with_solver_error(in_steps, values)
            in_mesh = self._mesh_errors(self._plain or values)
            add_errors(solution, values, {"step": in_steps, "mesh": in_mesh}, self._cure)
        return solution

    def _find_coarse_space(self) -> Space | None:
        scheme, space = self._scheme, self._scheme.space
        is_needed = self._rules and (self._is_chosen or self._is_estimated)
        if space and is_needed and scheme.order == 2 and scheme.job.carried is None:
            with suppress(Failed):
                needs_start = not (self._is_chosen or scheme.job.is_run)
                is_large = space.nodes >= (MANY_NODES_WITH_A_START if needs_start else MANY_NODES)
                return coarser_space(space) if is_large else None
        return None

    def _with_given_steps(self) -> tuple[Solution, Values | Failed | None]:
        """The estimate needs the coarse runs anyway, and their state saves the run itself much of its work."""
        scheme, is_run = self._scheme, self._scheme.job.is_run
        if self._is_estimated and self._rules and scheme.order == 2 and scheme.memory() < memory_limit():
            with suppress(Failed):
                if not is_run:
                    solve_coarser(self._auxiliary, self._rules, self._steps)
                # A run in time gains only its disease-free start, which is not worth delaying one that is resumed.
                if self._coarse_space and not (is_run and self._observer.recall()):
                    self._auxiliary.figures(self._steps)
        solution = self._solved()
        return solution, self._step_errors(solution) if self._is_estimated else None

    def _extrapolated(self, kept: Steps) -> tuple[Solution, Values | None] | None:
        """The last rung of the ladder is the job itself, unless a coarser mesh stands in for it."""
        auxiliary, latest = self._auxiliary, list[Solution]()

        def solve(steps: Steps) -> Values:
            self._steps = steps
            latest.clear()
            latest.append(self._solved())
            if latest[0].status != DONE:
                raise Failed("the run did not converge")
            return auxiliary.figures_of(latest[0])

        if self._given or not (first := first_rung(self._rules)):
            return None
        accuracy = self._scheme.job.numerics.accuracy
        limit = climb(auxiliary, first, accuracy, auxiliary.figures if self._coarse_space else solve, kept)
        if limit and limit.steps != self._steps:
            with suppress(Failed):
                solve(limit.steps)
        if latest and latest[0].status != DONE:
            return latest[0], None
        if not limit or not (limits := limit.applied_to(plain := auxiliary.figures_of(latest[0]))):
            return None
        self._plain, self._coarse_steps = plain, limit.coarse
        set_values(latest[0], limits)
        latest[0].figures["extrapolation"] = shortfall(differences(limits, plain), plain)
        return latest[0], {name: error for name, error in limit.errors.items() if name in plain}

    def _with_chosen_steps(self, kept: Steps) -> tuple[Solution, Values | Failed | None]:
        """They are checked by their own estimate, and shortened if they prove too long."""
        scheme, accuracy = self._scheme, self._scheme.job.numerics.accuracy
        self._steps = kept or choose_steps(self._auxiliary, self._rules, self._given, accuracy)
        may_change, notes = not (kept or self._given), [CHOSEN_FOR_ANOTHER] * (scheme.order < 2)
        for repeats_left in range(MOST_REPEATS, -1, -1):
            solution = None if self._coarse_space else self._solved()
            errors = self._step_errors(solution)
            if isinstance(errors, Failed) or self._given or scheme.order < 2:
                break
            if (reached := shortfall(errors, self._auxiliary.figures(self._steps))) <= accuracy:
                break
            shorter = refined(self._auxiliary, self._rules, self._steps, reached / accuracy)
            if not (may_change and repeats_left and self._auxiliary.memory(shorter) < memory_limit() / 2):
                notes.append(
                    f"the accuracy of {accuracy:g} was not reached: the step leaves a relative error of about "
                    f"{reached:.1g}; give a smaller dt, or a larger accuracy"
                )
                break
            self._steps, solution = shorter, None
        solution = solution or self._solved()
        solution.warnings += notes
        return solution, errors

    def _solved(self) -> Solution:
        auxiliary, chosen = self._auxiliary, self._steps if self._is_chosen else {}
        if chosen:
            self._observer.start(chosen)
        solution = auxiliary.released(chosen, self._observer) or auxiliary.solved(
            auxiliary.own_job(chosen, self._observer)
        )
        if self._scheme.order == 2 and solution.status == DONE and not self._coarse_space:
            auxiliary.add(self._steps, solution)
        return solution

    def _step_errors(self, solution: Solution | None) -> Values | Failed:
        auxiliary = self._auxiliary
        if solution and solution.status != DONE:
            return Failed("the run did not converge")
        try:
            values = (
                auxiliary.figures_of(solution)
                if solution and not self._coarse_space
                else auxiliary.figures(self._steps)
            )
            return step_errors(auxiliary, self._rules, self._steps, values, self._scheme.order)
        except Failed as failure:
            return failure

    def _mesh_errors(self, values: Values) -> Values | Failed | None:
        job, space, auxiliary = self._scheme.job, self._scheme.space, self._auxiliary
        if space is None or space.is_one_place:
            return None
        if job.is_run and job.carried is not None:
            return Failed("the earlier result that it starts from is on this mesh alone")
        try:
            steps, finer = self._coarse_steps or auxiliary.somewhat_longer(self._steps), {}
            if self._coarse_space:
                # The job's own figures, as they would be with those steps.
                own, longer = auxiliary.figures(self._steps), auxiliary.figures(steps)
                shifts = differences(longer, own)
                finer[space.mesh.size] = {name: value + shifts.get(name, 0.0) for name, value in values.items()}
            return mesh_errors(self._scheme, auxiliary, self._coarse_space or space, steps, finer)
        except Failed as failure:
            return failure

    def _cure(self, source: str, ratio: float) -> str:
        """How to make that error `ratio` squared times smaller."""
        if source == "mesh":
            return f"use a mesh size about {ratio ** (2 / mesh_order(self._scheme)):.1f} times smaller"
        if self._scheme.order < 2:
            return 'use scheme = "second-order", or leave out dt and scheme to have them chosen'
        if self._is_chosen:
            return "give a smaller accuracy"
        rule, *others = self._rules
        shorter = f"{rule.key} = {spelled(step_near(rule, self._steps[rule.key] / ratio))}"
        shorter += "".join(f" and a smaller {each.key}" for each in others)
        return f"use {shorter}, or leave out {' and '.join(self._steps)} to have the step chosen"
