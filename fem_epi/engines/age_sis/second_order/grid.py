"""The trapezoid rule on the ages up to `max_age`, with each rate by its mean over each half step."""

from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.age_sis.grid import SISGrid
from fem_epi.operators.timeline.averages import Quadrature


class TrapezoidGrid(SISGrid):
    """A mean is taken between the rate's breaks, so a band or a campaign that is shorter than a step still counts."""

    lags = (0.75, 0.25)
    contact_lag = 0
    # Just before and just after. Either alone would shift a breeding season by half a step.
    instants = (1e-7, -1e-7)

    @cached_property
    def ages(self) -> Array:
        return self.dt * np.arange(self.steps + 1)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        return np.maximum(self.ages - self.dt / 2, 0), np.minimum(self.ages + self.dt / 2, self.ages[-1])

    @cached_property
    def weights(self) -> Array:
        weights = np.full(self.steps + 1, self.dt)
        weights[[0, -1]] /= 2
        return weights

    def in_sums(self, rate: Coefficient) -> Quadrature:
        """Taking both sides of an age keeps order 2 where a band ends on it."""
        ages, shares, halves = self._pieces(rate)
        entries = (halves + 1) // 2
        return _runs(ages, shares * self.dt / 2 / self.weights[entries], entries)

    def in_steps(self, rate: Coefficient) -> list[Quadrature]:
        pieces = self._pieces(rate)
        return [_runs(*(each[pieces[2] % 2 == half] for each in pieces)) for half in (0, 1)]

    def in_time(self, rate: Coefficient, times: Array) -> Quadrature:
        """Each time stands for the half step that it lies in, if its own value cannot."""
        if not rate.depends_on("t") or not (breaks := self.breaks(rate, "t")).miss(self.dt):
            return Quadrature.at(times)
        halves = np.floor(2 * times / self.dt)
        return breaks.over(self.dt / 2 * halves, self.dt / 2 * (halves + 1))

    def _pieces(self, rate: Coefficient) -> tuple[Array, Array, Array]:
        """Each point, its share of its half step, and the number of that."""
        quadrature = self.breaks(rate, "a").between(self.dt / 2 * np.arange(2 * self.steps + 1))
        return quadrature.points, quadrature.shares, quadrature.owners


def _runs(ages: Array, shares: Array, entries: Array) -> Quadrature:
    return Quadrature(ages, shares, np.flatnonzero(np.diff(entries, prepend=-1)))
