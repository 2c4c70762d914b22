"""The pass up the ages by Strang splitting."""

from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.age_sis.generation import Generation, LinearPass
from fem_epi.engines.age_sis.second_order.crowding import skew
from fem_epi.engines.age_sis.second_order.stepping import StrangSteps
from fem_epi.kernels.cohorts import (
    AT_ZERO,
    BY_SLOPES,
    FLOW,
    KEEPING_SLOPES,
    Force,
    Life,
    Slopes,
    climb,
    room_for_slopes,
)


class StrangGeneration(Generation[StrangSteps]):
    """No step iterates, so a pass is exact to round-off whatever accuracy is asked of it."""

    def climb(self, u: Array, infected: Array, accuracy: float, discount: float) -> None:
        self._climb(FLOW, u, infected, [Slopes()], discount)

    def linearised(self, about: Array | None, infected: Array) -> LinearPass:
        slopes = [Slopes()]
        if about is not None:
            # They are the same in every pass, so they are worked out once.
            slopes = room_for_slopes(infected, bool(self.contact.count))
            self._climb(KEEPING_SLOPES, np.hstack([about[0], *self.forces_of(about)]), infected, slopes)

        def linear_pass(u: Array, accuracy: float, discount: float, strength: float) -> Array:
            self._climb(AT_ZERO if about is None else BY_SLOPES, u, infected, slopes, discount, strength)
            return self.offspring(infected, strength)

        return linear_pass

    def _climb(
        self, how: int, u: Array, infected: Array, slopes: list[Slopes], discount: float = 1.0, strength: float = 1.0
    ) -> None:
        infected[0], forces = self.split(np.ascontiguousarray(u))
        force = Force(forces, self.contact.rows, self.contact.sizes) if self.contact.count else Force()
        heat, dt = self.component.steps.heat.step, self.component.grid.dt
        climb(how, heat, dt, self._life, force, slopes, infected, discount, strength)

    @cached_property
    def _life(self) -> Life:
        (mortality, recovery, transmission), hosts = self.component.rates.cycle, self.component.hosts
        decay = np.exp(-self.component.grid.dt / 4 * mortality)
        return Life(decay, recovery, transmission, 1 + skew(self.component) ** 2, hosts.shape, hosts.profile)
