"""One sweep up the ages: from the newborn and Λ at all phases to those of the next generation."""

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.schemes.age_sis.components import Component
from fem_epi.schemes.age_sis.contact import Contact
from fem_epi.schemes.age_sis.steps import AgeStep, Ends, Tangent
from fem_epi.simd.compiler import Block, CompiledLoop, Like, Target, width_for
from fem_epi.simd.lanes import put, take


class Generation:
    """An unknown `u` is (nodes, columns): the newborn at each phase, then each distinct force at each phase.

    `infected` is (ages, nodes, phases), and holds the last sweep.
    """

    def __init__(self, component: Component, contact: Contact) -> None:
        self.component, self.contact, grid = component, contact, component.grid
        self.shape = (len(grid.ages), len(component.nodes), grid.phases)
        self.inherited = component.rates.model.vertical_transmission * component.hosts.scale
        counts = contact.infectious | (component.rates.births.any(axis=(1, 2)) & (self.inherited > 0))
        # Older ages have no say in the next generation.
        self.active_ages = int(np.flatnonzero(counts).max(initial=-1)) + 1

    def hosts(self) -> Array:
        """A new array of all the hosts."""
        hosts = self.component.hosts
        return np.multiply(hosts.shape, hosts.profile, out=np.empty(self.shape))

    def greatest_prevalence(self, infected: Array) -> float:
        return max(float(ratio(each, self.component.hosts.at_age(age)).max()) for age, each in enumerate(infected))

    def keeps_order(self, infected: Array) -> bool:
        """Up to these infected. Contact would cure those who are more than their hosts."""
        unsafe = self.contact.count and self.component.most_prevalence > 1
        return not unsafe or self.greatest_prevalence(infected) <= 1 + 1e-9

    def sweep(
        self,
        u: Array,
        infected: Array,
        accuracy: float,
        discount: float = 1.0,
        *,
        about: Array | None = None,
        strength: float | None = None,
    ) -> Array:
        """Fills `infected`, which may hold the first ages only, and returns the next `u`.

        Given a `strength`, the sweep is linearised: about the infected `about`, or about none.
        """
        newborn, forces = self.split(u)
        scheme, tolerance = self.component.scheme, accuracy / self.shape[0]
        known = None if about is None else self.forces_of(about)
        scheme.begin(infected[0])
        infected[0] = newborn
        for age in range(1, len(infected)):
            tangent = None if strength is None else self.tangent(age, strength, about, known)
            scheme.age_step(self.age_step(age, forces, tolerance, discount), infected[age - 1], infected[age], tangent)
        return self.offspring(infected, strength or 1.0)

    def iterate(self, infected: Array, accuracy: float) -> None:
        """One step of the monotone iteration, in place."""
        infected[0], forces = self.split(self.offspring(infected))
        for age in range(1, len(infected)):
            self.component.scheme.iterate(
                self.age_step(age, forces, accuracy / len(infected)), infected[age - 1], infected[age]
            )

    def age_step(self, age: int, forces: Array, tolerance: float, discount: float = 1.0) -> AgeStep:
        hosts = Ends(self.component.hosts.at_age(age - 1), self.component.hosts.at_age(age))
        return AgeStep(self.component.rates.cycle[age], hosts, self._force(forces, age), tolerance, discount)

    def tangent(self, age: int, strength: float, about: Array | None, forces: Array | None) -> Tangent:
        if about is None or forces is None:
            return Tangent(strength=strength)
        return Tangent(Ends(about[age - 1], about[age]), self._force(forces, age), strength)

    def offspring(self, infected: Array, strength: float = 1.0) -> Array:
        """The birth sum holds its own left side, and is solved for it."""
        births, inherited = self.component.rates.births, strength * self.inherited
        born, add = np.zeros(self.shape[1:]), _add_product[width_for(self.shape[2])]
        for age in range(1, min(len(infected), self.active_ages)):
            add(births[age], infected[age], born)
        if inherited * births[0].max() >= 1:
            raise OverflowError("the newborn replace themselves at once")
        return np.hstack([inherited * born / (1 - inherited * births[0]), *self.forces_of(infected)])

    def forces_of(self, infected: Array) -> Array:
        return self.contact.forces(infected) if self.contact.count else np.empty((0, *self.shape[1:]))

    def split(self, u: Array) -> tuple[Array, Array]:
        parts = u.reshape(len(u), -1, self.shape[2]).transpose(1, 0, 2)
        return parts[0], parts[1:]

    def _force(self, forces: Array, age: int) -> Ends:
        return Ends(self.contact.at_age(forces, age - 1), self.contact.at_age(forces, age))


@CompiledLoop
def _add_product(like: Like, weights: Block, values: Block, total: Target) -> None:
    for row in range(len(total)):
        for at in range(0, total.shape[1], len(like)):
            put(total, row, at, take(like, total, row, at) + take(like, weights, row, at) * take(like, values, row, at))
