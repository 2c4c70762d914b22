"""The infected of one component through time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Generic

import numpy as np

from fem_epi.core.arrays import Array, row_sums
from fem_epi.core.errors import InputError
from fem_epi.engines.age_sis.components import Component, StepsType


class ComponentStepper(ABC, Generic[StepsType]):
    """`infected` is (nodes, ages). `memory` is whatever else the scheme carries from step to step.

    `contact` gives the matrix of a step that takes the infected to Λ, if there is contact.
    """

    def __init__(
        self,
        component: Component[StepsType],
        prevalence: Array,
        contact: Callable[[int], Array] | None,
        tolerance: float,
    ) -> None:
        self.component, self._contact, self.tolerance = component, contact, tolerance
        self._at_phase = lru_cache(2)(component.hosts.at_phase)
        self.infected = prevalence * self.hosts(0)
        inheritance = component.inherited * component.rates.fertility
        self.inheritance = np.ascontiguousarray(inheritance.transpose(2, 1, 0))
        if self.inheritance[:, :, 0].max() >= 1:
            raise InputError(
                "is so large that the newborn replace themselves within one step; use a smaller one", "numerics.dt"
            )
        # Every checkpoint has these. A scheme that needs to may keep its largest `γ v` and prevalence there.
        self.memory = {"extremes": np.zeros(2)}
        self.begin()

    def begin(self) -> None:
        """Adds to the memory at the start."""

    @abstractmethod
    def advanced(self, step: int) -> Array:
        """The infected at that step, from those a step before."""

    def warnings(self, extremes: Array) -> list[str]:
        """Warnings at the end, given the largest `extremes` of all components."""
        return []

    def hosts(self, step: int) -> Array:
        return self._at_phase(step % self.component.hosts.profile.shape[2])

    def force(self, step: int, infected: Array, ages: slice) -> Array:
        """Λ at those ages. It has one column if it is the same for all."""
        if self._contact is None:
            return np.zeros((1, 1))
        values = (infected @ self._contact(step)) * self.component.rates.crowding
        return values if values.shape[1] == 1 else values[:, ages]

    def add_newborn(self, step: int, infected: Array) -> None:
        """The quadrature of the births includes the newborn themselves, so it is solved for them."""
        weights = self.inheritance[step % len(self.inheritance)]
        infected[:, 0] = 0
        infected[:, 0] = row_sums(weights, infected) / (1 - weights[:, 0])

    def totals(self, step: int) -> tuple[float, float]:
        mass, weights = self.component.operator.mass, self.component.grid.weights
        return (mass * (self.hosts(step) @ weights)).sum(), mass @ (self.infected @ weights)
