"""The cohorts' step linearised at the disease-free state, over whole periods of the rates."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.renewal.cohorts import force_of_infection, force_of_newest, grow_older
from fem_epi.engines.renewal.course import InfectionCourse
from fem_epi.solvers.krylov import Root, log_radius, unit_radius

# Moves one group's (nodes, cohorts) over a step, in place.
Movement = Callable[[Array], None]


class RenewalPeriodMap:
    """On states of shape (groups, nodes, ages), with `susceptible` (groups, nodes) held fixed.

    A pass takes as many periods as make up a generation, whose inverse is about `pace`. `options` go to Arnoldi.
    """

    def __init__(
        self, course: InfectionCourse, susceptible: Array, movements: Sequence[Movement], pace: float, **options: object
    ) -> None:
        self._course, self._susceptible, self._movements, self._options = course, susceptible, movements, options
        period = course.model.period or 0.0
        self.duration = period * math.ceil(1 / (pace * period))
        self._steps, self._pace = round(self.duration / course.ages.dt), pace

    def start(self, shape: Array) -> Array:
        """From a value at each node."""
        return np.broadcast_to(shape[:, None], (*self._susceptible.shape, self._course.ages.steps + 1)).copy()

    def r0(self, start: Array, guess: float, tolerance: float) -> Root:
        """The number by which the transmission must be divided for the period map to have spectral radius 1."""
        return unit_radius(self._log_radius, start, guess, tolerance, slope=self._pace * self.duration / 2)

    def growth(self, start: Array, tolerance: float) -> Root:
        root = self._log_radius(1.0, start, lambda _: tolerance)
        return Root(root.value / self.duration, root.vector, root.converged, root.passes)

    def infected(self, state: Array) -> Array:
        return (state @ self._course.ages.counted).sum(axis=0)

    def _log_radius(self, trial_r0: float, start: Array, allowed: Callable[[float], float]) -> Root:
        start, usual = self._after(start, trial_r0)
        if not start.any():
            return Root(-math.inf, np.ones(start.shape), True, 1)

        def apply(state: Array) -> Array:
            image, gain = self._after(state, trial_r0)
            return image * math.exp(min(gain - usual, 600))

        return log_radius(apply, start, allowed, usual, **self._options)

    def _after(self, state: Array, trial_r0: float) -> tuple[Array, float]:
        """The state a pass later, scaled to its size before, and the logarithm of the factor that was taken out."""
        course, ages, size = self._course, self._course.ages, float(np.abs(state).max()) or 1.0
        state, gain, exposed = state / size, 0.0, self._susceptible * (ages.dt / 2 / trial_r0)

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
