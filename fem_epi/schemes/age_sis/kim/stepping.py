"""Kim's scheme: backward Euler along the characteristics, with the infection term split so that it keeps order."""

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.fem.operator import Operator
from fem_epi.fem.shifted import NOTHING, ShiftedSolver
from fem_epi.schemes.age_sis.rates import Local
from fem_epi.schemes.age_sis.steps import AgeStep, Step, Tangent, behind
from fem_epi.simd.kim_terms import cycle_terms, rescale, step_terms

# `I(n, j) ≤ V(n, j)` follows from `I(n − 1, j) ≤ V(n, j)`. Where hosts of one age grow fewer with time that can fail,
# and only this bound is left.
MOST_PREVALENCE = 2.0
UNBOUNDED = np.full((1, 1), np.inf)


class Kim:
    keeps_modes = True

    def __init__(self, operator: Operator, dt: float) -> None:
        self.solver, self._dt = ShiftedSolver(operator, dt), dt
        self._blocks: dict[str, Array] = {}

    def survival(self, mortality: list[Array], eigenvalue: float) -> Array:
        return 1 / (1 + self._dt * (eigenvalue + mortality[0]))

    def survive(self, mortality: list[Array], younger: Array, hosts: Array, tolerance: float) -> None:
        self.solver.solve(self._dt * mortality[0], younger, hosts, tolerance)

    def begin(self, newborn: Array) -> None:
        self._block("stale", newborn)[:] = newborn

    def age_step(self, age_step: AgeStep, younger: Array, infected: Array, tangent: Tangent | None) -> None:
        stale, saved = self._block("stale", infected), self._block("saved", infected)
        ceiling = UNBOUNDED if tangent else age_step.hosts.end
        rescale.on_rows(infected.shape, younger, stale, ceiling, MOST_PREVALENCE, infected, saved)
        self._blocks |= {"stale": saved, "saved": stale}
        diagonal, source, lag, crowding = self.cycle_terms(age_step, younger, tangent)
        self.solver.solve_cycle(diagonal, source, lag, infected, age_step.tolerance, None if tangent else crowding)

    def cycle_terms(self, age_step: AgeStep, younger: Array, tangent: Tangent | None) -> list[Array]:
        """The diagonal, source, lag and crowding at one age."""
        state, state_force, strength = NOTHING, age_step.force.end, 1.0
        if tangent:
            state, state_force = (ends.end if ends else NOTHING for ends in (tangent.infected, tangent.force))
            strength = tangent.strength
        terms = [self._block(name, younger) for name in ("diagonal", "source", "lag", "crowding")]
        given = (*age_step.rates[0], age_step.hosts.end, state, state_force, age_step.force.end, younger)
        cycle_terms.on_rows(younger.shape, self._dt, strength, age_step.discount, *given, *terms)
        return terms

    def iterate(self, age_step: AgeStep, younger: Array, infected: Array) -> None:
        (rates,), hosts, force = age_step.rates, age_step.hosts.end, age_step.force.end
        if infected.shape[1] > 1:
            self._solve(rates, hosts, force, behind(younger), behind(infected), infected, age_step.tolerance)
            return
        # The paper's (4.3).
        g = self._dt * rates.transmission
        diagonal = self._dt * (rates.mortality + rates.recovery + force) + g * hosts
        source = younger + g * infected * (2 * hosts - infected) + self._dt * force * hosts
        self.solver.solve(diagonal, source, infected, age_step.tolerance)

    def advance(self, step: Step, infected: Array, memory: dict[str, Array]) -> Array:
        force = NOTHING if step.force is None else step.force(step.number, infected)[:, 1:]
        later = np.empty_like(infected)
        hosts = step.hosts.end[:, 1:]
        self._solve(step.rates[0], hosts, force, infected[:, :-1], infected[:, 1:], later[:, 1:], step.tolerance)
        step.finish(later)
        return later

    def _solve(
        self, rates: Local, hosts: Array, force: Array, younger: Array, previous: Array, out: Array, tolerance: float
    ) -> None:
        diagonal, source = self._block("diagonal", out), self._block("source", out)
        step_terms.on_rows(out.shape, self._dt, *rates, hosts, force, younger, previous, diagonal, source, out)
        self.solver.solve(diagonal, source, out, tolerance)

    def _block(self, name: str, like: Array) -> Array:
        if name not in self._blocks or self._blocks[name].shape != like.shape:
            self._blocks[name] = np.empty(like.shape)
        return self._blocks[name]
