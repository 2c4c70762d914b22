"""In Kim's scheme an age class infects itself a step later. That loop leads if births and contact are weaker."""

import math

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.age_sis.growth import Balance, ProbedMode
from fem_epi.engines.age_sis.kim.generation import KimGeneration, Tangent
from fem_epi.operators.transport.shifted import NOTHING
from fem_epi.solvers.perron.acceleration import Family
from fem_epi.solvers.perron.root import PerronRoot, perron_root

# An age class whose growth in a period cannot pass this, at the best root so far, cannot move that root.
NO_GROWTH = 1e-7


def with_self_infection(generation: KimGeneration, balance: Balance, mode: ProbedMode) -> ProbedMode:
    """That mode, or the one of a single age if it leads."""
    component, (ages, nodes, phases) = generation.component, generation.shape
    nobody, forces = np.zeros((nodes, phases)), None if balance.about is None else generation.forces_of(balance.about)

    def terms(age: int, parameter: float) -> tuple[Array, Array]:
        strength, discount = balance.scaling(parameter)
        # Contact within an age counts here only where the pass over all ages was left out.
        within = NOTHING if generation.renews else generation.contact.within(age) * component.rates.density
        diagonal, by_contact, lag, _ = generation.terms(
            age, nobody, within, discount, Tangent(balance.about, forces, strength)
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
