"""The model's rates on a grid and a set of nodes. An axis along which a rate does not vary has length 1."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.coefficient import Coefficient
from fem_epi.data.sites import Sites
from fem_epi.models.age_sis import AgeSIS
from fem_epi.schemes.age_sis.grid import Grid

# Expressions are evaluated on no more entries than this at once, to bound their temporaries.
CHUNK = 2_000_000


class Local(NamedTuple):
    """Blocks of (nodes, lanes) for one part of a step."""

    mortality: Array
    recovery: Array
    transmission: Array


class Rates:
    """Arrays over the cycle are (ages, nodes, phases). A step ends at each age but the first."""

    def __init__(self, model: AgeSIS, grid: Grid, sites: Sites) -> None:
        self.model, self.grid, self._sites = model, grid, sites
        self._constant_in_time: dict[tuple[str, float], Array] = {}

    @cached_property
    def births(self) -> Array:
        """Fertility times the weight of each age."""
        sides = [self._over_cycle(self.model.fertility, ages, 0.0) for ages in self.grid.sides]
        return sum(sides[1:], sides[0]) / len(sides) * self.grid.weights[:, None, None]

    @cached_property
    def mortality(self) -> list[Array]:
        return self._on_steps(self.model.mortality)

    @cached_property
    def cycle(self) -> list[list[Local]]:
        """For the step to each age from 1, its parts."""
        parts = zip(
            self.mortality, self._on_steps(self.model.recovery), self._on_steps(self.model.transmission), strict=True
        )
        by_part = [
            [Local(*(rate[min(j, len(rate) - 1)] for rate in part)) for j in range(len(self.grid.ages) - 1)]
            for part in parts
        ]
        return [[], *map(list, zip(*by_part, strict=True))]

    def at_step(self, step: int) -> list[Local]:
        """The parts of the step that ends then, with the ages from 1 as lanes. Only mortality need be periodic."""
        return [
            Local(
                self._at_time(self.model.mortality, (step - lag) % self.grid.phases, lag),
                self._at_time(self.model.recovery, step - lag, lag),
                self._at_time(self.model.transmission, step - lag, lag),
            )
            for lag in self.grid.lags
        ]

    def _at_time(self, rate: Coefficient, steps: float, lag: float) -> Array:
        if (rate.key, lag) in self._constant_in_time:
            return self._constant_in_time[rate.key, lag]
        ages = self.grid.ages[None, 1:] - lag * self.grid.dt
        values = np.ascontiguousarray(rate(self._sites, t=steps * self.grid.dt, a=ages))
        if not rate.depends_on("t"):
            self._constant_in_time[rate.key, lag] = values
        return values

    def _on_steps(self, rate: Coefficient) -> list[Array]:
        return [self._over_cycle(rate, self.grid.ages[1:] - lag * self.grid.dt, lag) for lag in self.grid.lags]

    def _over_cycle(self, rate: Coefficient, ages: Array, lag: float) -> Array:
        times = self.grid.phase_times(lag)[None, None, :]
        sizes = {"a": len(ages), "x": len(self._sites), "t": self.grid.phases}
        values = np.empty([size if rate.depends_on(name) else 1 for name, size in sizes.items()])
        stride = max(1, CHUNK // values[0].size)
        for first in range(0, len(values), stride):
            values[first : first + stride] = rate(self._sites, t=times, a=ages[first : first + stride, None, None])
        return values
