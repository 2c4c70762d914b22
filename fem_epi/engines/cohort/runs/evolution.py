"""`evolve` for hosts with age: the initial state, the series, and the front if there is one."""

import math
from dataclasses import replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.observer import Observer, Snapshot
from fem_epi.core.solution import Solution
from fem_epi.engines.cohort.planning import CohortPlan
from fem_epi.engines.cohort.runs.initial import InitialCohorts
from fem_epi.engines.cohort.runs.marks import front_marks, is_local
from fem_epi.engines.cohort.stepping.snapshot import AgeSnapshot, makeup_of
from fem_epi.engines.cohort.stepping.stepper import CohortStepper
from fem_epi.engines.snapshots import OTHERS, RUN_FIGURES, Run, StateSnapshot
from fem_epi.fronts.tracking import FrontTracker

# The state is stepped in place, and copied after so many steps.
KEPT_EVERY = 64


class CohortPopulation:
    """The cohorts, as a front's tracker sees them, with their count of the cases."""

    divided = 0

    def __init__(self, stepper: CohortStepper, contents: Array, dt: float) -> None:
        self._stepper, self._dt = stepper, dt
        self.cases, self.breaks = np.zeros(contents.shape[-1]), list[Array]()
        self.state = {"contents": contents, "step": np.array(0)}

    @property
    def state(self) -> dict[str, Array]:
        return {"contents": self._stepper.state.copy(), "step": np.array(self._step)}

    @state.setter
    def state(self, state: dict[str, Array]) -> None:
        self._stepper.load(state["contents"])
        self._count(int(state["step"]))
        self._kept = state

    @property
    def age_snapshot(self) -> AgeSnapshot:
        return self._stepper.age_snapshot(self._stepper.state, self._step)

    def advance(self, time: float) -> None:
        step = round(time / self._dt)
        try:
            self._stepper.advance(step)
            self._count(step + 1)
        except ArithmeticError:
            # The failed step has spoilt the state, so the steps since the last copy are taken again.
            self._stepper.load(self._kept["contents"])
            for earlier in range(int(self._kept["step"]), step):
                self._stepper.advance(earlier)
            raise
        if self._step % KEPT_EVERY == 0:
            self._kept = self.state
        self.cases = self.cases + self._stepper.cases
        self.breaks += self._stepper.sides

    def _count(self, step: int) -> None:
        (totals, smallest), model = self._stepper.densities(step), self._stepper.cohorts.model
        if not totals[:-1].max() < 1e150:
            raise ArithmeticError("the hosts grow past all bounds")
        self._step, self._smallest = step, smallest
        self._densities = dict(zip([*model.compartments, "incidence"], totals.copy(), strict=True))

    def densities(self) -> dict[str, Array]:
        return self._densities

    def tracked(self) -> Array:
        return np.sum([self._densities[name] for name in self._stepper.cohorts.model.infected], axis=0)

    def smallest(self) -> float:
        return self._smallest


class CohortRun(Run):
    """The stepper. Where the infection is everywhere from the start there is no front, and no speeds are given."""

    def __init__(self, plan: CohortPlan, observer: Observer, solution: Solution) -> None:
        assert plan.space is not None
        self._cohorts = plan.community().blocks[0]
        self._dt, start = self._cohorts.grid.dt or 0.0, InitialCohorts(plan, self._cohorts, observer, solution)
        numerics = plan.job.numerics
        stepper = CohortStepper(self._cohorts, start.replacement, False, numerics.extinction, numerics.end_time or 0.0)
        try:
            self.population = CohortPopulation(stepper, start.contents, self._dt)
        except ArithmeticError as error:
            raise InputError(f"cannot be started from: {error}", "initial") from error
        marks = front_marks(plan, self._cohorts, start, self.population.tracked())
        self._has_front = is_local(marks.seed, start.contents.sum(axis=(0, 1))) and math.isfinite(marks.level)
        marks = marks if self._has_front else replace(marks, infected=())
        self._tracker = FrontTracker(self.population, marks, plan.space, self._dt)
        makeup, self.counter, self.mass = makeup_of(plan.model, *RUN_FIGURES), self.population, plan.place.mass
        self.makeup = replace(makeup, columns=[*makeup.columns, *[OTHERS] * self._has_front])

    def advance(self, step: int) -> None:
        self._tracker.advance(step)

    def totals(self, step: int) -> dict[str, float]:
        return self._tracker.totals(step)

    def fields(self, step: int) -> dict[str, Array]:
        return {"arrival_time": self._tracker.arrival}

    def state_snapshot(self, step: int) -> StateSnapshot:
        return self.population.age_snapshot.shown(self._cohorts.grid.plain_edges)

    def snapshot(self) -> Snapshot:
        return self._tracker.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        self._tracker.restore(snapshot)

    def describe(self, solution: Solution, step: int) -> None:
        solution.figures["smallest_value"] = float(self._tracker.smallest)
        if self._has_front:
            self._tracker.describe(solution, step)
        solution.state |= {"arrival_time": self._tracker.arrival}
