"""`evolve` for hosts with age or a fixed stay: the initial state, the series, and the front if there is one."""

import heapq
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.observer import Observer, Snapshot
from fem_epi.core.solution import Solution
from fem_epi.engines.cohort.discretisation.grid import DIGITS
from fem_epi.engines.cohort.planning import CohortPlan
from fem_epi.engines.cohort.runs.initial import InitialCohorts
from fem_epi.engines.cohort.runs.marks import front_marks, is_local, tracked_rows
from fem_epi.engines.cohort.stepping.counting import CohortCounting
from fem_epi.engines.cohort.stepping.counts import CohortCounts
from fem_epi.engines.cohort.stepping.flows import infections
from fem_epi.engines.cohort.stepping.snapshot import CohortSnapshot, makeup_of
from fem_epi.engines.cohort.stepping.stepper import CohortStepper
from fem_epi.engines.snapshots import OTHERS, RUN_FIGURES, Makeup, Run, StateSnapshot
from fem_epi.fronts.tracking import FrontTracker
from fem_epi.models.compartments.system import FlowSystem

# The state is stepped in place, and copied after so many steps.
KEPT_EVERY = 64
# So many of the moments at which hosts leave a fixed stay together are looked for.
MOST_BLURS = 1000


class CohortPopulation(CohortCounting):
    """The cohorts, as a front's tracker sees them, with their count of the cases."""

    divided = 0

    def __init__(
        self, stepper: CohortStepper, makeup: Makeup, contents: Mapping[str, Array], counts: CohortCounts
    ) -> None:
        super().__init__(stepper, counts)
        self._makeup = makeup
        self._columns, self._tracked = (
            [*makeup.species, *makeup.incidences],
            tracked_rows(stepper.community.model.whole),
        )
        self.cases, self.breaks = (
            np.zeros_like(stepper.counts if makeup.populations else stepper.counts[0]),
            list[Array](),
        )
        self.state = {"contents": stepper.packed(contents), "step": np.array(0)}

    @property
    def state(self) -> dict[str, Array]:
        return {"contents": self._stepper.state, "step": np.array(self._step)}

    @state.setter
    def state(self, state: dict[str, Array]) -> None:
        self._stepper.load(state["contents"])
        self._count(int(state["step"]))
        self._kept = state

    @property
    def snapshot(self) -> CohortSnapshot:
        return self._stepper.snapshot(self._step)

    def _take(self, step: int) -> None:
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
        self.breaks += self._stepper.sides

    def _count(self, step: int) -> None:
        columns, smallest = self._stepper.census(step)
        if not columns[: len(self._makeup.species)].max() < 1e150:
            raise ArithmeticError("the hosts grow past all bounds")
        self._step, self._smallest = step, smallest
        self._by_row = dict(zip(self._columns, columns, strict=True))

    def densities(self) -> dict[str, Array]:
        return self._makeup.folded(self._by_row) if self._makeup.stages else self._by_row

    def total(self, rows: Sequence[str]) -> Array:
        """Of those stages, by node."""
        first, *others = [self._by_row[name] for name in rows] or [np.zeros(self.cases.shape[-1])]
        return sum(others, first)

    def tracked(self) -> Array:
        return self.total(self._tracked)

    def smallest(self) -> float:
        return self._smallest


class CohortRun(Run):
    """The stepper. Where the infection is everywhere from the start there is no front, and no speeds are given."""

    def __init__(self, plan: CohortPlan, observer: Observer, solution: Solution) -> None:
        assert plan.space is not None
        model, community, numerics = plan.model.whole, plan.community(), plan.job.numerics
        start, makeup = InitialCohorts(plan, community, observer, solution), makeup_of(model, *RUN_FIGURES)
        stepper = CohortStepper(
            community, start.replacement, False, numerics.extinction, numerics.end_time or 0.0, infections(model)
        )
        stepper.is_compared = plan.job.is_compared
        counts = CohortCounts(model, plan.space.sites, numerics.end_time + (community.dt or 0.0))
        try:
            self.population = CohortPopulation(stepper, makeup, start.contents, counts)
        except ArithmeticError as error:
            raise InputError(f"cannot be started from: {error}", "initial") from error
        seed, hosts = self.population.total(model.newcomers), self.population.total(model.compartments)
        marks = front_marks(plan, community, start, seed, hosts)
        self._has_front = is_local(marks.seed, hosts) and math.isfinite(marks.level)
        marks = replace(marks, infected=makeup.compartments(marks.infected) if self._has_front else ())
        self._tracker = FrontTracker(self.population, marks, plan.space, community.dt or 0.0)
        self.counter, self.mass = self.population, community.mass
        self.blurs = _leaving_together(model, start.entered, community.dt or 0.0, numerics.end_time or 0.0)
        self.makeup = replace(makeup, columns=[*makeup.columns, *[OTHERS] * self._has_front])

    def advance(self, step: int) -> None:
        self._tracker.advance(step)

    def totals(self, step: int) -> dict[str, float]:
        return self._tracker.totals(step)

    def fields(self, step: int) -> dict[str, Array]:
        return {"arrival_time": self._tracker.arrival}

    def state_snapshot(self, step: int) -> StateSnapshot:
        return self.population.snapshot.shown()

    def snapshot(self) -> Snapshot:
        return self._tracker.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        self._tracker.restore(snapshot)

    def describe(self, solution: Solution, step: int) -> None:
        solution.figures["smallest_value"] = float(self._tracker.smallest)
        if self._has_front:
            self._tracker.describe(solution, step)
        solution.state |= {"arrival_time": self._tracker.arrival}


def _leaving_together(model: FlowSystem, entered: Sequence[str], dt: float, end_time: float) -> Array:
    """Each time at which hosts who entered a clock at once leave it, and the two between which the steps spread that.

    They came by a pulse, or have `entered` at the start. They share two cohorts, and spread by a step in each stay.
    """
    entries = [(0.0, name) for name in entered]
    for pulse in (each for each in model.instants if each.moment != "age" and each.target in model.clocks):
        repeats = np.arange(0, end_time, model.period) if pulse.moment == "phase" else [0.0]
        entries += [(pulse.at + each, pulse.target or "") for each in repeats]
    waiting = sorted({(time, math.floor(time / dt) - 1, math.ceil(time / dt) + 1, name) for time, name in entries})
    found, seen = dict[float, tuple[float, float, float]](), set[tuple[float, str]]()
    while waiting and len(seen) < MOST_BLURS:
        time, low, high, name = heapq.heappop(waiting)
        if name not in model.clocks or (key := (round(time / dt, DIGITS), name)) in seen:
            continue
        seen.add(key)
        clock = model.clocks[name]
        steps = round(clock.after / dt, DIGITS)
        time, low, high = time + clock.after, low + math.floor(steps), high + math.ceil(steps)
        if low * dt < end_time:
            found[round(time / dt, DIGITS)] = time, low * dt, high * dt
            for each in clock.exits:
                heapq.heappush(waiting, (time, low, high, each.target or ""))
    return np.array(sorted(found.values())).reshape(-1, 3)
