"""Periodic states, as fixed points of the map over their cycle: shooting, by the Newton–Krylov method."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.krylov import LinearMap
from fem_epi.solvers.newton import derivative, newton_krylov
from fem_epi.solvers.states.problem import BOUNDLESS, GONE, SUSPECT, Attempt, Seeded, Start, StateProblem, sizes_of
from fem_epi.solvers.strains import growing

# Errors are relative down to this share of a species' largest density.
FLOOR = 1e-3
# A strain is losing once it has fallen from its start by this factor more than another.
LOSING = 0.1
MAX_STEPS = 40
MARCHES = 4, 16, 40, 120, 240


class PeriodProblem(StateProblem):
    """The unknowns are (species, nodes) at phase 0, of which those that are not `free` stay 0.

    The map may divide its steps where a state needs it, unless it is told that the state is not to be `checked`.
    """

    free: Array
    can_burn_out = True

    def later(self, state: Array, periods: int, checked: bool = True) -> Array:
        raise NotImplementedError

    def relax(self) -> bool:
        """Goes back to the undivided steps. Whether they were divided."""
        raise NotImplementedError

    def with_invariants(self, near: Array) -> Callable[..., Array]:
        """The map over the cycle, from a state and `checked`, followed by the projection onto the invariants."""
        raise NotImplementedError

    def floors(self, state: Array) -> Array:
        """A column of sizes that no species is judged below."""
        raise NotImplementedError

    def residual(self, state: Array) -> Array:
        return self.with_invariants(state)(state) - state

    def period_later(self, state: Array) -> Array:
        return self.later(state, 1)

    def marches(self, patient: bool) -> Sequence[int]:
        return MARCHES[self.periods > 1 : None if patient else 2]

    def march(self, state: Array) -> Iterator[Array]:
        while True:
            self.relax()
            yield (state := self.later(state, self.periods))

    def in_season(self, state: Array) -> Iterable[Array]:
        """One period brings the fast species into step with the season."""
        with suppress(ArithmeticError):
            state = self.later(state, 1)
        yield state

    def starts(self, seeded: Seeded, groups: Sequence[Array], r0: float) -> Iterable[Start]:
        assert self.averaged
        return self.averaged.starts(seeded, groups, r0)

    def onward(self, state: Array, iterates: Iterates) -> Iterable[Start]:
        return [Start(next(iter(self.in_season(state))))] if self.periods == 1 else []

    def invaders(self, tolerance: float, state: Array, rare: Array, sizes: Array) -> Array:
        return growing(partial(self.later, periods=self.periods, checked=False), tolerance, state, rare, sizes)

    def solve(self, start: Start, tolerance: float, iterates: Iterates, max_steps: int | None) -> Attempt:
        self.relax()
        found = self._shot(start.state, tolerance, iterates, max_steps)
        if found.converged and self.relax():
            # The way there may have needed more substeps than the state does.
            again = self._shot(found.state, tolerance, iterates, max_steps)
            return replace(again, steps=found.steps + again.steps)
        return found

    def _shot(self, first: Array, tolerance: float, iterates: Iterates, max_steps: int | None) -> Attempt:
        sizes, infected, over_cycle = sizes_of(first), self.infected, self.with_invariants(first)
        watched = infected if infected.any() else ~infected
        # Even round-off of a strain that is absent could grow into an outbreak within one period.
        present = first.any(axis=1, keepdims=True) | ~infected[:, None]
        present |= present.all() or self.later(first, 1).any(axis=1, keepdims=True)
        # A species that has never appeared has no residual and so takes no step. Left at 0, it costs nothing to move.
        has_appeared = np.array(first.any(axis=1, keepdims=True))

        def has_died(state: Array) -> bool:
            return bool((state.max(axis=1) <= GONE * sizes[:, 0])[watched].all())

        def monitor(step: int, error: float, state: Array) -> bool:
            iterates.note(step, error, **self.checkpoint(state))
            return has_died(state) or state.max() > BOUNDLESS * sizes.max()

        def mapped(state: Array, checked: bool = True) -> Array:
            image = over_cycle(state, checked) * present
            has_appeared[image.any(axis=1)] = True
            return image

        def floor(state: Array) -> Array:
            # A strain that dies out is judged against those that last, since its own logarithm never settles.
            largest = state.max(axis=1, keepdims=True)
            persisting = LOSING * np.minimum(largest / sizes, 1)[watched].max()
            least = np.where(infected[:, None], persisting * sizes, self.floors(state))
            return FLOOR * np.maximum(largest + GONE * sizes, least)

        def jacobian(state: Array, scale: Array) -> LinearMap:
            return derivative(partial(mapped, checked=False), state, scale * self.free * (present & has_appeared))

        found = newton_krylov(
            mapped, first, floor, tolerance, max_steps=max_steps or MAX_STEPS, linearised=jacobian, monitor=monitor
        )
        if has_died(found.state) or found.converged:
            return Attempt(found.state, "died" if has_died(found.state) else "converged", found.steps, found.error)
        is_unbounded = found.state.max() > SUSPECT * sizes.max()
        return Attempt(found.state, "unbounded" if is_unbounded else "stalled", found.steps, found.error)
