"""What `infection-age` offers the tasks."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.memory import require_memory
from fem_epi.core.solution import Solution
from fem_epi.engines.interface import Discretisation, Scheme, StepRule
from fem_epi.engines.renewal.habitat import RenewalHabitat, habitat_of, initial_values
from fem_epi.engines.renewal.survey import Survey
from fem_epi.fronts.habitat import UnevenHabitat
from fem_epi.models.infection_age import InfectionAge
from fem_epi.solvers.krylov import BASIS
from fem_epi.solvers.marching import Stepper
from fem_epi.solvers.options import Need

if TYPE_CHECKING:
    from fem_epi.engines.renewal.front import InitialOutbreak

# A span below this is there only to be positive.
NO_SPAN = 1e-9


class InfectionAgeScheme(Scheme):
    offers = ~Need.STATE
    options = ("extinction",)
    initial_ahead = ("susceptible",)
    model: InfectionAge

    @property
    def estimates_error(self) -> bool:
        return self._has_domain or self.job.is_run

    def step_rules(self) -> list[StepRule]:
        if not self._takes_steps:
            return []
        survey, model, is_run = self._survey, self._survey.model, self.job.is_run
        age_spans = [model.max_age] if math.isfinite(model.max_age) and survey.span.end == model.max_age else []
        periods = [model.period] if model.period and model.timed else []
        spans, others = (age_spans, periods) if is_run else (periods, age_spans)
        coarsest = survey.coarsest_step(self._susceptible.max(axis=1))
        if is_run and self.job.carried is not None:
            coarsest = float(self.job.carried["ages"][1])
        return [StepRule("dt", spans, coarsest, [*others, *survey.time_jumps, *survey.age_jumps])]

    def memory(self) -> float:
        if self.space is None or Need.WAVE in self.job.needs:
            return 0.0
        model, nodes, dt = self.model, self.space.nodes + 100, self.job.numerics.dt
        ages = self._survey.span.end / dt + 2 if dt and self._takes_steps else 0
        tables = (model.count + 8) * any(each.depends_on("x") for each in model.rates)
        states = 5 if self.job.is_run else (2 * BASIS + 8) * model.is_seasonal
        return model.count * nodes * (8.0 * (states + tables) * ages + 3000)

    def habitat(self) -> RenewalHabitat | UnevenHabitat:
        return self._outbreak.habitat if self.job.is_run else self._habitat

    def discretised(self) -> Discretisation | None:
        from fem_epi.engines.renewal.course import count_ages
        from fem_epi.engines.renewal.domain import EvenDomain, UnevenDomain

        if self.space is None or not self._has_domain:
            return None
        if self._has_one_mode:
            assert isinstance(self._habitat, RenewalHabitat)
            return EvenDomain(self._survey, self.space, self.observer, self._habitat.theory)
        dt = self.job.numerics.required("dt", "give the step in the age of infection") if self._takes_steps else None
        if dt:
            count_ages(self._survey.span, dt, self._survey.span_key)
            if self.model.period and self.model.timed:
                self.job.numerics.steps_in(self.model.period, "period")
        self._require_memory()
        return UnevenDomain(self._survey, self.space, self.observer, self._susceptible, dt)

    def stepper(self, solution: Solution) -> Stepper:
        return self._outbreak.stepper(solution)

    @cached_property
    def _survey(self) -> Survey:
        numerics = self.job.numerics
        # Auxiliary runs have a looser tolerance, but must follow the same ages.
        return Survey(
            self.model,
            self.space,
            min(numerics.tolerance, 1e-8) if self.job.is_auxiliary else numerics.tolerance,
            self.job.end_time,
        )

    @cached_property
    def _outbreak(self) -> "InitialOutbreak":
        from fem_epi.engines.renewal.course import count_ages
        from fem_epi.engines.renewal.front import InitialOutbreak

        assert self.space is not None
        count_ages(self._survey.span, self.job.numerics.required("dt", "give the time step"), self._survey.span_key)
        self._require_memory()
        return InitialOutbreak(self._survey, self.space, self.job)

    @cached_property
    def _habitat(self) -> RenewalHabitat | UnevenHabitat:
        ahead = initial_values(self.model, self.job, "susceptible")
        uneven = [each.key for each in ahead if each.constant is None]
        lacking = dict.fromkeys(("domain_r0", "domain_growth_rate") if self.space and not self._has_domain else ())
        return habitat_of(
            self.model, lambda: self._survey, np.array([each.constant for each in ahead]), uneven, lacking
        )

    @cached_property
    def _susceptible(self) -> Array:
        """At the start, as (groups, nodes)."""
        assert self.space is not None
        if self.job.carried is not None:
            return self.job.carried["ahead"][:, None]
        values = [each(self.space.sites)[:, 0] for each in initial_values(self.model, self.job, "susceptible")]
        return np.array([np.broadcast_to(each, self.space.nodes) for each in values])

    @property
    def _has_domain(self) -> bool:
        repeats = bool(self.model.period) or not self.model.timed
        return self.space is not None and Need.THRESHOLD in self.job.needs and repeats

    @property
    def _has_one_mode(self) -> bool:
        from fem_epi.engines.renewal.domain import share_one_mode

        even = all(each.constant is not None for each in initial_values(self.model, self.job, "susceptible"))
        return bool(self.space and even and not self.model.varies_in_space and share_one_mode(self.model, self.space))

    @property
    def _takes_steps(self) -> bool:
        if not self._has_domain or self._has_one_mode:
            return self.job.is_run
        return self.model.is_seasonal or self._survey.span.end > NO_SPAN

    def _require_memory(self) -> None:
        what = f"{self.space and self.space.nodes} nodes and their ages of infection"
        require_memory(self.memory(), what, "use a larger dt or size", "numerics.dt")
