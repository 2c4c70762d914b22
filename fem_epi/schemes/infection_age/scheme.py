"""What `infection-age` offers the tasks."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fem_epi.core.solution import Solution
from fem_epi.fronts.habitat import UnevenHabitat
from fem_epi.models.infection_age import InfectionAge
from fem_epi.schemes.infection_age.habitat import RenewalHabitat, initial_values
from fem_epi.schemes.infection_age.renewal import Renewal
from fem_epi.schemes.interface import Scheme
from fem_epi.solvers.marching import Stepper

if TYPE_CHECKING:
    from fem_epi.schemes.infection_age.front import Outbreak


class InfectionAgeScheme(Scheme):
    tasks = ("evolve", "threshold", "profile")
    tasks_without_mesh = ("threshold", "profile")
    model: InfectionAge

    @cached_property
    def _outbreak(self) -> "Outbreak":
        from fem_epi.schemes.infection_age.front import Outbreak

        assert self.space is not None
        return Outbreak(self.model, self.space, self.job)

    def habitat(self) -> RenewalHabitat | UnevenHabitat:
        if self.job.task == "evolve":
            return self._outbreak.habitat
        ahead = initial_values(self.model, self.job, "susceptible")
        if varying := self.model.varies_in_space + [each.key for each in ahead if each.constant is None]:
            return UnevenHabitat(varying[0], {"proven_speed": None, "groups": self.model.names, "age_cut": None})
        renewal = Renewal(self.model, None, np.array([each.constant for each in ahead]))
        return RenewalHabitat(renewal, self.job.numerics.tolerance)

    def stepper(self, solution: Solution) -> Stepper:
        return self._outbreak.stepper(solution)
