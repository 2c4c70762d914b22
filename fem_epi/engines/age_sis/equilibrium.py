"""The steady or periodic state of one component, with the grounds for trusting it."""

import math
from dataclasses import replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.age_sis.growth import Growth, ModeGuess, ProbedMode
from fem_epi.engines.age_sis.monotone import SLACK, Monotone
from fem_epi.engines.age_sis.warm_starts import DISTURBANCE, ENTRIES, NEXT_GENERATION, SOLVES, STATE, Guess, warm_start
from fem_epi.engines.interface import Epidemic, Equilibrium, Mode
from fem_epi.solvers.fixed_point import FixedPoint
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.options import Job
from fem_epi.solvers.states.problem import Attempt, Start, StateProblem
from fem_epi.solvers.threshold.operators import OwnSolver

MAX_PASSES, MAX_MONOTONE_PASSES = 500, 20_000


class Infection(StateProblem):
    """The infected of one component. A mode or a state is (ages, nodes, phases); a mode may lack its oldest ages.

    `warm_starts` holds what a nearby job needs to start each of its solves. The state is unique, and is
    found by solvers that keep order, from a start of their own or from the leading mode.
    """

    infected = np.zeros(0, bool)

    def __init__(self, growth: Growth, job: Job, guess: Guess) -> None:
        self.growth, self.generation, self._job, self._guess = growth, growth.generation, job, guess
        self.warm_starts = np.zeros((len(SOLVES), len(ENTRIES), *self.generation.shape[1:]))

    def next_generation(self) -> OwnSolver:
        # `max_sweeps` counts passes of the nonlinear problem, so a small one does not hold `r0` back.
        max_passes = max(self._job.numerics.max_sweeps or 0, MAX_PASSES)
        start = self._guess.start(NEXT_GENERATION) or ModeGuess(self.generation.everyone)
        return lambda tolerance: self._noted(
            NEXT_GENERATION, self.growth.reproduction_number(start, tolerance, max_passes)
        )

    def linearisation(self, mode: Mode | None) -> OwnSolver:
        return self._growth_about(None, mode)

    def epidemic(self, mode: Mode | None) -> Epidemic:
        assert mode is not None

        def disease_free(start: Array | None) -> Attempt:
            bounds = dict.fromkeys(("lower", "upper"), np.zeros(self.generation.shape[1:]))
            return Attempt(np.zeros(self.generation.shape), "converged", bounds=bounds)

        def disturbances(about: Equilibrium) -> list[OwnSolver]:
            state = about.state if about.endemic else None
            return [self._growth_about(state, mode)] if self.generation.keeps_order(about.state) else []

        starts, iterates = [Start(mode.vector)] * (mode.value > 1), self.generation.component.iterates
        return Epidemic(self, iterates, mode.value, disease_free, disturbances, first_starts=starts)

    def solve(self, start: Start, tolerance: float, iterates: Iterates, max_steps: int | None) -> Attempt:
        if self._job.numerics.method == "monotone":
            return self._by_monotone_iteration(start.state, tolerance, max_steps or MAX_MONOTONE_PASSES)
        return self.accelerated(tolerance, iterates, max_steps or MAX_PASSES, enclose=not self._job.is_auxiliary)

    def _growth_about(self, state: Array | None, mode: Mode | None) -> OwnSolver:
        shape = state if state is not None else mode.vector if mode else self.generation.hosts()
        start = self._guess.start(DISTURBANCE) or ModeGuess(self.generation.offspring(shape))
        return lambda tolerance: self._noted(DISTURBANCE, self.growth.growth_rate(state, start, tolerance, MAX_PASSES))

    def accelerated(self, tolerance: float, iterates: Iterates, max_passes: int, enclose: bool) -> Attempt:
        generation, component, bounds, failure = self.generation, self.generation.component, {}, ""
        state = infected = generation.hosts()
        start = self._guess.state_start(infected)
        infected[0] = generation.split(start)[0]

        def one_pass(u: Array, accuracy: float, discount: float) -> Array:
            generation.sweep_ages(u, infected, accuracy, discount)
            return generation.offspring(infected)

        def keep(side: str, accuracy: float) -> bool:
            bounds[side] = self._summed(infected) * (1 + accuracy if side == "upper" else 1 - accuracy)
            return generation.keeps_order(infected)

        ceiling = generation.prevalence_ceiling * generation.everyone
        iteration = FixedPoint(one_pass, start, ceiling, component.ground_state, component.grid.dt, len(infected))
        try:
            if not iteration.solve(tolerance, max_passes, iterates, self._guess.response(STATE)):
                failure = (
                    f"the state did not converge in {iteration.passes} passes: its error is about "
                    f"{iteration.error:.2g}; raise max_sweeps or the tolerance"
                )
            elif enclose:
                state = infected.copy()
                if not iteration.enclose(tolerance, keep):
                    bounds.clear()
        except ArithmeticError:
            bounds.clear()
            failure = "the solver did not converge within one age class; use a smaller dt"
        self.warm_starts[STATE] = warm_start(generation, iteration.response)
        found = Attempt(state, "converged", iteration.passes, iteration.error, bounds=bounds)
        return replace(found, outcome="stalled", failure=failure) if failure else found

    def _by_monotone_iteration(self, mode: Array, tolerance: float, max_passes: int) -> Attempt:
        generation, bounds = self.generation, {}
        growing = self.growth.growth_rate(None, ModeGuess(generation.offspring(mode)), 1e-10, MAX_PASSES)
        iteration = Monotone(generation, growing)
        converged, history = iteration.run(tolerance, max_passes), np.array(iteration.history)
        if iteration.ordered and generation.keeps_order(iteration.upper):
            bounds["lower"] = self._summed(iteration.lower) * (1 - SLACK)
            bounds["upper"] = self._summed(iteration.upper) * (1 + SLACK)
        state, passes, gap = (iteration.upper + iteration.lower) / 2, len(history) - 1, float(history[-1, 0])
        found = Attempt(state, "converged", passes, gap, bounds=bounds, history=history)
        failure = (
            f"the upper and lower iterates are still {gap:.2g} apart after {passes} passes; "
            'raise max_sweeps, or use method = "accelerated"'
        )
        return found if converged else replace(found, outcome="stalled", failure=failure)

    def _summed(self, infected: Array) -> Array:
        return np.tensordot(self.generation.component.grid.weights, infected, 1)

    def _noted(self, solve: int, mode: ProbedMode) -> Mode:
        if mode.converged and math.isfinite(mode.value):
            self.warm_starts[solve] = warm_start(self.generation, mode.response, mode)
        return mode
