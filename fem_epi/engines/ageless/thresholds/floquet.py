"""The infected while they are rare and the seasons turn."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import symbol
from fem_epi.engines.ageless.states.cycle import PeriodSteps
from fem_epi.engines.ageless.states.disease_free import DiseaseFree
from fem_epi.engines.ageless.thresholds.invasion import SteadyInvasion, combined
from fem_epi.engines.ageless.thresholds.linear_period import FACTOR, LinearPeriod
from fem_epi.engines.ageless.thresholds.slow_modes import SlowModes
from fem_epi.solvers.krylov import Root, log_radius, unit_radius
from fem_epi.solvers.shift_invert import Monitor

# Modes of the mean rates are only starts.
ROUGH = 1e-3


class SeasonalInvasion:
    """As `SteadyInvasion`, with its modes at phase 0.

    The reproduction number is the divisor of the new infections at which the map over a period has radius 1 (Wang and
    Zhao, J. Dynam. Differential Equations, 2008).
    """

    def __init__(self, mean: SteadyInvasion, without: DiseaseFree, seasons: PeriodSteps) -> None:
        self._mean, self._without, self._seasons = mean, without, seasons
        self._rate = max(mean.fastest_loss, mean.pace)
        self._slow_modes = SlowModes(mean.piece, mean.species, seasons.period)

    @cached_property
    def forward(self) -> LinearPeriod:
        return self._period(adjoint=False)

    @cached_property
    def backward(self) -> LinearPeriod:
        return self._period(adjoint=True)

    def divisor(
        self, start: Array | None, tolerance: float, monitor: Monitor = None, guess: float | None = None
    ) -> Root:
        if not self._mean.infects:
            return Root(0.0, self._mean.even, True, 0)
        if start is None or not guess or guess == math.inf:
            rough = self._mean.divisor(None, ROUGH)
            start, guess = rough.vector, rough.value if 0 < rough.value < math.inf else 1.0
        start = self._mean.start(start)
        # The new infections for each of the infected, over a period, are about how fast the radius falls.
        weighted = start / self._mean.norm(start) ** 2
        slope = self._seasons.period * (weighted * self._mean.gains()(start)).sum() / (weighted * start).sum() / guess

        def radius(divisor: float, start: Array, allowed: Callable[[float], float]) -> Root:
            return self.radius(divisor, start, allowed, monitor)

        return unit_radius(radius, start, guess, tolerance, slope or 1.0)

    def growth(self, start: Array | None, tolerance: float, monitor: Monitor = None) -> Root:
        start = self._mean.growth(None, ROUGH).vector if start is None else start
        found = self.radius(1.0, self._mean.start(start), lambda value: tolerance, monitor)
        return Root(found.value / self._seasons.period, found.vector, found.converged, found.passes)

    def radius(
        self,
        divisor: float,
        start: Array,
        allowed: Callable[[float], float],
        monitor: Monitor = None,
        adjoint: bool = False,
    ) -> Root:
        """The logarithm of the spectral radius over a period."""
        period, norm = self.backward if adjoint else self.forward, self._mean.norm(start)
        scale: list[float] = []

        def apply(z: Array) -> Array:
            image, log = period(z * norm, 1 / divisor)
            scale[:] = scale or [log]
            return image / norm * math.exp(min(log - scale[0], 600))

        seen = monitor and (lambda passes, residual, z: monitor(passes, residual, (z * norm).real))
        found = log_radius(
            apply,
            start / norm,
            lambda value: allowed(value + scale[0]),
            monitor=seen,
            precondition=self._slow_modes.corrected,
        )
        mode = found.vector * norm
        return Root(found.value + scale[0], mode / np.abs(mode).max(), found.converged, found.passes)

    def _period(self, adjoint: bool) -> LinearPeriod:
        mean, without = self._mean, self._without
        whole, new = mean.formulas
        # The new infections are taken out before they are put back, so that a large divisor costs them no digits.
        slopes = combined(combined(whole, new, -1.0), new, symbol(FACTOR))
        given = [mean.piece.reactions.fields[k] for k in without.host_fields], without.middles
        return LinearPeriod(mean.piece, mean.species, slopes, self._seasons, self._rate, given, adjoint)
