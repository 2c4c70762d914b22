"""What `age-sis` offers the tasks."""

from functools import cached_property

from fem_epi.core.solution import Solution
from fem_epi.engines.age_sis.plan import SISPlan, step_rule
from fem_epi.engines.interface import Discretisation, Scheme, StepRule
from fem_epi.models.age_sis import AgeSIS
from fem_epi.operators.space import Space
from fem_epi.solvers.marching import Stepper
from fem_epi.solvers.options import Need


class AgeSISScheme(Scheme):
    offers, without_mesh = ~Need.WAVE, Need(0)
    options = ("method", "max_sweeps", "age_bands")
    always_settled_by = ("max_age", "population", "density", "births", "diffusion", "mortality", "fertility")
    takes_guess_from_any_mesh = True
    model: AgeSIS
    space: Space

    @property
    def name(self) -> str:
        return self.job.numerics.scheme or ("kim" if self.job.numerics.dt else "second-order")

    @property
    def order(self) -> int:
        return 1 if self.name == "kim" else 2

    @property
    def estimates_error(self) -> bool:
        return True

    def step_rules(self) -> list[StepRule]:
        return [step_rule(self.model, self._plan.sites, self.job)]

    def memory(self) -> float:
        return self._plan.memory()

    def discretised(self) -> Discretisation:
        from fem_epi.engines.age_sis.cycle import SISProblem

        return SISProblem(self._plan.checked(), self.observer)

    def stepper(self, solution: Solution) -> Stepper:
        from fem_epi.engines.age_sis.evolution import SISRun

        return SISRun(self._plan.checked(), self.observer, solution)

    @cached_property
    def _plan(self) -> SISPlan:
        return SISPlan(self.model, self.space._for_order(self.order), self.job, self.name)
