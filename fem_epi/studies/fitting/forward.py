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
from fem_epi.core.populations import HOSTS, population_of
from fem_epi.core.solution import DONE, AboutSpeeds, NoEvenHabitat
from fem_epi.mesh.building.refinement import coarsen, finer_with_other_nodes
from fem_epi.models.compartments import Compartments
from fem_epi.studies.fitting import times
from fem_epi.studies.fitting.ages import AgeWindows
from fem_epi.studies.fitting.places import Places
from fem_epi.studies.fitting.predictions import FrameReader, TallyReader, is_tallied
from fem_epi.studies.fitting.table import Observation
from fem_epi.studies.fixed_steps import with_frames, with_steps_of

TASKS = ("steady", "periodic", "evolve")


@dataclass(frozen=True)
class Trial:
    """`extinct_at` is the reproduction number, if the disease dies out."""

    predicted: Array
    extinct_at: float | None
    warnings: list[str]


class Forward:
    """The steps are chosen once, the mesh is made once, and each solve starts from the state of the last.

    A run in time ends with the last observation. `regions` has the name on the map of each observation's place.
    """

    def __init__(self, case: Case, problem: Problem, observations: Sequence[Observation], keys: Sequence[str]) -> None:
        if problem.task not in TASKS or problem.solved_on is None:
            raise InputError(
                f"{problem.task} has no state to compare with observations; use {', '.join(TASKS)}", "task"
            )
        _check_ages(observations, problem)
        self.notes, in_time = _check_times(observations, problem), problem.task == "evolve"
        self._end, self._own_end = _last_time(observations, problem), problem.numerics.end_time
        observations = [_as_counted(each, problem) for each in observations]
        self._is_tallied = np.array([is_tallied(each, problem.model, in_time) for each in observations])
        self._tallied, self._framed = (
            [each for each, flag in zip(observations, self._is_tallied, strict=True) if flag == wanted]
            for wanted in (True, False)
        )
        names = Places(observations, problem.solved_on, problem.model).names
        self.regions = [names[each.where] for each in observations]
        self._space, self._readers = problem.space, self._readers_on(problem)
        self._guess: Mapping[str, Any] | None = None
        changes: dict[str, Any] = {"numerics.estimate_error": False, "output.regions": None, "output.age_bands": None}
        if not any(key.startswith("mesh.") for key in keys):
            changes["space"] = problem.space
        self._case, self.solves = case.without_studies().changed(changes), 0
        self.steps: dict[str, Any] = {}
        self._step_errors: tuple[object, Array] | None = None

    def fix_steps(self, values: Mapping[str, float], earlier: Mapping[str, Any] | None) -> None:
        self._case = self._ending()
        self.steps = dict(with_steps_of(self._case.changed(values)) if earlier is None else earlier)
        self._case = self._case.changed(self.steps)
        self._case = self._ending()

    def halve_steps(self, halvings: int) -> None:
        """Those that were chosen."""
        shorter = {key: step / 2**halvings for key, step in self.steps.items() if key.endswith(("dt", "age_step"))}
        self.steps, self._case, self._step_errors = self.steps | shorter, self._case.changed(shorter), None

    def _ending(self) -> Case:
        """At the first step after the last observation."""
        if self._end is None:
            return self._case
        dt = self._case.problem().numerics.dt
        return self._case.changed({"numerics.end_time": dt * math.ceil(self._end / dt - 1e-6) if dt else self._end})

    def at(self, values: Mapping[str, float]) -> Trial:
        """Raises `ArithmeticError` if the solver fails there, and `InputError` if the model does not allow them."""
        return self._run(self._case.changed(values).problem(), keep=True)

    def warnings(self, values: Mapping[str, float], trial: Trial) -> list[str]:
        """Those of the trial, but for any that are of figures which were not observed, or come of its ending early."""
        may_be_speeds = any(not (each.extent or each.where or each.error) for each in self._framed)
        idle = (NoEvenHabitat,) if may_be_speeds else (NoEvenHabitat, AboutSpeeds)
        found = [text for text in trial.warnings if not isinstance(text, idle)]
        if not found or self._end is None or self._end >= self._own_end:
            return found
        try:
            whole = self._run(self._case.changed({**values, "numerics.end_time": self._own_end}).problem())
        except (ArithmeticError, InputError):
            return found
        return [text for text in found if text in whole.warnings]

    def step_errors(self, values: Mapping[str, float], predicted: Array) -> Array:
        """Of each prediction of a second-order scheme, with their signs, from one run with other steps."""
        if not self._step_errors or self._step_errors[0] != values:
            self._step_errors = dict(values), self._in_steps(self._case.changed(values).problem(), predicted)
        return self._step_errors[1]

    def _in_steps(self, problem: Problem, predicted: Array) -> Array:
        if not (rules := rules_for(problem.scheme(Observer()))):
            return np.zeros(len(predicted))
        steps = {rule.key: getattr(problem.numerics, rule.key) for rule in rules}
        step = steps[rules[0].key]
        ratio = (len(steps) == 1 and neighbour(rules[0], step, 2) or step / 2) / step
        other = problem.numerics.replace(**{key: each * ratio for key, each in steps.items()})
        return (self._run(replace(problem, numerics=other)).predicted - predicted) / (ratio**2 - 1)

    def numerical_errors(self, values: Mapping[str, float], predicted: Array) -> Array | None:
        """Of each prediction, from one run with other steps and one or two on other meshes. None if those fail."""
        problem, errors = self._case.changed(values).problem(), np.zeros(len(predicted))
        try:
            if problem.scheme(Observer()).order < 2:
                problem = replace(problem, numerics=problem.numerics.replace(scheme="second-order", method=None))
                errors, predicted = np.abs(predicted - (better := self._run(problem).predicted)), better
                errors += np.abs(self._in_steps(problem, predicted))
            else:
                errors = np.abs(self.step_errors(values, predicted))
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
        instants = model.system.instants if isinstance(model, Compartments) else ()
        pulses = [each.at for each in instants if each.moment == "age"]
        breaks = [0.0, *pulses, *(_oldest(problem, name) for name in (HOSTS, *model._populations))]
        spans = (each.ages for each in self._framed if each.ages)
        return AgeWindows(spans, numerics.age_step or numerics.dt or 1.0, breaks)

    def _readers_on(self, problem: Problem) -> tuple[TallyReader | None, Places | None]:
        """What depends on the mesh: the reader of the tally, and the places at which frames are read."""
        assert problem.solved_on is not None
        tallied, framed = (
            Places(each, problem.solved_on, problem.model) if each else None for each in (self._tallied, self._framed)
        )
        return TallyReader(self._tallied, tallied, _oldest(problem)) if tallied else None, framed

    def _run(self, problem: Problem, keep: bool = False) -> Trial:
        from threadpoolctl import threadpool_limits

        tally, places = self._readers if problem.space is self._space else self._readers_on(problem)
        frames, in_time, numerics, output = None, problem.task == "evolve", problem.numerics, problem.output
        if places:
            ages = self._age_windows(problem)
            output = with_frames(output, age_bands=ages.edges, **{"every": numerics.dt} if in_time else {})
            frames = FrameReader(self._framed, places, ages, None if in_time else _period(problem), problem.model)
        elif in_time:
            output = with_frames(output, every=numerics.end_time)
        job = replace(
            problem.job, output=output, guess=self._guess if keep else None, tally=tally.plan if tally else None
        )
        self.solves += 1
        with threadpool_limits(1, "blas"):
            solution = solve(problem.task, problem.scheme(frames or Observer(), job))
        if solution.status != DONE:
            raise ArithmeticError(solution.warnings[-1])
        figures, predicted = solution.figures, np.empty(len(self._is_tallied))
        if keep and figures.get("endemic"):
            self._guess = solution.state
        thresholds = [figures[key] for key in THRESHOLDS if figures.get(key) is not None]
        extinct_at = thresholds[-1] if thresholds and figures.get("endemic") is False else None
        predicted[self._is_tallied] = tally.predictions(solution.tally) if tally else []
        predicted[~self._is_tallied] = frames.predictions(figures) if frames else []
        return Trial(predicted, extinct_at, solution.warnings)


