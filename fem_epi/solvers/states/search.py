"""The search for a solution of a problem: from nearby states, from the mean rates, and by marching in time."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.states.problem import BOUNDLESS, GONE, Attempt, Start, StateProblem, sizes_of

# A state of the mean rates is only a start, and two that differ by less than ten times this share are the same.
ROUGH = 1e-3
# An orbit repeats if it differs from itself by less than this share.
SAME = 1e-5
# The last cycles of a march that are averaged.
AVERAGED = 12


class Search:
    """`steps` counts those of the local solver. A search that is not `patient` expects to find nothing."""

    def __init__(
        self,
        problem: StateProblem,
        tolerance: float,
        iterates: Iterates,
        max_steps: int | None = None,
        patient: bool = True,
    ) -> None:
        self.problem, self.tolerance, self.steps = problem, tolerance, 0
        self._iterates, self._max_steps, self._patient = iterates, max_steps, patient
        self._first: Array | None = None

    def run(self, nearby: Iterable[Array], starts: Iterable[Start]) -> Attempt:
        """The first solution, or else the best account of why there is none."""
        return next(self.results(nearby, starts))

    def results(self, nearby: Iterable[Array], starts: Iterable[Start]) -> Iterator[Attempt]:
        """Each solution in turn, and then what is left to say.

        One that repeats sooner than it was to is given only if the marches find no other.
        """
        tried: list[Attempt] = []
        for found in self._attempts(nearby, starts):
            if found.converged and self.repeats_after(found.state) == self.problem.periods:
                yield found
            else:
                tried.append(found)
            if self._max_steps and self.steps >= self._max_steps:
                break
        yield self._best(tried)

    def onward(self, state: Array) -> Iterator[Attempt]:
        """From a state that an invader has entered, keeping its strains even where the mean rates would not."""
        yield from map(self.solved, self.problem.onward(state, self._iterates))
        yield from self._marched(state, patient=True)

    def solved(self, start: Start) -> Attempt:
        found = _attempt(self.problem, start, self.tolerance, self._iterates, self._max_steps)
        self.steps += found.steps
        return found

    def repeats_after(self, state: Array) -> int:
        """The fewest periods."""
        later = state
        for count in range(1, self.problem.periods):
            later = self.problem.period_later(later)
            if (np.abs(later - state) <= max(SAME, 100 * self.tolerance) * sizes_of(state)).all():
                return count
        return self.problem.periods

    def _best(self, tried: list[Attempt]) -> Attempt:
        died = [each for each in tried if each.outcome == "died"]
        if converged := [each for each in tried if each.converged]:
            return converged[-1]
        if not tried or (died and self._first is not None and self.problem.sinks(self._first)):
            return died[-1] if died else Attempt(np.empty(0), "died")
        stalled = [each for each in reversed(tried) if each.outcome == "stalled"]
        # The last attempt is the most careful, so its end is believed if the problem allows it.
        if not stalled or (self.problem.can_burn_out and tried[-1].outcome != "stalled"):
            return tried[-1]
        return min(stalled, key=lambda each: each.error)

    def _attempts(self, nearby: Iterable[Array], starts: Iterable[Start]) -> Iterator[Attempt]:
        yield from (self.solved(Start(each)) for each in nearby)
        averaged, outcomes, seen = self.problem.averaged, set[str](), list[Array]()
        for start in starts:
            self._first = start.state if self._first is None else self._first
            if averaged is None:
                yield self.solved(start)
                continue
            rough = _attempt(averaged, start, ROUGH, self._iterates.stage("mean rates"), None)
            outcomes.add(rough.outcome)
            if not rough.converged and (start.approach or (self._patient and rough.outcome == "died")):
                continue
            # The season may carry the disease past a fold that the mean rates do not reach.
            state = rough.state if rough.converged or self._patient else start.state
            if not any((np.abs(state - each) <= 10 * ROUGH * sizes_of(state)).all() for each in seen):
                seen.append(state)
                for found in self._from_mean_rates(state):
                    outcomes |= {"repeats sooner"} if found.converged and self.problem.periods > 1 else set()
                    yield found
                if "repeats sooner" in outcomes:
                    return
        if averaged is None or seen or self._first is None:
            return
        if "died" in outcomes and self.problem.sinks(self._first):
            # No season can keep up an infection that uses up its hosts, however slowly it does.
            yield Attempt(self._first, "died")
        else:
            yield from self._marched(self._first, self._patient, may_be_unbounded=outcomes == {"unbounded"})

    def _from_mean_rates(self, state: Array) -> Iterator[Attempt]:
        """A longer orbit branches off one of a single period, which the solver would find again. So it marches."""
        direct = (self.solved(Start(each)) for each in self.problem.in_season(state))
        if self.problem.periods == 1:
            yield from direct
        has_converged = False
        for found in self._marched(state, self._patient):
            has_converged |= found.converged
            # An infection that can invade, and that the mean rates keep up, has only sunk into a deep trough.
            is_trough = found.outcome == "died" and self._patient
            yield replace(found, outcome="stalled", error=math.inf) if is_trough else found
        if not has_converged:
            yield from direct

    def _marched(self, first: Array, patient: bool, may_be_unbounded: bool = False) -> Iterator[Attempt]:
        problem, state = self.problem, first
        if not (marches := problem.marches(patient)):
            return
        watched, cycles = problem.infected if problem.infected.any() else ~problem.infected, problem.march(first)
        # The troughs of an epidemic that lasts can be far deeper than any state that is sought.
        gone = (GONE**10 if patient else GONE) * first[..., watched, :].max()
        for length in marches:
            history: list[Array] = []
            for count in range(length):
                try:
                    state = next(cycles)
                except ArithmeticError as error:
                    yield Attempt(state, "stalled", 0, math.inf, str(error))
                    return
                history = [*history[1 - AVERAGED :], state]
                self._iterates.stage("marching").note(count + 1, float(np.abs((state - first) / sizes_of(state)).max()))
                died = state[..., watched, :].max() <= gone
                if died or state.max() > BOUNDLESS * (first.max() or 1.0):
                    yield Attempt(state, "died" if died else "unbounded")
                    return
            if length > AVERAGED and problem.periods == 1:
                # An unstable cycle lies amid those that circle it.
                yield self.solved(Start(np.exp(np.log(np.add(history, 1e-300)).mean(axis=0)) * np.any(history, axis=0)))
            yield self.solved(Start(state))
        if may_be_unbounded and state.max() > 2 * first.max():
            yield Attempt(state, "unbounded")


def _attempt(
    problem: StateProblem, start: Start, tolerance: float, iterates: Iterates, max_steps: int | None
) -> Attempt:
    try:
        return problem.solve(start, tolerance, iterates, max_steps)
    except ArithmeticError as error:
        return Attempt(start.state, "stalled", 0, math.inf, str(error))
