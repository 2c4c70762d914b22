"""The sweep along the characteristics by Strang splitting, and the second-order scheme put together."""

from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.age_sis.generation import LinearSweep, SISGeneration
from fem_epi.engines.age_sis.growth import Growth
from fem_epi.engines.age_sis.method import Method
from fem_epi.engines.age_sis.second_order.grid import TrapezoidGrid
from fem_epi.engines.age_sis.second_order.stepping import StrangCourse, StrangSteps, skew
from fem_epi.kernels.age_sis.cohorts import (
    AT_ZERO,
    BY_SLOPES,
    FLOW,
    KEEPING_SLOPES,
    Force,
    Slopes,
    SweepArrays,
    room_for_slopes,
    sweep_ages,
)


class StrangGeneration(SISGeneration[StrangSteps]):
    """No step iterates, so a pass is exact to round-off whatever accuracy is asked of it."""

    def sweep_ages(self, u: Array, infected: Array, accuracy: float, discount: float) -> None:
        self._sweep_ages(FLOW, u, infected, [Slopes()], discount)

    def linearised(self, about: Array | None, infected: Array) -> LinearSweep:
        slopes = [Slopes()]
        if about is not None:
            # The Jacobian of each half step is the same in every sweep, so it is worked out once.
            slopes = room_for_slopes(infected, bool(self.contact.count))
            self._sweep_ages(KEEPING_SLOPES, np.hstack([about[0], *self.forces_of(about)]), infected, slopes)

        def linear_pass(u: Array, accuracy: float, discount: float, strength: float) -> Array:
            self._sweep_ages(AT_ZERO if about is None else BY_SLOPES, u, infected, slopes, discount, strength)
            return self.offspring(infected, strength)

        return linear_pass

    def _sweep_ages(
        self, how: int, u: Array, infected: Array, slopes: list[Slopes], discount: float = 1.0, strength: float = 1.0
    ) -> None:
        infected[0], forces = self.split(np.ascontiguousarray(u))
        force = Force(forces, self.contact.rows, self.contact.sizes) if self.contact.count else Force()
        heat, dt = self.component.steps.heat.step, self.component.grid.dt
        sweep_ages(how, heat, dt, self._arrays, force, slopes, infected, discount, strength)

    @cached_property
    def _arrays(self) -> SweepArrays:
        (mortality, recovery, transmission), hosts = self.component.rates.cycle, self.component.hosts
        decay = np.exp(-self.component.grid.dt / 4 * mortality)
        return SweepArrays(decay, recovery, transmission, 1 + skew(self.component) ** 2, hosts.shape, hosts.profile)


METHOD = Method(
    TrapezoidGrid,
    StrangSteps,
    lambda component, contact: Growth(StrangGeneration(component, contact)),
    StrangCourse,
    cycles=5,
    states=16,
)
