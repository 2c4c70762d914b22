"""The steady or periodic state of one component, with the grounds for trusting it."""

import math

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.age_sis.growth import Growth, ModeGuess, ProbedMode
from fem_epi.engines.age_sis.monotone import SLACK, Monotone
from fem_epi.engines.age_sis.warm_starts import DISTURBANCE, ENTRIES, NEXT_GENERATION, SOLVES, STATE, Guess, warm_start
from fem_epi.engines.interface import Eigenproblem, Equilibrium, Mode
from fem_epi.solvers.fixed_point import FixedPoint
from fem_epi.solvers.options import Job

MAX_PASSES, MAX_MONOTONE_PASSES = 500, 20_000


class Infection:
    """The infected of one component. A mode or a state is (ages, nodes, phases); a mode may lack its oldest ages.

    `warm_starts` holds what a nearby job needs to start each of its solves.
    """

    def __init__(self, growth: Growth, job: Job, guess: Guess) -> None:
        self.growth, self.generation, self._job, self._guess = growth, growth.generation, job, guess
        self.warm_starts = np.zeros((len(SOLVES), len(ENTRIES), *self.generation.shape[1:]))

    def next_generation(self) -> Eigenproblem:
        # `max_sweeps` counts passes of the nonlinear problem, so a small one does not hold `r0` back.
        max_passes = max(self._job.numerics.max_sweeps or 0, MAX_PASSES)
        start = self._guess.start(NEXT_GENERATION) or ModeGuess(self.generation.everyone)
        return lambda tolerance: self._noted(
            NEXT_GENERATION, self.growth.reproduction_number(start, tolerance, max_passes)
        )

    def linearisation(self, mode: Mode | None, about: Equilibrium | None) -> Eigenproblem | None:
        if about and not self.generation.keeps_order(about.state):
            return None
        state = about.state if about and about.endemic else None
        shape = state if state is not None else mode.vector if mode else self.generation.hosts()
        start = self._guess.start(DISTURBANCE) or ModeGuess(self.generation.offspring(shape))
        return lambda tolerance: self._noted(DISTURBANCE, self.growth.growth_rate(state, start, tolerance, MAX_PASSES))

    def equilibrium(self, mode: Mode) -> Equilibrium:
        state = Equilibrium(np.zeros(self.generation.shape), endemic=mode.value > 1)
        if not state.endemic:
            state.bounds = dict.fromkeys(("lower", "upper"), np.zeros(self.generation.shape[1:]))
        elif self._job.numerics.method == "monotone" and not self._job.is_auxiliary:
            self._by_monotone_iteration(mode, state)
        else:
            self.accelerate(state, enclose=not self._job.is_auxiliary)
        return state

    def accelerate(self, state: Equilibrium, enclose: bool) -> None:
        generation, numerics, component = self.generation, self._job.numerics, self.generation.component
        state.state = infected = generation.hosts()
        start = self._guess.state_start(infected)
        infected[0] = generation.split(start)[0]

        def one_pass(u: Array, accuracy: float, discount: float) -> Array:
            generation.sweep_ages(u, infected, accuracy, discount)
            return generation.offspring(infected)

        def keep(side: str, accuracy: float) -> bool:
            state.bounds[side] = self._summed(infected) * (1 + accuracy if side == "upper" else 1 - accuracy)
            return generation.keeps_order(infected)

        ceiling = generation.prevalence_ceiling * generation.everyone
        iteration = FixedPoint(one_pass, start, ceiling, component.ground_state, component.grid.dt, len(infected))
        try:
            if not iteration.solve(
                numerics.tolerance,
                numerics.max_sweeps or MAX_PASSES,
                component.iterates.stage("state"),
                self._guess.response(STATE),
            ):
                state.failures.append(
                    f"the state did not converge in {iteration.passes} passes: its error is about "
                    f"{iteration.error:.2g}; raise max_sweeps or the tolerance"
                )
            elif enclose:
                state.state = infected.copy()
                if not iteration.enclose(numerics.tolerance, keep):
                    state.bounds = {}
        except ArithmeticError:
            state.bounds = {}
            state.failures.append("the solver did not converge within one age class; use a smaller dt")
        state.sweeps, state.residual = iteration.passes, iteration.error
        self.warm_starts[STATE] = warm_start(generation, iteration.response)

    def _by_monotone_iteration(self, mode: Mode, state: Equilibrium) -> None:
        generation, numerics = self.generation, self._job.numerics
        growing = self.growth.growth_rate(None, ModeGuess(generation.offspring(mode.vector)), 1e-10, MAX_PASSES)
        iteration = Monotone(generation, growing)
        converged = iteration.run(numerics.tolerance, numerics.max_sweeps or MAX_MONOTONE_PASSES)
        state.state, state.history = (iteration.upper + iteration.lower) / 2, np.array(iteration.history)
        state.sweeps, state.residual = len(state.history) - 1, float(state.history[-1, 0])
        if iteration.ordered and generation.keeps_order(iteration.upper):
            state.bounds["lower"] = self._summed(iteration.lower) * (1 - SLACK)
            state.bounds["upper"] = self._summed(iteration.upper) * (1 + SLACK)
        if not converged:
            state.failures.append(
                f"the upper and lower iterates are still {state.residual:.2g} apart after {state.sweeps} passes; "
                'raise max_sweeps, or use method = "accelerated"'
            )

    def _summed(self, infected: Array) -> Array:
        return np.tensordot(self.generation.component.grid.weights, infected, 1)

    def _noted(self, solve: int, mode: ProbedMode) -> Mode:
        if mode.converged and math.isfinite(mode.value):
            self.warm_starts[solve] = warm_start(self.generation, mode.response, mode)
        return mode
