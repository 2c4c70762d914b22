"""`compartments` with age, steady or over a cycle, on a mesh or in one well-mixed place."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.observer import Observer
from fem_epi.core.solution import DONE, Solution
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.grid import CohortGrid
from fem_epi.engines.cohort.discretisation.place import Place
from fem_epi.engines.cohort.planning import CohortPlan
from fem_epi.engines.cohort.states.adjoint import gradients
from fem_epi.engines.cohort.states.disease_free import DiseaseFreeCohorts
from fem_epi.engines.cohort.states.endemic import Endemic
from fem_epi.engines.cohort.states.invasion import CohortInvasion
from fem_epi.engines.cohort.states.reporting import Report
from fem_epi.engines.cohort.states.stability import slowest_decay
from fem_epi.engines.cohort.states.warm_starts import carried_contents, recalled, stored
from fem_epi.engines.interface import (
    Discretisation,
    Eigenproblem,
    Equilibrium,
    Gradient,
    Mode,
    Variation,
)
from fem_epi.engines.invadable import keeps_strains
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.options import Need


class CohortProblem(Discretisation):
    """It is its own single part. A mode or a state is the totals of the sums."""

    def __init__(self, plan: CohortPlan, observer: Observer) -> None:
        self._plan, self._job, model = plan, plan.job, plan.model
        self.parts, self.solution = [self], Solution(warnings=plan.notes())
        place = Place.well_mixed(plan.place.density.max()) if plan.is_even else plan.place
        self._cohorts = cohorts = Cohorts(model, place, plan.grid(), plan.rates.jumps)
        self.period = (model.period or 1.0) * max(cohorts.periods and self._job.numerics.cycles, 1)
        self.growth_key = "growth_rate" if Need.GROWTH in self._job.needs else None
        self.has_multiplier, self._iterates = plan.wants_stability, Iterates(observer, observer.recall())
        self._disease_free = disease_free = DiseaseFreeCohorts(cohorts)
        guess = self._guess("hosts", disease_free.generation.totals.shape)
        stage = self._iterates.stage("hosts")
        disease_free.solve(self._job.numerics.tolerance, stage, stage.recall("totals", guess))  # type: ignore[arg-type]
        if not disease_free.found.converged:
            self.solution.give_up(
                f"the disease-free state did not converge: its error is about {disease_free.found.error:.2g}"
            )
        self._invasion = CohortInvasion(disease_free, self._iterates)
        self._report = Report(plan, cohorts, self.solution, observer)

    def next_generation(self) -> Eigenproblem:
        return partial(self._invasion.reproduction_number, self._guess("mode", self._invasion.totals.shape))

    def linearisation(self, mode: Mode | None, about: Equilibrium | None) -> Eigenproblem | None:
        assert mode is not None
        if about is not None:
            return partial(self._slowest_decay, about)
        if not mode.value:
            self.solution.warnings.append("no infection passes from one cohort to the next, so there is no growth rate")
        return partial(self._invasion.growth_rate, mode) if mode.value else None

    def equilibrium(self, mode: Mode) -> Equilibrium:
        cohorts, guess, carried = self._cohorts, self._guess("state", self._endemic.totals.shape), None
        if self._job.carried is not None and guess is None:
            cells = cohorts.grid.instants if isinstance(cohorts.grid, CohortGrid) else cohorts.cells
            contents = carried_contents(self._job.carried, cohorts.model, cells)
            if (factors := self._report.factors) is not None:
                contents = (contents @ self._plan.place.mass / (factors @ self._plan.place.mass))[..., None]
            carried = dict(zip(cohorts.model.compartments, contents[:, None], strict=True))
        leading = [name for name, ranks in self._invasion.totals.ranks.items() if mode.vector[:, ranks].any()]
        return self._endemic.solve(mode.value, guess, carried, leading, admits_strains=not keeps_strains(self._job))

    def gradients(self, part: int, mode: Mode, variations: Sequence[Variation]) -> list[Gradient] | None:
        has_maps = mode.value and self._plan.space is not None
        return gradients(self._invasion, mode, variations, self._iterates) if has_maps else None

    def describe_modes(self, modes: Sequence[Mode], fields: Mapping[str, Array]) -> None:
        mode, infected = modes[0], None
        self._keep_starts(mode)
        if self._plan.space is None:
            if Need.GROWTH in self._job.needs:
                self._add_speed(mode)
            return
        if mode.value and not self._job.is_auxiliary:
            infected = np.sum(
                [each.sum(axis=1) for each in self._invasion.contents(mode.vector, 1 / mode.value).values()], axis=0
            )
        self._report.disease_free(self._endemic, infected, fields)

    def describe_states(self, modes: Sequence[Mode], states: Sequence[Equilibrium]) -> None:
        self._keep_starts(modes[0])
        self.solution.state |= stored("state", states[0].state, self._cohorts.periods)
        if states[0].endemic and modes[0].value <= 1:
            self.solution.warnings.append(
                "r0 is not above 1, yet a heavy infection persists: an endemic state exists beside the disease-free one"
            )
        if states[0].failures and not states[0].endemic:
            # The disease-free state would pass for an answer.
            self.solution.figures |= dict.fromkeys(("endemic", "prevalence", "population", "shares", "incidence"))
        else:
            self._report.state(self._endemic, states[0])

    @cached_property
    def _endemic(self) -> Endemic:
        return Endemic(self._disease_free, self._job.numerics, self._iterates)

    def _guess(self, stage: str, shape: tuple[int, ...]) -> Array | None:
        points = self._plan.space.mesh.points if self._plan.space else None
        found = (
            recalled(each, stage, shape, self._cohorts.periods, points) for each in (self._job.guess, self._job.carried)
        )
        return next((each for each in found if each is not None), None)

    def _keep_starts(self, mode: Mode) -> None:
        periods = self._cohorts.periods
        self.solution.state |= stored("hosts", self._disease_free.found.totals, periods) | stored(
            "mode", mode.vector, periods
        )
        self.solution.state |= {"start_points": self._plan.space.mesh.points} if self._plan.space else {}
        if self.solution.status != DONE:
            self._iterates.close()

    def _add_speed(self, mode: Mode) -> None:
        self.solution.figures |= {"minimal_speed": None, "decay_rate": None}
        if mode.value:
            dispersion = self._invasion.dispersion(mode)
            self.solution.figures |= {"minimal_speed": dispersion.minimal_speed, "decay_rate": dispersion.decay_rate}
            self.solution.warnings += dispersion.remarks()
            self.solution.tables |= {} if self._job.is_auxiliary else dispersion.tables()

    def _slowest_decay(self, about: Equilibrium, tolerance: float) -> Mode:
        """In time and on the whole mesh, since a disturbance need be neither steady nor even."""
        plan, endemic, totals, numerics = self._plan, self._endemic, about.state, self._job.numerics
        if not plan.in_time:
            disease_free = DiseaseFreeCohorts(
                Cohorts(plan.model, self._cohorts.place, plan.grid(in_time=True), plan.rates.jumps)
            )
            disease_free.solve(tolerance, self._iterates.stage("hosts in time"))
            endemic = Endemic(disease_free, numerics, self._iterates.part(1))
            guess = recalled(stored("state", totals, 1), "state", endemic.totals.shape, 1)
            again = endemic.solve(np.inf, guess, None) if about.endemic else None
            if again and again.failures:
                return Mode(0.0, totals, False)
            totals = again.state if again else endemic.totals.gathered(disease_free.contents)
        opening, replacement = endemic.generation.opening(totals), endemic.disease_free.replacement
        if (factors := self._report.factors) is not None:
            opening, replacement = opening * factors, replacement * factors
        try:
            return slowest_decay(
                endemic.cohorts.like(place=plan.place), replacement, opening, tolerance, self._iterates
            )
        except ArithmeticError:
            return Mode(0.0, totals, False)