def _period(problem: Problem) -> float:
    return (getattr(problem.model, "period", None) or 1.0) * problem.numerics.cycles


def _oldest(problem: Problem, population: str = HOSTS) -> float:
    model = problem.model
    owner = model.system.populations[population] if isinstance(model, Compartments) else model
    return getattr(owner, "max_age", None) or math.inf


def _as_counted(observation: Observation, problem: Problem) -> Observation:
    """A flow without a time is of the whole run. A state that repeats is counted from 0, so earlier times are moved."""
    if not observation.is_flow:
        return observation
    if problem.task == "evolve":
        return replace(observation, spans=observation.spans or ((0.0, problem.numerics.end_time),))
    shift = _period(problem) * math.floor(observation.spans[0][0] / _period(problem))
    return replace(observation, spans=tuple((start - shift, end - shift) for start, end in observation.spans))


def _last_time(observations: Sequence[Observation], problem: Problem) -> float | None:
    """None unless a run in time may stop there."""
    extents = [each.extent for each in observations]
    if problem.task != "evolve":
        return None
    last = max((each[1] for each in extents if each), default=0)
    return last if last > problem.numerics.end_time or (all(extents) and last > 0) else None


def _check_ages(observations: Sequence[Observation], problem: Problem) -> None:
    model = problem.model
    for each in [each for each in observations if each.ages]:
        population = model._counts.get(each.quantity) or population_of(each.quantity, model._populations)
        oldest = _oldest(problem, population)
        if each.ages and each.ages[0] >= oldest:
            ages = " to ".join(f"{age:g}" for age in dict.fromkeys(each.ages))
            raise each.refusal(f"no host is of age {ages}; check it against max_age, which is {oldest:g}")
        if is_tallied(each, model, True) and (oldest == math.inf or population != HOSTS):
            cause = "this model has no host age" if population == HOSTS else "only the hosts' flows are counted by age"
            raise each.refusal(f"{cause}; add the ages up by `ignore`")
        if each.ages and each.is_count and each.ages[0] == each.ages[1]:
            raise each.refusal(f"a count needs a band of ages, and {each.ages[0]:g} is exact; write it as in 0-4")


