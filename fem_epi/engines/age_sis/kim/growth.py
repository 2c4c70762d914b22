"""`r0` and growth in Kim's scheme, where an age class infects itself and empty cohorts swallow infection."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.age_sis.growth import R0, Balance, Growth, ModeGuess, ProbedMode
from fem_epi.engines.age_sis.kim.departures import has_empty_cohorts
from fem_epi.engines.age_sis.kim.generation import KimGeneration
from fem_epi.engines.age_sis.kim.self_infection import with_self_infection
from fem_epi.solvers.perron.bracketing import OVERFLOW, Radius, RadiusNotFound

UNBALANCED = (
    "no scaling of the infection rates brings Kim's scheme to its threshold, so r0 is given as the factor by which the "
    'infected change in a generation; check it with scheme = "second-order"'
)
# The logarithms of r0 that are searched.
LOWEST, HIGHEST = -7.0, 50.0
# A change of sign with more growth than this left over is a pole, and no root.
BALANCED = 1e-5


class KimGrowth(Growth):
    generation: KimGeneration

    def leading(self, balance: Balance, start: ModeGuess) -> ProbedMode:
        return with_self_infection(self.generation, balance, super().leading(balance, start))

    def has_one_root(self, balance: Balance) -> bool:
        return balance.title != R0 or not has_empty_cohorts(self.generation.component.hosts)

    def pole(self, balance: Balance) -> float:
        """Where an age class first keeps itself infected. A root may lie as near to it as the tolerance."""
        exactly = replace(balance, tolerance=max(balance.tolerance / 100, 1e-13))
        within_an_age = with_self_infection(self.generation, exactly, ProbedMode(-math.inf, np.empty(0), True))
        return max(super().pole(balance), within_an_age.value)

    def solve_r0(self, balance: Balance, start: ModeGuess) -> ProbedMode:
        mode = super().solve_r0(balance, start)
        unsure = not mode.converged or has_empty_cohorts(self.generation.component.hosts)
        return self._from_one(balance, start.u, mode) if unsure and self.generation.renews and start.u.any() else mode

    def _from_one(self, balance: Balance, start: Array, found: ProbedMode) -> ProbedMode:
        """Infection that is handed on to an empty cohort is lost, so more γ can mean less growth.

        Then there may be several roots or none. The one to report is on the side of 1 that the growth calls for.
        """
        from scipy.optimize import brentq

        generation = self.generation
        infected = np.zeros((generation.active_ages, *generation.shape[1:]))
        stage = generation.component.iterates.stage("growth in a generation")
        growth = Radius(self.family(balance, infected), start, balance.tolerance, balance.max_passes // 8, stage)
        try:
            at_one = growth(0.0)
        except RadiusNotFound:
            return replace(found, converged=False)
        settled, mode = growth.last.converged, infected.copy()
        if found.converged and (found.value > 1) == (at_one > 0):
            return found
        near, stride = 0.0, math.copysign(0.5, at_one)
        with suppress(RadiusNotFound):
            while LOWEST < near < HIGHEST:
                if (there := growth(near + stride)) == OVERFLOW and at_one < 0:
                    break
                if there * at_one <= 0:
                    root = brentq(growth, near, near + stride, xtol=balance.tolerance)
                    if abs(growth(root)) < BALANCED:
                        return ProbedMode(math.exp(root), infected, True)
                    break
                near, stride = near + stride, 1.5 * stride
        if at_one < 0 and settled:
            return ProbedMode(math.exp(at_one), mode, True, UNBALANCED)
        return ProbedMode(found.value, found.vector, False)
