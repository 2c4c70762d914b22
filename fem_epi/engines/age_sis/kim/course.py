"""A step in time of Kim's scheme."""

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.age_sis.course import ComponentStepper
from fem_epi.engines.age_sis.kim.departures import excess_warning, prevalence_ceiling, step_warning
from fem_epi.engines.age_sis.kim.stepping import KimSteps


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
