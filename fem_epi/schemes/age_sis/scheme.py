"""What `age-sis` offers the tasks."""

from fem_epi.core.solution import Solution
from fem_epi.fem.space import Space
from fem_epi.models.age_sis import AgeSIS
from fem_epi.schemes.age_sis.grid import Grid
from fem_epi.schemes.age_sis.planning import memory_needed, plan_grid, require_fit
from fem_epi.schemes.age_sis.seasons import require_seasons
from fem_epi.schemes.age_sis.step_choice import step_rule
from fem_epi.schemes.interface import Discretisation, Scheme, StepRule
from fem_epi.solvers.marching import Stepper


class AgeSISScheme(Scheme):
    tasks = ("evolve", "steady", "periodic", "threshold", "sensitivity")
    options = ("method",)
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
        return self.job.task != "sensitivity"

    def step_rules(self) -> list[StepRule]:
        return [step_rule(self.model, self.space, self.job)]

    def memory(self) -> float:
        return memory_needed(self.model, self.space, self._grid(), self.job.task)

    def _grid(self) -> Grid:
        return plan_grid(self.model, self.space, self.job, self.name == "second-order")

    def _checked_grid(self) -> Grid:
        grid = self._grid()
        require_fit(self.model, self.space, grid, self.job.task)
        require_seasons(self.model, self.space, grid, self.job)
        return grid

    def discretised(self) -> Discretisation:
        from fem_epi.schemes.age_sis.cycle import Cycle

        return Cycle(self.model, self.space, self._checked_grid(), self.job, self.observer)

    def stepper(self, solution: Solution) -> Stepper:
        from fem_epi.schemes.age_sis.evolution import Epidemic

        return Epidemic(self.model, self.space, self._checked_grid(), self.job, self.observer, solution)
