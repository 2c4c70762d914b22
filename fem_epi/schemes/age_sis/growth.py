"""The linearised scheme: `r0`, and the rate at which a small disturbance grows."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.fem.shifted import NotSettled
from fem_epi.schemes.age_sis.generation import Generation
from fem_epi.schemes.age_sis.guess import Guess
from fem_epi.schemes.age_sis.kim.stepping import Kim
from fem_epi.schemes.interface import Mode
from fem_epi.solvers.perron import Family, Root, perron_root

UNBALANCED = "no divisor of the infection rates brings Kim's scheme to balance, so r0 is its growth per generation"


@dataclass(frozen=True)
class _Problem:
    """`scaling` turns the parameter into the strength of infection and the discount for each step."""

    title: str
    generation: Generation
    about: Array | None
    scaling: Callable[[float], tuple[float, float]]
    tolerance: float
    most: int


def reproduction_number(generation: Generation, tolerance: float, most: int, guess: Guess | None = None) -> Mode:
    problem = _Problem("r0", generation, None, lambda logarithm: (math.exp(-logarithm), 1.0), tolerance, most)
    start = generation.offspring(generation.hosts())
    mode = None
    if guess and guess.r0 > 0:
        near = generation.offspring(generation.hosts() * guess.mode())
        mode = _leading(problem, near, math.log(guess.r0), 0.7, 0.7) if near.any() else None
    if mode is None or not mode.converged:
        mode = _leading(problem, start, math.log(_rough_r0(generation)), 0.7, 0.7)
    if start.any() and (not mode.converged or generation.component.has_empty_cohorts):
        return _from_one(problem, start, mode)
    return Mode(math.exp(mode.value), mode.vector, mode.converged)


def _from_one(problem: _Problem, start: Array, found: Mode) -> Mode:
    """Kim's scheme loses the infection that it hands on to an empty cohort, so more γ can mean less growth.

    Then there may be several roots or none. The one to report lies on the side of 1 that the growth there calls for.
    """
    from scipy.optimize import brentq

    generation, component = problem.generation, problem.generation.component
    infected, roots = np.zeros((generation.active_ages, *generation.shape[1:])), [Root(0.0, start, 0.0, True)]

    def growth(logarithm: float) -> float:
        def sweep(u: Array, parameter: float, accuracy: float, discount: float) -> Array:
            return generation.sweep(u, infected, accuracy, discount, strength=math.exp(-logarithm)) * math.exp(
                -parameter
            )

        try:
            first = math.log(sweep(roots[-1].vector, 0.0, 1e-3, 1.0).max() / roots[-1].vector.max() + 1e-300)
        except ArithmeticError:
            infected[:] = 0
            if logarithm < 0:
                raise NotSettled from None
            return 700.0
        family = Family(sweep, component.ground_state, component.grid.dt, len(infected), 30.0)
        stage = component.iterates.stage(f"growth at r0 = {math.exp(logarithm):.12g}")
        roots.append(perron_root(family, roots[-1].vector, first, problem.tolerance, problem.most // 4, stage))
        if logarithm and not roots[-1].converged:
            raise NotSettled
        return max(roots[-1].parameter, -700.0)

    at_one = growth(0.0)
    settled, mode = roots[-1].converged, infected.copy()
    if found.converged and (found.value > 0) == (at_one > 0):
        return Mode(math.exp(found.value), found.vector, settled)
    near, stride = 0.0, math.copysign(0.5, at_one)
    with suppress(NotSettled):
        while settled and -7 < near < 50:
            if growth(near + stride) * at_one <= 0:
                root = brentq(growth, near, near + stride, xtol=problem.tolerance)
                if abs(roots[-1].parameter) < 1e-5:
                    return Mode(math.exp(root), infected, True)
                break
            near, stride = near + stride, 1.5 * stride
    if settled and at_one < 0:
        return Mode(math.exp(at_one), mode, True, UNBALANCED)
    return Mode(math.exp(found.value), found.vector, False)


def growth_rate(generation: Generation, about: Array | None, start: Array, tolerance: float, most: int) -> Mode:
    """For each unit of time, about those infected or about none. `start` is a guess at the eigenvector's infected."""
    grid = generation.component.grid
    title = "growth" if about is None else "attraction"
    problem = _Problem(title, generation, about, lambda rate: (1.0, math.exp(-rate * grid.dt)), tolerance, most)
    return _leading(problem, generation.offspring(start), 0.0, 3 / (grid.dt * grid.steps), 0.7 / grid.dt)


