"""The ages and phases of a scheme."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array


@dataclass(frozen=True)
class Grid:
    """`steps` of `dt` span the ages, and `phases` of them the period.

    Kim's scheme has the rectangle rule on the ages below `max_age`, and takes rates at the end of a step. The
    second-order scheme has the trapezoid rule, and takes rates in the middle of each half step.
    """

    dt: float
    steps: int
    phases: int
    second_order: bool

    @cached_property
    def ages(self) -> Array:
        return self.dt * np.arange(self.steps + self.second_order)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """The lower and upper ends of the ages that each entry stands for."""
        lower = self.ages - self.second_order * self.dt / 2
        return np.maximum(lower, 0), np.minimum(lower + self.dt, self.steps * self.dt)

    @cached_property
    def weights(self) -> Array:
        weights = np.full(len(self.ages), self.dt)
        weights[[0, -1]] /= 1 + self.second_order
        return weights

    @property
    def lags(self) -> tuple[float, ...]:
        """How long before the end of a step its rates are taken, in steps."""
        return (0.75, 0.25) if self.second_order else (0.0,)

    @cached_property
    def sides(self) -> list[Array]:
        """The ages whose mean serves an integrand. Both sides of a node keep order 2 where a band ends on it."""
        if not self.second_order:
            return [self.ages]
        quarter = self.dt / 4
        return [np.clip(self.ages + side, quarter, self.steps * self.dt - quarter) for side in (-quarter, quarter)]

    @property
    def contact_lag(self) -> int:
        """How many steps old the infected are that make up Λ."""
        return 0 if self.second_order else 1

    def phase_times(self, lag: float = 0.0) -> Array:
        return self.dt * ((np.arange(self.phases) - lag) % self.phases)