def _check_times(observations: Sequence[Observation], problem: Problem) -> list[str]:
    """Refuses times that the task cannot have, and returns notes on those that it cannot tell apart."""
    timed = [each for each in observations if each.time is not None]
    given, calendar = [each.time for each in observations if each.time is not None], problem.model.calendar
    for each in [each for each in observations if each.is_flow and not each.spans and problem.task != "evolve"]:
        raise each.refusal(f"{each.quantity} are counted over an interval; give its time, or its from and to")
    if problem.task == "steady":
        return ["a steady state is the same at all times, so the observations' times are not used"] * bool(given)
    end = problem.numerics.required("end_time", "say how long to run") if problem.task == "evolve" else None
    if not calendar and (code := times.date_code(given)) and (end is None or max(given) > end):
        raise timed[0].refusal(
            f"times such as {given[0]:.12g} look like {code}, and the case has no calendar; {times.CURE}"
        )

    def shown(*moments: float) -> str:
        moments = tuple(dict.fromkeys(moments))
        return " to ".join(calendar.texts(moments) if calendar else (f"{each:g}" for each in moments))

    # A run that ends on a date may be compared with the counts of that day.
    slack = 1e-9 * (end or 0) + (1.01 * calendar.day if calendar else 0)
    for each in observations:
        if end is None:
            break
        first, last = (each.value, each.value) if each.is_arrival else each.extent or (0, 0)
        if first < -1e-9 * end or last > end + slack:
            start = "the calendar's start" if calendar else "the times"
            raise each.refusal(
                f"the time {shown(first, last)} is outside the run, from {shown(0, end)}; change "
                f"{start if first < 0 else 'end_time'}, or choose the rows by during = [{shown(0)}, {shown(end)}]"
            )
    if end is None and times.share_one_phase(given, period := _period(problem)):
        return [
            f"the observations' times, from {min(given):g} to {max(given):g}, all fall on one phase of the period of "
            f"{period:g}, so they say nothing of the season; check that they are in the model's unit of time"
        ]
    return []
