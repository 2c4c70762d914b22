"""The rectangle rule on the ages below `max_age`, with rates at the end of a step."""

from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.age_sis.grid import SISGrid
from fem_epi.operators.timeline.averages import Quadrature


class RectangleGrid(SISGrid):
    lags = instants = (0.0,)
    contact_lag = 1

    @cached_property
    def ages(self) -> Array:
        return self.dt * np.arange(self.steps)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        return self.ages, self.ages + self.dt

    @cached_property
    def weights(self) -> Array:
        return np.full(self.steps, self.dt)

    def in_sums(self, rate: Coefficient) -> Quadrature:
        return Quadrature.at(self.ages)

    def in_steps(self, rate: Coefficient) -> list[Quadrature]:
        return [Quadrature.at(self.ages[1:])]
