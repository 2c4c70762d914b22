"""`r0` and growth in Kim's scheme, where an age class infects itself and empty cohorts swallow infection."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.age_sis.growth import R0, Balance, Growth, ModeGuess, ProbedMode
from fem_epi.engines.age_sis.kim.departures import has_empty_cohorts
from fem_epi.engines.age_sis.kim.generation import BaseState, KimGeneration
from fem_epi.operators.transport.shifted import NOTHING
from fem_epi.solvers.perron.acceleration import Family
from fem_epi.solvers.perron.bracketing import OVERFLOW, Radius, RadiusNotFound
from fem_epi.solvers.perron.root import PerronRoot, perron_root

# An age class whose growth in a period cannot pass this, at the best root so far, cannot move that root.
NO_GROWTH = 1e-7
UNBALANCED = (
    "no scaling of the infection rates brings Kim's scheme to its threshold, so r0 is given as the factor by which the "
    'infected change in a generation; check it with scheme = "second-order"'
)
# The logarithms of r0 that are searched.
LOWEST, HIGHEST = -7.0, 50.0
# A change of sign with more growth than this left over is a pole, and no root.
BALANCED = 1e-5


def with_self_infection(generation: KimGeneration, balance: Balance, mode: ProbedMode) -> ProbedMode:
    """That mode, or the one of a single age if it leads."""
    component, (ages, nodes, phases) = generation.component, generation.shape
    nobody, forces = np.zeros((nodes, phases)), None if balance.about is None else generation.forces_of(balance.about)

    def terms(age: int, parameter: float) -> tuple[Array, Array]:
        strength, discount = balance.scaling(parameter)
        # Contact within an age counts here only where the pass over all ages was left out.
        within = NOTHING if generation.renews else generation.contact.within(age) * component.rates.density
        diagonal, by_contact, lag, _ = generation.terms(
            age, nobody, within, discount, BaseState(balance.about, forces, strength)
        )
        return diagonal, lag + by_contact

    def bound(age: int, parameter: float) -> float:
        """On the logarithm of the growth in a period."""
        diagonal, lag = terms(age, parameter)
        with np.errstate(divide="ignore"):
            return float(np.log((lag / (1 + diagonal)).max(axis=0)).sum())

    def solve(age: int, guess: float) -> tuple[PerronRoot, Array]:
        cycle = np.zeros((nodes, phases))

        def period(u: Array, parameter: float, accuracy: float, discount: float) -> Array:
            diagonal, lag = terms(age, parameter)
            for n in range(phases):
                one = slice(n, n + 1)
                component.steps.solver.solve(
                    diagonal[:, one], discount * lag[:, one] * u, cycle[:, one], accuracy / phases
                )
                u = cycle[:, one]
            return u.copy()

        family = Family(period, component.ground_state, component.grid.dt, phases, balance.step_reach)
        stage = component.iterates.stage(f"{balance.title} within age {age}")
        return perron_root(family, np.ones((nodes, 1)), guess, balance.tolerance, balance.max_passes, stage), cycle

    def best() -> float:
        return mode.value if math.isfinite(mode.value) else 0.0

    bounds = {age: bound(age, best()) for age in range(1, ages)}
    for age in sorted(bounds, key=bounds.__getitem__, reverse=True):
        if math.isinf(bounds[age]) or (
            math.isfinite(mode.value) and (bounds[age] < 0 or bound(age, best()) < NO_GROWTH)
        ):
            continue
        root, cycle = solve(age, best())
        if root.parameter > mode.value:
            infected = np.zeros((age + 1, nodes, phases))
            infected[age] = cycle
            mode = ProbedMode(root.parameter, infected, root.converged)
    return mode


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
