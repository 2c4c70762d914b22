"""The steady or periodic state of one habitat, with the grounds for trusting it."""

from dataclasses import dataclass, field

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.endemic.generation import Generation
from fem_epi.endemic.growth import Mode, growth_rate, reproduction_number
from fem_epi.endemic.monotone import SLACK, Monotone
from fem_epi.numerics.fixed_point import FixedPoint
from fem_epi.numerics.options import Numerics

MOST_SWEEPS, MOST_MONOTONE_SWEEPS = 500, 20_000
RATE_TOLERANCE = 1e-6


@dataclass
class Equilibrium:
    """`bounds` holds the `lower` and `upper` infected, summed over age, if they were proved.

    `history` is that of the monotone method.
    """

    infected: Array
    failures: list[str] = field(default_factory=list)
    bounds: dict[str, Array] = field(default_factory=dict)
    sweeps: int = 0
    residual: float = 0.0
    greatest_prevalence: float = 0.0
    growth: float | None = None
    history: Array | None = None


def find_threshold(generation: Generation, numerics: Numerics) -> Mode:
    # `max_sweeps` counts passes of the nonlinear problem, so a small one does not hold `r0` back.
    return reproduction_number(generation, numerics.tolerance, max(numerics.max_sweeps or 0, MOST_SWEEPS))


def find_equilibrium(generation: Generation, numerics: Numerics, mode: Mode) -> Equilibrium:
    state = Equilibrium(np.zeros(generation.shape))
    endemic = mode.value > 1
    if not endemic:
        state.bounds = dict.fromkeys(("lower", "upper"), np.zeros(generation.shape[1:]))
    elif numerics.method == "monotone":
        _by_monotone_iteration(generation, mode, numerics, state)
    else:
        accelerate(generation, numerics, state)
    if generation.habitat.most_prevalence > 1:
        state.greatest_prevalence = generation.greatest_prevalence(state.infected)
    if mode.converged and not state.failures and generation.keeps_order(state.infected):
        about, start = (state.infected, state.infected) if endemic else (None, mode.infected)
        growth = growth_rate(generation, about, start, max(numerics.tolerance, RATE_TOLERANCE), MOST_SWEEPS)
        state.growth = growth.value if growth.converged else None
    return state


def accelerate(generation: Generation, numerics: Numerics, state: Equilibrium, enclose: bool = True) -> None:
    habitat, grid = generation.habitat, generation.habitat.grid
    state.infected = infected = generation.hosts()
    start = generation.offspring(infected)
    infected[0] = generation.split(start)[0]
    iteration = FixedPoint(
        lambda u, accuracy, discount: generation.sweep(u, infected, accuracy, discount),
        start,
        habitat.most_prevalence * start,
        habitat.spreading,
        grid.dt,
        len(grid.ages),
    )

    def keep(side: str, accuracy: float) -> bool:
        state.bounds[side] = np.tensordot(grid.weights, infected, 1) * (
            1 + accuracy if side == "upper" else 1 - accuracy
        )
        return generation.keeps_order(infected)

    most = numerics.max_sweeps or MOST_SWEEPS
    try:
        if not iteration.solve(numerics.tolerance, most, habitat.journal.stage("state")):
            state.failures.append(
                f"the state did not converge in {iteration.sweeps} sweeps: its error is about {iteration.error:.2g}; "
                "raise max_sweeps or the tolerance"
            )
        elif enclose:
            state.infected = infected.copy()
            if not iteration.enclose(numerics.tolerance, keep):
                state.bounds = {}
    except ArithmeticError:
        state.bounds = {}
        state.failures.append("the solve within one age class stalled; use a smaller dt")
    state.sweeps, state.residual = iteration.sweeps, iteration.error


def _by_monotone_iteration(generation: Generation, mode: Mode, numerics: Numerics, state: Equilibrium) -> None:
    iteration = Monotone(generation, growth_rate(generation, None, mode.infected, 1e-10, MOST_SWEEPS))
    converged = iteration.run(numerics.tolerance, numerics.max_sweeps or MOST_MONOTONE_SWEEPS)
    state.infected, state.history = (iteration.upper + iteration.lower) / 2, np.array(iteration.history)
    state.sweeps, state.residual = len(state.history) - 1, float(state.history[-1, 0])
    if iteration.ordered and generation.keeps_order(iteration.upper):
        weights = generation.habitat.grid.weights
        state.bounds["lower"] = np.tensordot(weights, iteration.lower, 1) * (1 - SLACK)
        state.bounds["upper"] = np.tensordot(weights, iteration.upper, 1) * (1 + SLACK)
    if not converged:
        state.failures.append(
            f"the upper and lower iterates are still {state.residual:.2g} apart after {state.sweeps} sweeps; "
            'raise max_sweeps, or use method = "accelerated"'
        )
