"""The ages and phases of a scheme, and where it takes the rates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.operators.timeline.averages import Breaks, Quadrature


@dataclass(frozen=True)
class SISGrid(ABC):
    """`steps` of `dt` span the ages, and `phases` of them the period. `breaks` gives a rate's in `a` or in `t`."""

    dt: float
    steps: int
    phases: int
    breaks: Callable[[Coefficient, str], Breaks]

    # How long before the end of a step the rates of each of its parts are taken, in steps.
    lags: ClassVar[tuple[float, ...]]
    # How many steps old the infected are that make up Λ.
    contact_lag: ClassVar[int]
    # The lags over which a rate at an instant is averaged, where the scheme takes one.
    instants: ClassVar[tuple[float, ...]]

    @property
    @abstractmethod
    def ages(self) -> Array: ...

    @property
    @abstractmethod
    def cells(self) -> tuple[Array, Array]:
        """The lower and upper ends of the ages that each entry stands for."""

    @property
    @abstractmethod
    def weights(self) -> Array: ...

    @abstractmethod
    def in_sums(self, rate: Coefficient) -> Quadrature:
        """For a rate in an integral over the ages: an entry for each age."""

    @abstractmethod
    def in_steps(self, rate: Coefficient) -> list[Quadrature]:
        """For each part of a step: an entry for the step to each age from 1."""

    def in_time(self, rate: Coefficient, times: Array) -> Quadrature:
        """An entry for each of the times, which lie within steps or just beside their ends."""
        return Quadrature.at(times)

    def phase_times(self, lag: float = 0.0) -> Array:
        return self.dt * ((np.arange(self.phases) - lag) % self.phases)
