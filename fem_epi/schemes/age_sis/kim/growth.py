"""`r0` and growth in Kim's scheme, where an age class infects itself and empty cohorts swallow infection."""

import math
from contextlib import suppress

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.fem.shifted import NotSettled
from fem_epi.schemes.age_sis.growth import Balance, Growth
from fem_epi.schemes.age_sis.kim.doubts import has_empty_cohorts
from fem_epi.schemes.age_sis.kim.generation import KimGeneration
from fem_epi.schemes.age_sis.kim.self_infection import with_self_infection
from fem_epi.schemes.interface import Mode
from fem_epi.solvers.perron import Family, Root, perron_root

UNBALANCED = "no divisor of the infection rates brings Kim's scheme to balance, so r0 is its growth per generation"
# The logarithms of r0 that are searched, and of the largest growth that a number can hold.
LOWEST, HIGHEST, OVERFLOW = -7.0, 50.0, 700.0
# A change of sign with more growth than this left over is a pole, and no root.
BALANCED = 1e-5


class KimGrowth(Growth):
    generation: KimGeneration

    def leading(self, balance: Balance, start: Array, guess: float) -> Mode:
        return with_self_infection(self.generation, balance, super().leading(balance, start, guess))

    def divisor(self, balance: Balance, start: Array, guess: float) -> Mode:
        mode = super().divisor(balance, start, guess)
        doubtful = not mode.converged or has_empty_cohorts(self.generation.component.hosts)
        return self._from_one(balance, start, mode) if doubtful and self.generation.renews and start.any() else mode

    def _from_one(self, balance: Balance, start: Array, found: Mode) -> Mode:
        """Infection that is handed on to an empty cohort is lost, so more γ can mean less growth.

        Then there may be several roots or none. The one to report is on the side of 1 that the growth calls for.
        """
        from scipy.optimize import brentq

        generation, component = self.generation, self.generation.component
        infected, roots = np.zeros((generation.active_ages, *generation.shape[1:])), [Root(0.0, start, 0.0, True)]
        linear_pass = generation.linearised(None, infected)

        def growth(logarithm: float) -> float:
            def scaled_pass(u: Array, parameter: float, accuracy: float, discount: float) -> Array:
                return linear_pass(u, accuracy, discount, math.exp(-logarithm)) * math.exp(-parameter)

            last = roots[-1].vector
            try:
                first = math.log(scaled_pass(last, 0.0, 1e-3, 1.0).max() / last.max() + 1e-300)
            except ArithmeticError:
                if logarithm < 0:
                    raise NotSettled from None
                return OVERFLOW
            family = Family(scaled_pass, component.ground_state, component.grid.dt, len(infected), 30.0)
            stage = component.iterates.stage(f"growth at r0 = {math.exp(logarithm):.12g}")
            roots.append(perron_root(family, last, first, balance.tolerance, balance.max_passes // 4, stage))
            if logarithm and not roots[-1].converged:
                raise NotSettled
            return max(roots[-1].parameter, -OVERFLOW)

        at_one = growth(0.0)
        settled, mode = roots[-1].converged, infected.copy()
        if found.converged and (found.value > 1) == (at_one > 0):
            return Mode(found.value, found.vector, settled)
        near, stride = 0.0, math.copysign(0.5, at_one)
        with suppress(NotSettled):
            while settled and LOWEST < near < HIGHEST:
                if growth(near + stride) * at_one <= 0:
                    root = brentq(growth, near, near + stride, xtol=balance.tolerance)
                    if abs(roots[-1].parameter) < BALANCED:
                        return Mode(math.exp(root), infected, True)
                    break
                near, stride = near + stride, 1.5 * stride
        if settled and at_one < 0:
            return Mode(math.exp(at_one), mode, True, UNBALANCED)
        return Mode(found.value, found.vector, False)
