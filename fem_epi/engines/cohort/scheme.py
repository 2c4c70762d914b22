"""What `compartments` offers the tasks."""

from functools import cached_property
from typing import Any

from fem_epi.core.errors import InputError
from fem_epi.core.observer import Observer
from fem_epi.core.solution import Solution
from fem_epi.engines.ageless.scheme import ReactionDiffusionScheme
from fem_epi.engines.cohort.planning import CohortPlan
from fem_epi.engines.interface import Discretisation, Scheme, StepRule
from fem_epi.models.compartments import Compartments
from fem_epi.models.compartments.screening import screen
from fem_epi.operators.space import Space
from fem_epi.solvers.marching import Stepper
from fem_epi.solvers.options import Job, Need


class CompartmentsScheme(Scheme):
    """For hosts with age. A model without age is handed to the scheme of reaction-diffusion systems."""

    options = ("age_step", "cycles", "stability", "extinction", "every", "age_bands", "local_r0")
    takes_guess_from_any_mesh = True
    in_one_place = Need.STATE | Need.RUN | Need.GRADIENT

    def __new__(cls, model: Compartments, space: Space | None, job: Job, observer: Observer) -> Any:
        system = model.system
        if space is not None and not space.is_one_place and not system.hosts.has_movement:
            raise InputError(
                "is missing; give it a value, which is 0 for hosts that do not move", "parameters.diffusion"
            )
        if system.has_cohorts:
            CohortPlan(system, space, job).check()
        if not job.is_auxiliary:
            screen(system, space.sites if space else None, job.end_time)
        return super().__new__(cls) if system.has_cohorts else ReactionDiffusionScheme(model, space, job, observer)

    @property
    def estimates_error(self) -> bool:
        return True

    @property
    def takes_loose_tolerance(self) -> bool:
        """Not where small differences decide: between strains, in a gradient, or in what a disturbance does."""
        model, job = self.model.system, self.job
        caught = {each.target for each in model.transitions if model.formula(each.rate).symbols}
        may_have_strains = len({*caught, *(model.newborn or ())} & {*model.infected}) > 1
        return not (
            may_have_strains or job.needs & (Need.RUN | Need.GRADIENT) or job.numerics.stability or job.cycles > 1
        )

    def step_rules(self) -> list[StepRule]:
        return self._plan.step_rules()

    def memory(self) -> float:
        return self._plan.memory()

    def discretised(self) -> Discretisation:
        from fem_epi.engines.cohort.states.cycle import CohortProblem

        return CohortProblem(self._plan, self.observer)

    def stepper(self, solution: Solution) -> Stepper:
        from fem_epi.engines.cohort.runs.evolution import CohortRun

        return CohortRun(self._plan, self.observer, solution)

    @cached_property
    def _plan(self) -> CohortPlan:
        return CohortPlan(self.model.system, self.space, self.job)
