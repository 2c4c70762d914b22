"""The steady or periodic state with the disease."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, cached_property, partial

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.schemes.compartments.equations import births, flows
from fem_epi.schemes.compartments.generation import Generation
from fem_epi.schemes.compartments.healthy import Healthy
from fem_epi.schemes.compartments.search import Found, balanced, risen, settle
from fem_epi.schemes.compartments.stepping import CohortStepper
from fem_epi.schemes.interface import Equilibrium
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.options import Numerics

# The share that a heavily infected start has infected, and the factor by which that must shrink to have vanished.
HEAVY, VANISHED = 0.9, 1e-7
# The part of that from which the disease rises where r0 is above 1.
TRACE = 1e-4
# A place with less than this share of the mean infection has none, and a trace there is watched for so many passes.
EMPTY, TRIAL_PASSES = 1e-4, 12
# The state without a season is only a start for the one with.
ROUGH = 1e-3
# The cycles that are marched through to come near the orbit that attracts.
MARCHED_CYCLES = 20


class Endemic:
    def __init__(self, healthy: Healthy, numerics: Numerics, iterates: Iterates) -> None:
        self.healthy, self.cohorts, self._numerics, self._iterates = healthy, healthy.cohorts, numerics, iterates
        model = self.cohorts.model
        self.generation = Generation(self.cohorts, flows(model), births(model), healthy.replacement)
        self.totals = self.generation.totals
        are_infected = {name: np.array(set(each.of) <= set(model.infected)) for name, each in model.integrals.items()}
        self._infected = self.totals.packed(are_infected)
        self.stepper = CohortStepper(self.cohorts, healthy.replacement, repeats=True) if self.cohorts.grid.dt else None

    def solve(self, r0: float, guess: Array | None, carried: Mapping[str, Array] | None) -> Equilibrium:
        """`guess` holds totals, and `carried` contents. With r0 ≤ 1, finding nothing means that there is no disease."""
        stage, best, reason = self._iterates.stage("state"), None, ""
        for make_start in self._starts(r0, stage.recall("totals", guess), carried):  # type: ignore[arg-type]
            try:
                if (start := make_start()) is None:
                    continue
                found = self._settled(self.generation, start, self._numerics.tolerance, stage)
                if found.converged and (start := self._reseeded(found.totals)) is not None:
                    found = self._settled(self.generation, start, self._numerics.tolerance, stage)
            except ArithmeticError as error:
                reason = f" ({error})"
                continue
            if self._has_vanished(found.totals):
                continue
            if found.converged:
                return Equilibrium(found.totals, True, sweeps=self.generation.passes, residual=found.error)
            best = min(best or found, found, key=lambda each: each.error)
            if self._numerics.max_sweeps:
                break
        state = Equilibrium(self.totals.gathered(self.healthy.contents), False, sweeps=self.generation.passes)
        if r0 > 1 and best:
            state.state, state.endemic, state.residual = best.totals, True, best.error
            state.failures.append(
                f"the state did not converge in {state.sweeps} passes: its error is about {best.error:.2g}; "
                "raise max_sweeps or the tolerance, or start from a nearby result"
            )
        elif r0 > 1:
            state.failures.append(
                f"r0 is above 1, yet no endemic state was found{reason}; it may wipe out its hosts, so try evolve"
            )
        return state

    def marched(self, state: Array, cycles: int) -> tuple[Array, Array]:
        """The state after so many cycles, and the totals during the last."""
        assert self.stepper is not None
        totals = np.zeros(self.totals.shape)
        for cycle in range(cycles):
            self._iterates.stage("marching").note(cycle, 1.0)
            for step in range(len(totals)):
                state = self.stepper.advanced(state, step)
                for name, ranks in self.totals.ranks.items():
                    totals[step, ranks] = self.stepper.totals[name][0]
        return state, totals

    def _starts(
        self, r0: float, guess: Array | None, carried: Mapping[str, Array] | None
    ) -> Iterator[Callable[[], Array | None]]:
        if guess is not None and not self._has_vanished(guess):
            yield lambda: guess
        if carried is not None:
            yield partial(self._from_contents, carried)
        if not self._infected.any() and r0 <= 1:
            return
        # From above, every place that can keep the disease has it. But so heavy a start may kill the hosts.
        firsts: list[Callable[[], Array | None]] = [self._fallen, partial(self._risen, r0)]
        for first in firsts if r0 > 1 else [lambda: self._balanced]:
            rough = cache(partial(self._without_season, first))
            starts: list[Callable[[], Array | None]] = [rough]
            if self.stepper is not None:
                # A longer orbit branches off one of a single period, which Newton's method would find again.
                starts.insert(int(self._numerics.cycles == 1), partial(self._marched_from, rough))
            yield from starts

    def _from_contents(self, contents: Mapping[str, Array]) -> Array:
        if self.stepper is None:
            return self.totals.gathered(contents)
        return self.marched(np.array([contents[name][0] for name in self.cohorts.model.compartments]), 1)[1]

    def _marched_from(self, rough: Callable[[], Array | None]) -> Array | None:
        return None if (totals := rough()) is None else self.marched(self.generation.opening(totals), MARCHED_CYCLES)[1]

    def _fallen(self) -> Array:
        return self._mean(self._mean(self._heavy))

    def _risen(self, r0: float) -> Array:
        trace = np.where(self._infected, TRACE * self._heavy, self.totals.gathered(self.healthy.contents))
        totals = risen(self._mean, trace, self._infected, r0)
        return np.where(self._infected, np.maximum(totals, self.totals.even(totals)), totals)

    def _without_season(self, first: Callable[[], Array | None]) -> Array | None:
        """Totals that are the same at all phases."""
        start = first()
        if start is not None and self.stepper is not None:
            start = self._settled(self._mean, start, ROUGH, self._iterates.stage("start")).totals
        return None if start is None or self._has_vanished(start) else start

    def _reseeded(self, totals: Array) -> Array | None:
        """If a trace grows in places that this state leaves without disease, the state with those infected too."""
        even = self.totals.even(totals)
        empty = (totals < EMPTY * even) & (self._infected > 0) & (self._heavy > 0)
        trial, size = np.where(empty, 10 * EMPTY * even, totals), 10 * EMPTY
        for _ in range(TRIAL_PASSES if empty.any() else 0):
            trial = np.where(empty, self.generation(trial), totals)
            before, size = size, (trial[empty] / even[empty]).max()
            if size < 2 * EMPTY:
                return None
        return np.where(empty, np.maximum(even, self._fallen()), totals) if empty.any() and size > before else None

    def _mean(self, totals: Array) -> Array:
        return np.repeat(self.generation(totals).mean(axis=0, keepdims=True), len(totals), axis=0)

    @cached_property
    def _balanced(self) -> Array | None:
        """The greatest size at which the disease sustains itself, if there is one."""
        found = balanced(self._mean, self._heavy, self._infected, 1 / VANISHED)
        return None if isinstance(found, float) else found

    @cached_property
    def _heavy(self) -> Array:
        model, contents = self.cohorts.model, self.healthy.contents
        each = HEAVY * np.sum(list(contents.values()), axis=0) / len(model.infected)
        return self.totals.gathered(
            {name: (1 - HEAVY) * part for name, part in contents.items()} | dict.fromkeys(model.infected, each)
        )

    def _has_vanished(self, totals: Array) -> bool:
        return bool(
            self._infected.any()
            and np.sum(totals * self._infected) < VANISHED**2 * np.sum(self._heavy * self._infected)
        )

    def _settled(self, renew: Callable[[Array], Array], start: Array, tolerance: float, stage: Iterates) -> Found:
        return settle(renew, start, self.totals.even, tolerance, stage, self._numerics.max_sweeps, self._has_vanished)