def _rough_r0(generation: Generation) -> float:
    """Large enough, as a rule, for a first sweep to stay finite."""
    component, dt = generation.component, generation.component.grid.dt
    caught = [
        np.max(parts[0].transmission * component.hosts.at_age(age))
        for age, parts in enumerate(component.rates.cycle)
        if parts
    ]
    cured = sum(np.min(parts[0].recovery) for parts in component.rates.cycle if parts)
    return float(max(1.0, 2 * dt * max(caught), dt * sum(caught) / (3 + dt * cured)))


def _leading(problem: _Problem, start: Array, guess: float, reach: float, self_infection_reach: float) -> Mode:
    generation, component = problem.generation, problem.generation.component
    infected = np.zeros((max(generation.active_ages, 1), *generation.shape[1:]))

    def sweep(u: Array, parameter: float, accuracy: float, discount: float) -> Array:
        strength, own = problem.scaling(parameter)
        try:
            return generation.sweep(u, infected, accuracy, discount * own, about=problem.about, strength=strength)
        except ArithmeticError:
            infected[:] = 0
            raise

    mode = Mode(-math.inf, infected, True)
    if start.any():
        family = Family(sweep, component.ground_state, component.grid.dt, len(infected), reach)
        root = perron_root(
            family, start, guess, problem.tolerance, problem.most, component.iterates.stage(problem.title)
        )
        mode = Mode(root.parameter, infected, root.converged)
    if isinstance(component.scheme, Kim):
        return _with_self_infection(problem, component.scheme, mode, self_infection_reach)
    return mode


def _with_self_infection(problem: _Problem, kim: Kim, mode: Mode, reach: float) -> Mode:
    """In Kim's scheme an age class infects itself a step later. That loop leads if births and contact are weaker."""
    generation, component = problem.generation, problem.generation.component
    ages, nodes, phases = generation.shape
    nobody, known = np.zeros((nodes, phases)), None if problem.about is None else generation.forces_of(problem.about)
    no_force = np.zeros((generation.contact.count, 1, 1))

    def terms(age: int, parameter: float) -> tuple[Array, Array]:
        strength, discount = problem.scaling(parameter)
        tangent = generation.tangent(age, strength, problem.about, known)
        diagonal, _, lag, _ = kim.cycle_terms(generation.age_step(age, no_force, 0.0, discount), nobody, tangent)
        return diagonal, lag

    def bound(age: int, parameter: float) -> float:
        """On the logarithm of the growth in a period."""
        diagonal, lag = terms(age, parameter)
        with np.errstate(divide="ignore"):
            return float(np.log((lag / (1 + diagonal)).max(axis=0)).sum())

    def solve(age: int, guess: float) -> tuple[Root, Array]:
        cycle = np.zeros((nodes, phases))

        def period(u: Array, parameter: float, accuracy: float, discount: float) -> Array:
            diagonal, lag = terms(age, parameter)
            for n in range(phases):
                one = slice(n, n + 1)
                kim.solver.solve(diagonal[:, one], discount * lag[:, one] * u, cycle[:, one], accuracy / phases)
                u = cycle[:, one]
            return u.copy()

        family = Family(period, component.ground_state, component.grid.dt, phases, reach)
        stage = component.iterates.stage(f"{problem.title} within age {age}")
        return perron_root(family, np.ones((nodes, 1)), guess, problem.tolerance, problem.most, stage), cycle

    def best() -> float:
        return mode.value if math.isfinite(mode.value) else 0.0

    bounds = {age: bound(age, best()) for age in range(1, ages)}
    for age in sorted(bounds, key=bounds.__getitem__, reverse=True):
        if math.isinf(bounds[age]) or (math.isfinite(mode.value) and (bounds[age] < 0 or bound(age, best()) < 1e-7)):
            continue
        root, cycle = solve(age, best())
        if root.parameter > mode.value:
            infected = np.zeros((age + 1, nodes, phases))
            infected[age] = cycle
            mode = Mode(root.parameter, infected, root.converged)
    return mode
