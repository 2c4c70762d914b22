"""Strang splitting along the characteristics: half a step of reaction, a step of diffusion, half a step of reaction."""

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.fem.heat import Heat
from fem_epi.fem.operator import Operator
from fem_epi.fem.shifted import NOTHING
from fem_epi.schemes.age_sis.rates import Local
from fem_epi.schemes.age_sis.reaction import Reaction
from fem_epi.schemes.age_sis.steps import AgeStep, Ends, Step, Tangent, behind
from fem_epi.simd.compiler import columns

MOST_CORRECTIONS = 5000


class SecondOrder:
    def __init__(self, operator: Operator, dt: float, max_age: float) -> None:
        self._heat, self._dt = Heat(operator, dt, max_age), dt
        self.keeps_modes = self._heat.exact

    def survival(self, mortality: list[Array], eigenvalue: float) -> Array:
        return np.exp(-self._dt * (eigenvalue + (mortality[0] + mortality[1]) / 2))

    def survive(self, mortality: list[Array], younger: Array, hosts: Array, tolerance: float) -> None:
        hosts[:] = self._diffused(younger * np.exp(-self._dt / 2 * mortality[0])) * np.exp(-self._dt / 2 * mortality[1])

    def begin(self, newborn: Array) -> None:
        """No solve here needs a guess."""

    def age_step(self, age_step: AgeStep, younger: Array, infected: Array, tangent: Tangent | None) -> None:
        first, second = self._halves(age_step.rates, Ends(behind(age_step.hosts.start), age_step.hosts.end))
        younger, force = behind(younger), Ends(behind(age_step.force.start), age_step.force.end)
        if tangent is None:
            infected[:] = second(age_step.discount * self._diffused(first(younger, force.start)), force.end)
            return
        if tangent.infected is None or tangent.force is None:
            early, late = first.slopes_at_zero(tangent.strength), second.slopes_at_zero(tangent.strength)
        else:
            start = behind(tangent.infected.start), behind(tangent.force.start)
            early, late = first.slopes(*start), second.slopes(self._diffused(first(*start)), tangent.force.end)
        middle = age_step.discount * self._diffused(early[0] * younger + early[1] * force.start)
        infected[:] = late[0] * middle + late[1] * force.end

    def iterate(self, age_step: AgeStep, younger: Array, infected: Array) -> None:
        self.age_step(age_step, younger, infected, None)

    def advance(self, step: Step, infected: Array, memory: dict[str, Array]) -> Array:
        """Initial data seldom fit the birth condition, so the cohort born at time 0 has a jump.

        Its two sides are carried apart, in `memory`, and their mean stands in the sums; otherwise order 2 is lost.
        """
        ages, cohort = infected.shape[1], slice(step.number - 1, step.number)
        before = NOTHING if step.force is None else step.force(step.number - 1, infected)[:, :-1]
        hosts = Ends(step.hosts.start[:, :-1], step.hosts.end[:, 1:])
        first, second = self._halves(step.rates, hosts)
        middle = self._diffused(first(infected[:, :-1], before))
        jumps = step.number < ages
        if jumps:
            rates = [Local(*(columns(rate, cohort) for rate in part)) for part in step.rates]
            early, late = self._halves(rates, Ends(*(end[:, cohort] for end in hosts)))
            sides = self._diffused(early(memory["sides"], columns(before, cohort)))

        # The second half needs Λ at the end of the step, which is found by iterating from nothing upwards.
        later, force = np.empty_like(infected), NOTHING
        for _ in range(MOST_CORRECTIONS):
            later[:, 1:] = second(middle, force)
            if jumps:
                ends = late(sides, columns(force, cohort))
                later[:, step.number] = ends.mean(axis=1) if step.number < ages - 1 else ends[:, 0]
            step.finish(later)
            used, force = force, NOTHING if step.force is None else step.force(step.number, later)[:, 1:]
            if (np.abs(force - used) <= step.tolerance * force).all():
                if jumps:
                    memory["sides"] = ends
                return later
        raise ArithmeticError("the force of infection between ages did not settle")

    def _halves(self, rates: list[Local], hosts: Ends) -> tuple[Reaction, Reaction]:
        return Reaction(rates[0], hosts.start, self._dt, False), Reaction(rates[1], hosts.end, self._dt, True)

    def _diffused(self, block: Array) -> Array:
        block = np.ascontiguousarray(block)
        self._heat(block)
        return block
