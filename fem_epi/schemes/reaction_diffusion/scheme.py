"""What a reaction-diffusion system offers the tasks."""

from functools import cached_property

from fem_epi.core.solution import Solution
from fem_epi.fronts.habitat import UnevenHabitat
from fem_epi.models.reaction_diffusion import SystemModel
from fem_epi.schemes.interface import Scheme
from fem_epi.schemes.reaction_diffusion.habitat import SystemHabitat, habitat_of
from fem_epi.solvers.marching import Stepper


class ReactionDiffusionScheme(Scheme):
    tasks = ("evolve", "threshold", "profile")
    tasks_without_mesh = ("threshold", "profile")
    model: SystemModel

    @cached_property
    def _habitat(self) -> SystemHabitat | UnevenHabitat:
        return habitat_of(self.model, self.space.mesh.dimension if self.space else 1)

    def habitat(self) -> SystemHabitat | UnevenHabitat:
        return self._habitat

    def stepper(self, solution: Solution) -> Stepper:
        from fem_epi.schemes.reaction_diffusion.front import front_stepper

        assert self.space is not None
        return front_stepper(self.model, self._habitat, self.space, self.job)
