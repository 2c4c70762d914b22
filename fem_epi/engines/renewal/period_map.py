"""The cohorts' step linearised at the disease-free state, over whole periods of the rates."""

import math
from collections.abc import Sequence

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.renewal.cohorts import force_of_infection, force_of_newest, grow_older
from fem_epi.engines.renewal.course import InfectionCourse
from fem_epi.operators.transport.transport import Propagator
from fem_epi.solvers.krylov import Preconditioner
from fem_epi.solvers.threshold.operators import PeriodOperator


class RenewalPeriodMap(PeriodOperator):
    """On states of shape (groups, nodes, ages), with `susceptible` (groups, nodes) held fixed.

    A pass takes as many periods as make up a generation, whose inverse is about `pace`.
    """

    def __init__(
        self,
        course: InfectionCourse,
        susceptible: Array,
        movements: Sequence[Propagator],
        pace: float,
        precondition: Preconditioner | None = None,
    ) -> None:
        self._course, self._susceptible, self._movements, self._precondition = (
            course,
            susceptible,
            movements,
            precondition,
        )
        period = course.model.period or 0.0
        self.duration = period * math.ceil(1 / (pace * period))
        self._steps, self.pace = round(self.duration / course.ages.dt), pace

    def start(self, given: Array | None) -> Array:
        """It may be given as a column, with a value for each node."""
        return np.ones((*self._susceptible.shape, self._course.ages.steps + 1)) * (1.0 if given is None else given)

    def preconditioner(self, discount: float) -> Preconditioner | None:
        return self._precondition

    def steepness(self, vector: Array, factor: float) -> float:
        return self.pace * self.duration / 2

    def infected(self, state: Array) -> Array:
        return (state @ self._course.ages.counted).sum(axis=0)

    def __call__(self, vector: Array, factor: float, discount: float = 0.0) -> tuple[Array, float]:
        course, ages, size = self._course, self._course.ages, float(np.abs(vector).max()) or 1.0
        state, gain, exposed = vector / size, -discount * self.duration, self._susceptible * (factor * ages.dt / 2)

        def infect(number: int) -> None:
            half = course.half_step(number)
            force = force_of_infection(half, state)
            state[:, :, 0] += exposed * (force + force_of_newest(half, exposed / 2 * force))

        for step in range(self._steps):
            infect(2 * step)
            first, second = course.half_step(2 * step), course.half_step(2 * step + 1)
            for group, (cohorts, move) in enumerate(zip(state, self._movements, strict=True)):
                moving = cohorts[:, : ages.steps + ages.pooled] * first.survive[group]
                move(moving)
                grow_older(cohorts, moving * second.survive[group], ages)
            infect(2 * step + 1)
            if largest := float(np.abs(state).max()):
                state /= largest
                gain += math.log(largest)
        return state * size, gain
