"""The sweep in Kim's scheme. Each age is a periodic problem of its own, since it depends on itself a step before."""

from typing import NamedTuple

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.age_sis.generation import LinearSweep, SISGeneration
from fem_epi.engines.age_sis.hosts import behind
from fem_epi.engines.age_sis.kim.departures import SEASONAL_CEILING, excess_warning, prevalence_ceiling, step_warning
from fem_epi.engines.age_sis.kim.stepping import KimSteps
from fem_epi.engines.interface import Equilibrium
from fem_epi.kernels.age_sis.kim_terms import cycle_terms, rescale
from fem_epi.operators.transport.shifted import NOTHING

UNBOUNDED = np.full((1, 1), np.inf)
# What the solves' own error may add to a prevalence of 1.
ROUND_OFF = 1e-9


class BaseState(NamedTuple):
    """The infected and forces to linearise about; None at the disease-free state. `strength` scales γ and κ."""

    about: Array | None
    forces: Array | None
    strength: float


class KimGeneration(SISGeneration[KimSteps]):
    @property
    def prevalence_ceiling(self) -> float:
        return prevalence_ceiling(self.component.hosts)

    def keeps_order(self, infected: Array) -> bool:
        """Where the infected exceed the hosts, more contact would lower them."""
        unsafe = self.contact.count and self.prevalence_ceiling > 1
        return not unsafe or self._greatest_prevalence(infected) <= 1 + ROUND_OFF

    def extremes(self, state: Equilibrium | None) -> Array:
        exceeds = state is not None and self.prevalence_ceiling > 1
        return np.array([self.contagions.max(), self._greatest_prevalence(state.state) if state and exceeds else 0])

    def warnings(self, extremes: Array) -> list[str]:
        return step_warning(extremes[0], self.component.grid) + excess_warning(extremes[1])

    def sweep_ages(
        self, u: Array, infected: Array, accuracy: float, discount: float, tangent: BaseState | None = None
    ) -> None:
        steps, (newborn, forces) = self.component.steps, self.split(u)
        stale, saved = steps.block("stale", newborn), steps.block("saved", newborn)
        stale[:], infected[0] = infected[0], newborn
        for age in range(1, len(infected)):
            younger, here = infected[age - 1], infected[age]
            hosts = UNBOUNDED if tangent else self.component.hosts.at_age(age)
            rescale.on_rows(here.shape, younger, stale, hosts, SEASONAL_CEILING, here, saved)
            stale, saved = saved, stale
            diagonal, source, lag, crowding = self.terms(
                age, younger, self.contact.at_age(forces, age), discount, tangent
            )
            steps.solver.solve_cycle(
                diagonal, source, lag, here, accuracy / self.shape[0], None if tangent else crowding
            )

    def linearised(self, about: Array | None, infected: Array) -> LinearSweep:
        forces = None if about is None else self.forces_of(about)

        def linear_pass(u: Array, accuracy: float, discount: float, strength: float) -> Array:
            try:
                self.sweep_ages(u, infected, accuracy, discount, BaseState(about, forces, strength))
            except ArithmeticError:
                # They would be the next pass's guess.
                infected[:] = 0
                raise
            return self.offspring(infected, strength)

        return linear_pass

    def terms(self, age: int, younger: Array, force: Array, discount: float, tangent: BaseState | None) -> list[Array]:
        """The diagonal, source, lag and crowding at one age."""
        component, state, state_force = self.component, NOTHING, NOTHING if tangent else force
        if tangent and tangent.about is not None and tangent.forces is not None:
            state, state_force = tangent.about[age], self.contact.at_age(tangent.forces, age)
        terms = [component.steps.block(name, younger) for name in ("diagonal", "source", "lag", "crowding")]
        given = (*component.rates.to_age(age), component.hosts.at_age(age), state, state_force, force, younger)
        strength = tangent.strength if tangent else 1.0
        cycle_terms.on_rows(younger.shape, component.grid.dt, strength, discount, *given, *terms)
        return terms

    def iterate(self, infected: Array, accuracy: float) -> None:
        """The paper's iteration takes `I⁻` from the last iterate."""
        component, dt, tolerance = self.component, self.component.grid.dt, accuracy / len(infected)
        infected[0], forces = self.split(self.offspring(infected))
        for age in range(1, len(infected)):
            rates, hosts, force = (
                component.rates.to_age(age),
                component.hosts.at_age(age),
                self.contact.at_age(forces, age),
            )
            younger, here = infected[age - 1], infected[age]
            if here.shape[1] > 1:
                component.steps.solve(rates, hosts, force, behind(younger), behind(here), here, tolerance)
                continue
            # The paper's (4.3).
            g = dt * rates.transmission
            diagonal = dt * (rates.mortality + rates.recovery + force) + g * hosts
            source = younger + g * here * (2 * hosts - here) + dt * force * hosts
            component.steps.solver.solve(diagonal, source, here, tolerance)

    def _greatest_prevalence(self, infected: Array) -> float:
        return max(float(ratio(each, self.component.hosts.at_age(age)).max()) for age, each in enumerate(infected))
