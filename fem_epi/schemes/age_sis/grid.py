"""The ages and phases of a scheme, and where it takes the rates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.coefficient import Coefficient


@dataclass(frozen=True)
class Samples:
    """The `ages` at which a rate is taken. Each entry is the mean of a run of them, which starts at its `firsts`."""

    ages: Array
    shares: Array
    firsts: Array

    @classmethod
    def at(cls, ages: Array) -> "Samples":
        return cls(ages, np.ones(len(ages)), np.arange(len(ages)))

    def __len__(self) -> int:
        return len(self.firsts)

    def __getitem__(self, entries: slice) -> "Samples":
        bounds = np.append(self.firsts, len(self.ages))[entries.start : entries.stop + 1]
        chosen = slice(bounds[0], bounds[-1])
        return Samples(self.ages[chosen], self.shares[chosen], bounds[:-1] - bounds[0])

    def means(self, values: Array, axis: int) -> Array:
        """The `axis` is counted from the end. One of length 1, or that is missing, stays so."""
        if values.ndim < -axis or values.shape[axis] == 1 or len(self.ages) == len(self):
            return values
        return np.add.reduceat(values * self.shares.reshape(-1, *[1] * (-1 - axis)), self.firsts, axis)


@dataclass(frozen=True)
class Grid(ABC):
    """`steps` of `dt` span the ages, and `phases` of them the period. `breaks` gives the ages at which a rate jumps."""

    dt: float
    steps: int
    phases: int
    breaks: Callable[[Coefficient], Array]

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
    def in_sums(self, rate: Coefficient) -> Samples:
        """For a rate in an integral over the ages: an entry for each age."""

    @abstractmethod
    def in_steps(self, rate: Coefficient) -> list[Samples]:
        """For each part of a step: an entry for the step to each age from 1."""

    def phase_times(self, lag: float = 0.0) -> Array:
        return self.dt * ((np.arange(self.phases) - lag) % self.phases)
