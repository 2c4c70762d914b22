"""`compartments` with age, steady or over a cycle, on a mesh or in one well-mixed place."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.observer import Observer
from fem_epi.core.solution import DONE, Solution
from fem_epi.engines.cohort.planning import CohortPlan
from fem_epi.engines.cohort.states.adjoint import lagrangian_changes
from fem_epi.engines.cohort.states.carried import carried_contents
from fem_epi.engines.cohort.states.disease_free import DiseaseFreeCohorts
from fem_epi.engines.cohort.states.endemic import Endemic
from fem_epi.engines.cohort.states.invasion import CohortInvasion
from fem_epi.engines.cohort.states.marching import monodromy
from fem_epi.engines.cohort.states.orbit import CohortOrbit, DiseaseFreeCohortOrbit
from fem_epi.engines.interface import (
    Discretisation,
    Epidemic,
    Equilibrium,
    LagrangianChanges,
    Mode,
    Variation,
)
from fem_epi.engines.snapshots import Orbit
from fem_epi.engines.warm_starts import POINTS, WarmStarts, at_phases, stored
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.krylov import Monitor
from fem_epi.solvers.options import Need
from fem_epi.solvers.states.problem import Attempt
from fem_epi.solvers.states.search import Search
from fem_epi.solvers.states.stability import SMALLEST_MULTIPLIER, Monodromy
from fem_epi.solvers.threshold.operators import InvasionProblem

# In the residents' state, the totals of a sum.
SUM = "sum.{}"


class CohortProblem(Discretisation):
    """It is its own single part. A mode or a state is the totals of the sums."""

    def __init__(self, plan: CohortPlan, observer: Observer) -> None:
        self._plan, self._job, model = plan, plan.job, plan.model
        self.parts, self.solution = [self], Solution(warnings=plan.notes())
        # The invaders may vary in space where their residents do not, and both must be on the same nodes.
        is_even = plan.is_even and not self._job.of_residents and self._job.residents is None
        self._community = community = plan.community(plan.well_mixed if is_even else None)
        self.period = (model.period or 1.0) * max(community.periods and self._job.numerics.cycles, 1)
        self.growth_key = "growth_rate" if Need.GROWTH in self._job.needs else None
        # The round-off of each pass stays with the hosts for a life.
        self.fastest_decay = -math.log(SMALLEST_MULTIPLIER) / community.longest_life
        self.has_multiplier, self._iterates = plan.wants_stability, Iterates(observer, observer.recall())
        self._disease_free = disease_free = DiseaseFreeCohorts(community)
        nearby = self._nearby("hosts", disease_free.generation.totals.shape)
        if (settled := self._job.residents) is not None:
            totals = disease_free.generation.totals
            nearby = [totals.packed({name: settled.get(SUM.format(name), 0.0) for name in totals.sums})]
        disease_free.solve(self._job.numerics.tolerance, self._iterates.stage("hosts"), nearby)
        if not disease_free.found.converged:
            self.solution.give_up(
                f"the disease-free state did not converge: its error is about {disease_free.found.error:.2g}"
            )
        self.solution.warnings += [f"the {name} die out even without the disease" for name in disease_free.extinct]
        self._factors = plan.place.density / plan.place.density.max() if is_even else None

    def next_generation(self) -> InvasionProblem:
        """Only this job's own runs give a start. Another model's mode may have nothing of the patch that leads now."""
        mark = object()
        is_first = self._job.once("first to seek r0", 0, lambda: mark) is mark
        guess = None if is_first else next(iter(self._nearby("mode", self._invasion.totals.shape)), None)
        start = self._iterates.stage("r0").recall("mode", self._invasion.start(guess))
        return InvasionProblem(self._invasion, start, monitor=self._monitor("r0"))

    def linearisation(self, mode: Mode | None) -> InvasionProblem | None:
        if mode and mode.value == math.inf:
            return None
        if mode and mode.value:
            return InvasionProblem(self._invasion, monitor=self._monitor("growth rate"))
        self.solution.warnings.append("no infection passes from one cohort to the next, so there is no growth rate")
        return None

    def epidemic(self, mode: Mode | None) -> Epidemic:
        endemic, leading = self._endemic, np.zeros_like(self._endemic.infected)
        for name, part in self._invasion.totals.unpacked(mode.vector).items() if mode else ():
            leading[endemic.totals.ranks.get(name, slice(0))] = part.any()
        return Epidemic(
            endemic,
            self._iterates,
            mode.value if mode else math.inf,
            lambda start: Attempt(endemic.totals.gathered(self._disease_free.contents), "converged"),
            self._disturbances,
            self._near_the_state(),
            seeded=endemic.seeded,
            strains=sorted(endemic.strains, key=lambda each: -(each.own & leading).any().item() * each.reaches.sum()),
            units=endemic.units,
            has_no_infected=not self._community.model.infected,
        )

    def lagrangian_changes(
        self, part: int, mode: Mode, left: Array, variations: Sequence[Variation]
    ) -> LagrangianChanges:
        return lagrangian_changes(self._invasion, mode, left, variations, self._iterates)

    def disease_free_orbit(self, modes: Sequence[Mode]) -> Orbit | None:
        mode = modes[0]
        self._keep_starts(modes)
        if self._plan.space is None:
            if Need.GROWTH in self._job.needs:
                self._add_speed(mode)
            return None
        infected = partial(self._invasion.contents, mode.vector, 1 / mode.value) if mode.value else None
        return DiseaseFreeCohortOrbit(self._endemic, self._plan.place.mass, self._factors, infected)

    def orbit(self, modes: Sequence[Mode], states: Sequence[Equilibrium]) -> Orbit | None:
        self._keep_starts(modes)
        if self._job.of_residents:
            self._endemic.generation.contents(states[0].state, sums=(sums := dict[str, Array]()))
            self.solution.state |= {SUM.format(name): each for name, each in sums.items()}
        self.solution.state |= stored("start_state", states[0].state, self._community.periods)
        if states[0].failures and not states[0].endemic:
            return None
        return CohortOrbit(self._endemic, states[0].state, self._plan.place.mass, self._factors)

    @cached_property
    def _invasion(self) -> CohortInvasion:
        return CohortInvasion(self._disease_free, once=partial(self._job.once, "generation time", 0))

    @cached_property
    def _endemic(self) -> Endemic:
        return Endemic(self._disease_free, self._job.cycles)

    def _monitor(self, title: str) -> Monitor:
        return lambda passes, residual, mode: self._iterates.stage(title).note(passes, residual, mode=mode)

    def _nearby(self, stage: str, shape: tuple[int, ...]) -> list[Array]:
        """The best warm start, if any. An orbit of one period is none for a longer one, since it is a solution."""
        warm_starts = WarmStarts(self._job, self._plan.space.mesh.points if self._plan.space else None)
        latest, periods = self._iterates.stage(stage).recall("totals", np.empty(0)), self._community.periods
        return warm_starts.read(
            f"start_{stage}", shape, periods, checkpoint=latest, stretch=stage != "state", carried=stage != "mode"
        )[:1]

    def _near_the_state(self) -> Iterator[Array]:
        endemic, nearby = self._endemic, self._nearby("state", self._endemic.totals.shape)
        yield from (each for each in nearby if not endemic.has_vanished(each))
        if self._job.carried is not None and not nearby:
            contents, mass = carried_contents(self._job.carried, self._community), self._plan.place.mass
            if (factors := self._factors) is not None:
                contents = {name: (each @ mass / (factors @ mass))[:, None] for name, each in contents.items()}
            with suppress(ArithmeticError):
                yield endemic.totals_of(contents)

    def _keep_starts(self, modes: Sequence[Mode]) -> None:
        starts = [("start_hosts", self._disease_free.found.state), *(("start_mode", each.vector) for each in modes)]
        for name, totals in starts:
            self.solution.state |= stored(name, totals, self._community.periods)
        self.solution.state |= {POINTS: self._plan.space.mesh.points} if self._plan.space else {}
        if self.solution.status != DONE:
            self._iterates.close()

    def _add_speed(self, mode: Mode) -> None:
        self.solution.figures |= {"minimal_speed": None, "decay_rate": None}
        if 0 < mode.value < math.inf:
            dispersion = self._invasion.dispersion(mode, self._monitor("growth rate"))
            self.solution.figures |= dispersion.speeds()
            self.solution.warnings += dispersion.remarks()
            self.solution.tables |= {} if self._job.is_auxiliary else dispersion.tables()

    def _disturbances(self, about: Equilibrium) -> Iterator[Monodromy]:
        """In time and on the whole mesh, since a disturbance need be neither steady nor even."""
        plan, endemic, totals, tolerance = self._plan, self._endemic, about.state, self._job.numerics.tolerance
        if not plan.in_time:
            disease_free = DiseaseFreeCohorts(community := plan.community(self._community.places, in_time=True))
            disease_free.solve(tolerance, self._iterates.stage("hosts in time"))
            endemic, near = Endemic(disease_free), at_phases(totals, community.phases)
            totals = endemic.totals.gathered(disease_free.contents)
            if about.endemic:
                starts = endemic.starts(endemic.seeded, [endemic.infected | True], np.inf)
                search = Search(endemic, tolerance, self._iterates.part(1).stage("state"))
                if not (again := search.run([near] if near.shape == totals.shape else [], starts)).converged:
                    return
                totals = again.state
        opening, replacement = endemic.generation.opening(totals), endemic.disease_free.replacement
        if (factors := self._factors) is not None:
            opening = {name: each * factors for name, each in opening.items()}
            replacement = [each * factors for each in replacement]
        yield monodromy(endemic.community.like(places=plan.places), replacement, opening)
