"""The linearisation at the disease-free state under periodic rates: Floquet exponent and reproduction number."""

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

    The reproduction number is that by which new infections must be divided for the period map to have spectral radius 1
    (Wang and Zhao, J. Dynam. Differential Equations, 2008).
    """

    def __init__(self, mean: SteadyInvasion, disease_free: DiseaseFree, seasons: PeriodSteps) -> None:
        self._mean, self._disease_free, self._seasons = mean, disease_free, seasons
        self._rate = max(mean.fastest_loss, mean.pace)
        self._slow_modes = SlowModes(mean.piece, mean.species, seasons.period)

    @cached_property
    def forward(self) -> LinearPeriod:
        return self._period(adjoint=False)

    @cached_property
    def backward(self) -> LinearPeriod:
        return self._period(adjoint=True)

    def reproduction_number(
        self, start: Array | None, tolerance: float, monitor: Monitor = None, guess: float | None = None
    ) -> Root:
        if not self._mean.infects:
            return Root(0.0, self._mean.even, True, 0)
        if start is None or not guess or guess == math.inf:
            rough = self._mean.reproduction_number(None, ROUGH)
            start, guess = rough.vector, rough.value if 0 < rough.value < math.inf else 1.0
        start = self._mean.start(start)
        # The new infections for each of the infected, over a period, are about how fast the radius falls.
        weighted = start / self._mean.norm(start) ** 2
        slope = self._seasons.period * (weighted * self._mean.gains()(start)).sum() / (weighted * start).sum() / guess

        def radius(trial_r0: float, start: Array, allowed: Callable[[float], float]) -> Root:
            return self.radius(trial_r0, start, allowed, monitor)

        return unit_radius(radius, start, guess, tolerance, slope or 1.0)

    def growth(self, start: Array | None, tolerance: float, monitor: Monitor = None) -> Root:
        start = self._mean.growth(None, ROUGH).vector if start is None else start
        found = self.radius(1.0, self._mean.start(start), lambda value: tolerance, monitor)
        return Root(found.value / self._seasons.period, found.vector, found.converged, found.passes)

    def radius(
        self,
        trial_r0: float,
        start: Array,
        allowed: Callable[[float], float],
        monitor: Monitor = None,
        adjoint: bool = False,
    ) -> Root:
        """The logarithm of the spectral radius over a period."""
        period, norm = self.backward if adjoint else self.forward, self._mean.norm(start)
        scale: list[float] = []

        def apply(z: Array) -> Array:
            image, log = period(z * norm, 1 / trial_r0)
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
        mean, disease_free = self._mean, self._disease_free
        whole, new = mean.formulas
        # The new infections are taken out before they are put back, so that a large `trial_r0` costs them no digits.
        partials = combined(combined(whole, new, -1.0), new, symbol(FACTOR))
        given = [mean.piece.reactions.fields[k] for k in disease_free.host_fields], disease_free.middles
        return LinearPeriod(mean.piece, mean.species, partials, self._seasons, self._rate, given, adjoint)
