"""A reaction-diffusion system on an unbounded habitat."""

from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.solution import Solution
from fem_epi.fronts.habitat import UnevenHabitat
from fem_epi.models.reaction_diffusion import ReactionDiffusion, SystemModel
from fem_epi.schemes.reaction_diffusion.kinetics import Kinetics
from fem_epi.schemes.reaction_diffusion.wave import SystemWave


def habitat_of(model: SystemModel, dimension: int) -> "SystemHabitat | UnevenHabitat":
    system = model.system()
    if system.varies_in_space:
        return UnevenHabitat(system.varies_in_space[0], {"equilibrium": None, **_names(system)})
    return SystemHabitat(model, dimension)


class SystemHabitat:
    def __init__(self, model: SystemModel, dimension: int) -> None:
        self._model, self._dimension = model, dimension
        self.kinetics = Kinetics(model.system(), None, dimension)
        self.r0, self.dispersion = self.kinetics.r0, self.kinetics.dispersion

    @cached_property
    def behind(self) -> Array | None:
        known = self._model.equilibrium()
        return self.kinetics.behind if known is None else np.array(known)

    def describe(self, solution: Solution, speed: float | None) -> None:
        behind, least = self.behind, self.dispersion.minimal_speed
        solution.figures |= {**_names(self.kinetics.system), "equilibrium": None if behind is None else behind.tolist()}
        if behind is None:
            solution.warnings.append("an outbreak comes to no equilibrium")
        solution.warnings += self._model.caveats(None if least is None else (speed or least) <= least * (1 + 1e-9))

    def wave(self, speed: float, decay_rate: float) -> SystemWave:
        return SystemWave(self.kinetics, speed, decay_rate, self._dimension)


def _names(system: ReactionDiffusion) -> dict[str, object]:
    return {"species": system.species, "tracked": system.infected[0]}
