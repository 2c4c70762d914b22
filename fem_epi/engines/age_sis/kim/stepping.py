"""Kim's scheme: backward Euler along the characteristics, with the infection term split so that it keeps order."""

from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.age_sis.course import ComponentStepper
from fem_epi.engines.age_sis.grid import SISGrid
from fem_epi.engines.age_sis.hosts import behind
from fem_epi.engines.age_sis.kim.departures import excess_warning, prevalence_ceiling, step_warning
from fem_epi.engines.age_sis.rates import Local, SISRates
from fem_epi.kernels.age_sis.kim_terms import step_terms
from fem_epi.operators.timeline.averages import Quadrature
from fem_epi.operators.transport.operator import Operator
from fem_epi.operators.transport.shifted import ShiftedSolver
from fem_epi.solvers.options import Job

# A guess is scaled with the change in the younger, but by no more than this.
LARGEST_RESCALING = 1e6


class RectangleGrid(SISGrid):
    lags = instants = (0.0,)
    contact_lag = 1

    @cached_property
    def ages(self) -> Array:
        return self.dt * np.arange(self.steps)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        return self.ages, self.ages + self.dt

    @cached_property
    def weights(self) -> Array:
        return np.full(self.steps, self.dt)

    def in_sums(self, rate: Coefficient) -> Quadrature:
        return Quadrature.at(self.ages)

    def in_steps(self, rate: Coefficient) -> list[Quadrature]:
        return [Quadrature.at(self.ages[1:])]


class KimSteps:
    keeps_modes = True

    def __init__(self, operator: Operator, rates: SISRates, job: Job) -> None:
        self._rates, self._dt = rates, rates.grid.dt
        self.solver = ShiftedSolver(operator, self._dt)
        self.blocks: dict[str, Array] = {}

    def survival(self, eigenvalue: float) -> Array:
        return 1 / (1 + self._dt * (eigenvalue + self._rates.mortality))

    def survive(self, newborn: Array, hosts: Array, accuracy: float, discount: float) -> None:
        stale, hosts[0], mortality = hosts[0].copy(), newborn, self._rates.mortality
        for age in range(1, len(hosts)):
            younger, change = discount * behind(hosts[age - 1]), behind(ratio(hosts[age - 1], stale))
            stale = hosts[age].copy()
            hosts[age] *= np.minimum(change, LARGEST_RESCALING)
            self.solver.solve(
                self._dt * mortality[(age - 1) % len(mortality)], younger, hosts[age], accuracy / len(hosts)
            )

    def solve(
        self, rates: Local, hosts: Array, force: Array, younger: Array, previous: Array, out: Array, tolerance: float
    ) -> None:
        """The infected from those a step younger, and those of the same age a step ago."""
        diagonal, source = self.block("diagonal", out), self.block("source", out)
        step_terms.on_rows(out.shape, self._dt, *rates, hosts, force, younger, previous, diagonal, source, out)
        self.solver.solve(diagonal, source, out, tolerance)

    def block(self, name: str, like: Array) -> Array:
        """Scratch memory of that shape."""
        if name not in self.blocks or self.blocks[name].shape != like.shape:
            self.blocks[name] = np.empty(like.shape)
        return self.blocks[name]


class KimCourse(ComponentStepper[KimSteps]):
    def advanced(self, step: int) -> Array:
        (rates,), hosts, extremes = self.component.rates.at_step(step), self.hosts(step), self.memory["extremes"]
        extremes[0] = max(extremes[0], _largest_product(rates.transmission, hosts[:, 1:]))
        before, later = self.infected, np.empty_like(self.infected)
        force = self.force(step, before, slice(1, None))
        self.component.steps.solve(
            rates, hosts[:, 1:], force, before[:, :-1], before[:, 1:], later[:, 1:], self.tolerance
        )
        self.add_newborn(step, later)
        if prevalence_ceiling(self.component.hosts) > 1 and (later > hosts).any():
            extremes[1] = max(extremes[1], ratio(later, hosts).max())
        return later

    def warnings(self, extremes: Array) -> list[str]:
        return step_warning(extremes[0], self.component.grid) + excess_warning(extremes[1])


def _largest_product(first: Array, second: Array) -> float:
    for axis in (0, 1):
        if 1 in (first.shape[axis], second.shape[axis]):
            first, second = first.max(axis=axis, keepdims=True), second.max(axis=axis, keepdims=True)
    return float((first * second).max())
