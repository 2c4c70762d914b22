"""The steady or periodic state of one component, with the grounds for trusting it."""

from functools import partial

import numpy as np

from fem_epi.schemes.age_sis.generation import Generation
from fem_epi.schemes.age_sis.growth import growth_rate, reproduction_number
from fem_epi.schemes.age_sis.guess import Guess
from fem_epi.schemes.age_sis.monotone import SLACK, Monotone
from fem_epi.schemes.interface import Eigenproblem, Equilibrium, Mode
from fem_epi.solvers.fixed_point import FixedPoint
from fem_epi.solvers.options import Job, Numerics

MOST_SWEEPS, MOST_MONOTONE_SWEEPS = 500, 20_000


class Infection:
    """The infected of one component. A mode or a state is (ages, nodes, phases); a mode may lack its oldest ages."""

    def __init__(self, generation: Generation, job: Job, guess: Guess | None) -> None:
        self.generation, self._numerics, self._companion, self._guess = generation, job.numerics, job.companion, guess

    def next_generation(self) -> Eigenproblem:
        # `max_sweeps` counts passes of the nonlinear problem, so a small one does not hold `r0` back.
        most = max(self._numerics.max_sweeps or 0, MOST_SWEEPS)
        return partial(reproduction_number, self.generation, most=most, guess=self._guess)

    def linearisation(self, mode: Mode | None, about: Equilibrium | None) -> Eigenproblem | None:
        if about and not self.generation.keeps_order(about.state):
            return None
        state = about.state if about and about.endemic else None
        start = state if state is not None else mode.vector if mode else self.generation.hosts()
        return partial(growth_rate, self.generation, state, start, most=MOST_SWEEPS)

    def equilibrium(self, mode: Mode) -> Equilibrium:
        generation, numerics = self.generation, self._numerics
        state = Equilibrium(np.zeros(generation.shape), endemic=mode.value > 1)
        if not state.endemic:
            state.bounds = dict.fromkeys(("lower", "upper"), np.zeros(generation.shape[1:]))
        elif numerics.method == "monotone" and not self._companion:
            _by_monotone_iteration(generation, mode, numerics, state)
        else:
            accelerate(generation, numerics, state, not self._companion, self._guess)
        return state


def accelerate(
    generation: Generation, numerics: Numerics, state: Equilibrium, enclose: bool = True, guess: Guess | None = None
) -> None:
    component, grid = generation.component, generation.component.grid
    state.state = infected = generation.hosts()
    start = everyone = generation.offspring(infected)
    if guess and guess.prevalence(1).any():
        for age, block in enumerate(infected):
            block *= guess.prevalence(age)
        # An iteration from next to nothing is slow to leave it.
        start = np.maximum(generation.offspring(infected), 1e-30 * everyone)
    infected[0] = generation.split(start)[0]
    iteration = FixedPoint(
        lambda u, accuracy, discount: generation.sweep(u, infected, accuracy, discount),
        start,
        component.most_prevalence * everyone,
        component.ground_state,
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
        if not iteration.solve(numerics.tolerance, most, component.iterates.stage("state")):
            state.failures.append(
                f"the state did not converge in {iteration.sweeps} sweeps: its error is about {iteration.error:.2g}; "
                "raise max_sweeps or the tolerance"
            )
        elif enclose:
            state.state = infected.copy()
            if not iteration.enclose(numerics.tolerance, keep):
                state.bounds = {}
    except ArithmeticError:
        state.bounds = {}
        state.failures.append("the solve within one age class stalled; use a smaller dt")
    state.sweeps, state.residual = iteration.sweeps, iteration.error


def _by_monotone_iteration(generation: Generation, mode: Mode, numerics: Numerics, state: Equilibrium) -> None:
    iteration = Monotone(generation, growth_rate(generation, None, mode.vector, 1e-10, MOST_SWEEPS))
    converged = iteration.run(numerics.tolerance, numerics.max_sweeps or MOST_MONOTONE_SWEEPS)
    state.state, state.history = (iteration.upper + iteration.lower) / 2, np.array(iteration.history)
    state.sweeps, state.residual = len(state.history) - 1, float(state.history[-1, 0])
    if iteration.ordered and generation.keeps_order(iteration.upper):
        weights = generation.component.grid.weights
        state.bounds["lower"] = np.tensordot(weights, iteration.lower, 1) * (1 - SLACK)
        state.bounds["upper"] = np.tensordot(weights, iteration.upper, 1) * (1 + SLACK)
    if not converged:
        state.failures.append(
            f"the upper and lower iterates are still {state.residual:.2g} apart after {state.sweeps} sweeps; "
            'raise max_sweeps, or use method = "accelerated"'
        )
