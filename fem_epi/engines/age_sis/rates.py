"""The model's rates on a grid and a set of nodes. An axis along which a rate does not vary has length 1."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.hosts import Crowding
from fem_epi.engines.age_sis.grid import SISGrid
from fem_epi.models.age_sis import AgeSIS
from fem_epi.operators.timeline.averages import Quadrature

# Expressions are evaluated on no more entries than this at once, to bound their temporaries.
CHUNK = 2_000_000
# Births are taken this share of a step after each phase, so that round-off cannot move the ends of a breeding season.
JUST_AFTER = 1e-9


class Local(NamedTuple):
    mortality: Array
    recovery: Array
    transmission: Array


class SISRates:
    """Arrays over the cycle are (ages, nodes, phases). Those of the steps list their parts in turn, and may repeat.

    The unknowns are the hosts and the infected over the `density`, a column, so γ and Λ carry it as a factor.
    """

    def __init__(self, model: AgeSIS, grid: SISGrid, sites: Sites, density: Array) -> None:
        self.model, self.grid, self.density, self._sites = model, grid, density, sites
        self._constant_in_time: dict[tuple[str, int], Array] = {}
        self._in_steps = cache(grid.in_steps)

    @cached_property
    def crowding(self) -> Array:
        """The density among which a node's hosts live. It is above the mean where the density jumps within the cell."""
        given = self.model.density
        return self.density * Crowding(given)(self._sites) if given and given.switches else self.density

    @cached_property
    def fertility(self) -> Array:
        """Times the weight of each age."""
        return self._at_instants(self.model.fertility, self.fertility_at)

    @cached_property
    def births(self) -> Array | None:
        """The given newborn, as (nodes, phases)."""
        return self._at_instants(self.model.births, self.births_at) if self.model.births else None

    def fertility_at(self, lag: float) -> Array:
        rate = self.model.fertility
        return self._over_cycle(rate, self.grid.in_sums(rate), lag) * self.grid.weights[:, None, None]

    def births_at(self, lag: float) -> Array:
        assert self.model.births is not None
        when = self.grid.in_time(self.model.births, self.grid.phase_times(lag - JUST_AFTER))
        births = self.model.births
        inhabited = births.hosts(self._sites) if births.hosts else 1.0
        return when.means(births(self._sites, t=when.points[None, :]), -1) * inhabited / self.density

    @cached_property
    def mortality(self) -> Array:
        return self._on_steps(self.model.mortality)

    @cached_property
    def cycle(self) -> Local:
        transmission = self._crowded(self._on_steps(self.model.transmission))
        return Local(self.mortality, self._on_steps(self.model.recovery), transmission)

    def to_age(self, age: int) -> Local:
        """The first part of the step to that age, as (nodes, phases)."""
        return Local(*(rate[(age - 1) * len(self.grid.lags) % len(rate)] for rate in self.cycle))

    def at_step(self, step: int) -> list[Local]:
        """The parts of the step that ends then, as (nodes, ages from 1). Only mortality need be periodic."""
        return [
            Local(
                self._at_time(self.model.mortality, (step - lag) % self.grid.phases, part),
                self._at_time(self.model.recovery, step - lag, part),
                self._crowded(self._at_time(self.model.transmission, step - lag, part)),
            )
            for part, lag in enumerate(self.grid.lags)
        ]

    def _at_instants(self, rate: Coefficient, at_lag: Callable[[float], Array]) -> Array:
        values = [at_lag(lag) for lag in (self.grid.instants if rate.depends_on("t") else [0.0])]
        return sum(values[1:], values[0]) / len(values)

    def _crowded(self, transmission: Array) -> Array:
        return transmission * self.crowding if self.model.density and transmission.any() else transmission

    def _at_time(self, rate: Coefficient, steps: float, part: int) -> Array:
        if (rate.key, part) in self._constant_in_time:
            return self._constant_in_time[rate.key, part]
        samples, when = self._in_steps(rate)[part], self.grid.in_time(rate, np.array([steps * self.grid.dt]))
        values = when.means(rate(self._sites, t=when.points[:, None, None], a=samples.points[None]), -3)
        values = np.ascontiguousarray(samples.means(values.reshape(values.shape[-2:]), -1))
        if not rate.depends_on("t"):
            self._constant_in_time[rate.key, part] = values
        return values

    def _on_steps(self, rate: Coefficient) -> Array:
        parts = [self._over_cycle(rate, *each) for each in zip(self._in_steps(rate), self.grid.lags, strict=True)]
        return parts[0] if len(parts) == 1 else np.stack(parts, axis=1).reshape(-1, *parts[0].shape[1:])

    def _over_cycle(self, rate: Coefficient, samples: Quadrature, lag: float) -> Array:
        when = self.grid.in_time(rate, self.grid.phase_times(lag))
        sizes = {"a": len(samples), "x": len(self._sites), "t": self.grid.phases}
        values = np.empty([size if rate.depends_on(name) else 1 for name, size in sizes.items()])
        stride = max(1, CHUNK // values[0].size)
        for first in range(0, len(values), stride):
            some = samples[first : first + stride]
            at_points = rate(self._sites, t=when.points[None, None, :], a=some.points[:, None, None])
            values[first : first + stride] = some.means(when.means(at_points, -1), -3)
        return values
