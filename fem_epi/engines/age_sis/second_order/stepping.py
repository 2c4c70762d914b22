"""The steps of Strang's splitting: those of the hosts, and those of the infected in time."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio, row_sums
from fem_epi.engines.age_sis.components import Component
from fem_epi.engines.age_sis.course import ComponentStepper
from fem_epi.engines.age_sis.hosts import Ends
from fem_epi.engines.age_sis.rates import Local, SISRates
from fem_epi.kernels.age_sis.cohorts import SURVIVAL, Force, Slopes, SweepArrays, sweep_ages
from fem_epi.kernels.age_sis.sis_reaction import react
from fem_epi.kernels.age_sis.sums import age_sum
from fem_epi.kernels.compiling.compiler import columns
from fem_epi.operators.transport.heat import Heat
from fem_epi.operators.transport.operator import Operator
from fem_epi.operators.transport.shifted import NOTHING
from fem_epi.solvers.options import Job

# A skew below this comes from a smooth season.
SMOOTH = 1e-5
MAX_CORRECTIONS = 5000


class StrangSteps:
    def __init__(self, operator: Operator, rates: SISRates, job: Job) -> None:
        self._rates, self._dt = rates, rates.grid.dt
        self.heat = Heat(operator, self._dt, rates.model.max_age, cheapest=job.on_coarser_mesh)
        self.keeps_modes = self.heat.exact

    def survival(self, eigenvalue: float) -> Array:
        mortality = self._rates.mortality
        return np.exp(-self._dt * (eigenvalue + (mortality[0::2] + mortality[1::2]) / 2))

    def survive(self, newborn: Array, hosts: Array, accuracy: float, discount: float) -> None:
        hosts[0] = newborn
        sweep_ages(SURVIVAL, self.heat.step, self._dt, SweepArrays(), Force(), [self._survivors], hosts, discount)

    @cached_property
    def _survivors(self) -> Slopes:
        return Slopes(np.exp(-self._dt / 2 * self._rates.mortality))


def skew(component: Component[Any]) -> Array:
    """`(v⁺ − v⁻) / (v⁺ + v⁻)` of those born just after and just before each phase, as (nodes, phases) or one 0.

    A cohort on a jump stands for those two halves, and holds their mean. Its hosts meet others of their own half, so on
    average `1 + skew²` times as many as that mean says. Without this crowding, order 2 is lost.
    """
    rates, none = component.rates, np.zeros((1, 1))
    if not (rates.model.births or rates.model.fertility).depends_on("t"):
        return none
    before, after = (
        rates.births_at(lag) if rates.model.births else age_sum(rates.fertility_at(lag), component.hosts.profile)
        for lag in component.grid.instants
    )
    values = ratio(after - before, after + before)
    return values if np.abs(values).max() > SMOOTH else none


class StrangCourse(ComponentStepper[StrangSteps]):
    """Initial data seldom fit the birth condition, so the cohort born at time 0 has a jump.

    Its two `sides` are carried apart, and their mean stands in the sums; otherwise order 2 is lost.
    """

    def begin(self) -> None:
        skews = skew(self.component)
        self._crowding, self._shares = 1 + skews**2, (1 + skews[:, :1] * [1, -1]) / 2
        self.memory["sides"] = np.column_stack([row_sums(self.inheritance[0], self.infected), self.infected[:, 0]])

    def advanced(self, step: int) -> Array:
        rates, ages, cohort = self._rates(step), self.infected.shape[1], slice(step - 1, step)
        before = self.force(step - 1, self.infected, slice(-1))
        hosts = Ends(self.hosts(step - 1)[:, :-1], self.hosts(step)[:, 1:])
        first, second = self._halves(rates, hosts)
        middle = self._diffused(first(self.infected[:, :-1], before))
        jumps = step < ages
        if jumps:
            own = [Local(*(columns(rate, cohort) for rate in part)) for part in rates]
            early, late = self._halves(own, Ends(*(end[:, cohort] for end in hosts)))
            sides = self._diffused(early(self.memory["sides"], columns(before, cohort)))

        # The second half needs Λ at the end of the step, which is found by iterating from nothing upwards.
        later, force = np.empty_like(self.infected), NOTHING
        for _ in range(MAX_CORRECTIONS):
            later[:, 1:] = second(middle, force)
            if jumps:
                ends = late(sides, columns(force, cohort))
                later[:, step] = (self._shares * ends).sum(axis=1) if step < ages - 1 else ends[:, 0]
            self.add_newborn(step, later)
            used, force = force, self.force(step, later, slice(1, None))
            if (np.abs(force - used) <= self.tolerance * force).all():
                if jumps:
                    self.memory["sides"] = ends
                return later
        raise ArithmeticError("the force of infection between ages did not converge within a step")

    def _rates(self, step: int) -> list[Local]:
        rates = self.component.rates.at_step(step)
        if self._crowding.size == 1:
            return rates
        born = (step - np.arange(1, self.infected.shape[1])) % self._crowding.shape[1]
        return [part._replace(transmission=part.transmission * self._crowding[:, born]) for part in rates]

    def _halves(self, rates: list[Local], hosts: Ends) -> list[Callable[[Array, Array], Array]]:
        """Each takes the infected and Λ."""
        dt = self.component.grid.dt
        return [
            partial(react, dt / 2, second, np.exp(-dt / 4 * part.mortality), part.recovery, part.transmission, end)
            for second, part, end in zip((False, True), rates, hosts, strict=True)
        ]

    def _diffused(self, block: Array) -> Array:
        self.component.steps.heat(block)
        return block
