"""One sweep along the characteristics: from the newborn and Λ at all phases to those of the next generation."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Generic, Protocol

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.age_sis.components import Component, StepsType
from fem_epi.engines.age_sis.contact import Contact
from fem_epi.engines.interface import Equilibrium
from fem_epi.kernels.age_sis.sums import age_sum


class LinearSweep(Protocol):
    def __call__(self, u: Array, accuracy: float, discount: float, strength: float) -> Array:
        """The next `u`. `strength` scales γ, κ and q, and is 1 except at the disease-free state."""


class SISGeneration(ABC, Generic[StepsType]):
    """An unknown `u` is (nodes, columns): the newborn at each phase, then each distinct force at each phase.

    `infected` is (ages, nodes, phases), perhaps of the first ages only, and holds the last pass. A `discount` scales
    what is carried over each step.
    """

    def __init__(self, component: Component[StepsType], contact: Contact) -> None:
        self.component, self.contact, grid = component, contact, component.grid
        self.shape = (len(grid.ages), len(component.nodes), grid.phases)
        handing_on = (component.rates.fertility.max(axis=(1, 2)) > 0) & bool(np.any(component.inherited))
        # Older ages have no say in the next generation.
        self.active_ages = int(np.flatnonzero(contact.infectious | handing_on).max(initial=0)) + 1
        # Hosts only grow older, so a chain of cases must now and then pass to someone younger.
        self.renews = bool(handing_on[1:].any()) or contact.reaches_younger

    @abstractmethod
    def sweep_ages(self, u: Array, infected: Array, accuracy: float, discount: float) -> None:
        """Fills `infected`."""

    @abstractmethod
    def linearised(self, about: Array | None, infected: Array) -> LinearSweep:
        """About those infected, or about the disease-free state. Its sweeps fill `infected`."""

    def iterate(self, infected: Array, accuracy: float) -> None:
        """One step of the monotone iteration, in place."""
        self.sweep_ages(self.offspring(infected), infected, accuracy, 1.0)

    @property
    def prevalence_ceiling(self) -> float:
        """The bound on the prevalence that the scheme guarantees."""
        return 1.0

    def keeps_order(self, infected: Array) -> bool:
        """Whether the sweep is monotone on all states up to these infected."""
        return True

    def extremes(self, state: Equilibrium | None) -> Array:
        """Figures whose largest over all components decide the `warnings`."""
        return np.empty(0)

    def warnings(self, extremes: Array) -> list[str]:
        return []

    def hosts(self) -> Array:
        """A new array of all the hosts."""
        hosts = self.component.hosts
        return np.multiply(hosts.shape, hosts.profile, out=np.empty(self.shape))

    @cached_property
    def everyone(self) -> Array:
        """The next generation's unknown if all hosts were infected."""
        return self.offspring(self.hosts())

    @cached_property
    def contagions(self) -> Array:
        """The largest `γ v` in the step to each age from 1."""
        rates, hosts = self.component.rates, self.component.hosts
        return np.array([np.max(rates.to_age(age).transmission * hosts.at_age(age)) for age in range(1, self.shape[0])])

    def offspring(self, infected: Array, strength: float = 1.0) -> Array:
        """The next `u`. The quadrature of the births includes the newborn themselves, so it is solved for them."""
        fertility, inherited = self.component.rates.fertility, strength * self.component.inherited
        own, parents = inherited * fertility[0], slice(1, min(len(infected), self.active_ages))
        if own.max() >= 1:
            raise OverflowError("the newborn replace themselves at once")
        born = age_sum(fertility[parents], infected[parents]) if np.any(inherited) else np.zeros(self.shape[1:])
        born *= inherited / (1 - own)
        return np.hstack([born, *self.forces_of(infected)]) if self.contact.count else born

    def forces_of(self, infected: Array) -> Array:
        if not self.contact.count:
            return np.empty((0, *self.shape[1:]))
        return self.contact.forces(infected) * self.component.rates.crowding

    def split(self, u: Array) -> tuple[Array, Array]:
        parts = u.reshape(len(u), -1, self.shape[2]).transpose(1, 0, 2)
        return parts[0], parts[1:]
