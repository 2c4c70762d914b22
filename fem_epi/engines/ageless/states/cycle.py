"""Periodic states, as fixed points of the map over a period, and their multipliers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.ageless.discretisation.exchange import Exchange
from fem_epi.engines.ageless.discretisation.jacobian import sizes_of
from fem_epi.engines.ageless.discretisation.schedule import Calendar, Operation
from fem_epi.engines.ageless.discretisation.splitting import (
    CANNOT_STEP,
    STIFF,
    Instructions,
    ReactionEquations,
    Splitting,
)
from fem_epi.engines.ageless.discretisation.subsystem import Subsystem
from fem_epi.engines.ageless.discretisation.totals import Projection
from fem_epi.engines.ageless.states.steady import BOUNDLESS, GONE, SUSPECT, SearchResult
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.krylov import Root, leading_eigenpair
from fem_epi.solvers.newton import derivative, newton_krylov

# Errors are relative down to this share of a species' largest density.
FLOOR = 1e-3
# A strain is losing once it has fallen from its start by this factor more than another.
LOSING = 0.1
# The most Runge–Kutta steps in a period, unless the time steps alone are more.
MAX_REACTIONS = 200_000
# A multiplier below this is lost in the round-off of differences.
SMALLEST_MULTIPLIER = 1e-6
# Crowded multipliers take long to part, so after each of so many passes ten times the residual is accepted.
PATIENCE, LOOSEST_MULTIPLIER = 40, 3e-4
MAX_NEWTON_STEPS = 40
# Conserved sums that even out by less than this share in a period are balanced apart: where their species move alike,
# which makes that exact and cheap, and where they do not.
SLOW_ALIKE, SLOW_UNLIKE = 0.1, 1e-4


@dataclass(frozen=True)
class PeriodSteps:
    """A period in `count` steps, with `substeps` for each reaction.

    The substeps are the same for every step that a model is solved with, so that its error falls with the step.
    Where a pass needs more, it adds their number to `divisions`. A `refinement` multiplies them all.
    """

    calendar: Calendar
    count: int
    substeps: int
    refinement: int = 1
    divisions: set[int] = field(default_factory=set, compare=False)

    @cached_property
    def steps(self) -> list[list[Operation]]:
        return self.calendar.steps(self.count)

    @cached_property
    def operations(self) -> list[Operation]:
        return [operation for step in self.steps for operation in step]

    @cached_property
    def bounds(self) -> Array:
        """The number of operations before each step, and in all."""
        return np.cumsum([0, *map(len, self.steps)])

    @property
    def period(self) -> float:
        return self.calendar.end


class PeriodMap:
    """Of a subsystem whose other species are as in `held`. It works on the subsystem's own rows.

    If it `has_seasonal_totals`, they change within a period and come back at its end.
    """

    def __init__(self, system: Subsystem, seasons: PeriodSteps, held: Array) -> None:
        self.system, self._seasons, self._held, piece = system, seasons, held, system.piece
        own = piece.reactions.fields_of(system.species)
        others = [k for k in range(len(piece.reactions.fields)) if k not in own]
        given = [piece.reactions.fields[k] for k in others]
        self._splitting = Splitting(
            piece, ReactionEquations.of(piece, system.species, system.change, given=given), seasons.period / 2
        )
        self._splitting.given[:] = piece.fields(held)[others]
        self._plans: dict[int, Instructions] = {}
        self._substeps, self.has_seasonal_totals = seasons.substeps, False

    def __call__(self, values: Array, periods: int = 1, checked: bool = True) -> Array:
        """The substeps are doubled where they must be, and stay so, which keeps the map smooth."""
        splitting = self._splitting
        for _ in range(periods):
            while True:
                if self._substeps not in self._plans:
                    self._plans[self._substeps] = splitting.plan(self._seasons.operations, self._substeps)
                splitting.state[:] = values
                if splitting.run(self._plans[self._substeps], checked, stiff=STIFF / self._seasons.refinement**3):
                    break
                if self._substeps * self._seasons.count > max(MAX_REACTIONS / 4, 8 * self._seasons.count):
                    self.relax()
                    raise ArithmeticError(CANNOT_STEP)
                self._substeps *= 2
                self._seasons.divisions.add(self._substeps)
            values = splitting.state.copy()
        return values

    def relax(self) -> bool:
        """Goes back to the fewest substeps. Whether there were more."""
        were_more, self._substeps = self._substeps > self._seasons.substeps, self._seasons.substeps
        return were_more

    def follow(self, state: Array, visit: Callable[[int, Array], None], checked: bool = True) -> Array:
        """Shows `visit` the whole state at the start, and after each operation, with their count. Returns the last."""
        splitting, species, whole = self._splitting, self.system.species, state.copy()
        if checked:
            self(state[species])

        def show(count: int) -> None:
            whole[species] = splitting.state
            visit(count, whole)

        splitting.state[:] = state[species]
        show(0)
        splitting.run(splitting.plan(self._seasons.operations, self._substeps, lambda k: partial(show, k + 1)), False)
        return whole

    def solve(
        self, start: Array, totals: Array, periods: int, tolerance: float, iterates: Iterates, max_steps: int | None
    ) -> SearchResult:
        """For a state that repeats after so many periods, with the conserved `totals`."""
        self.relax()
        found = self._solved(start, totals, periods, tolerance, iterates, max_steps)
        if found.outcome == "converged" and self.relax():
            # The way there may have needed more substeps than the state does.
            again = self._solved(found.state, totals, periods, tolerance, iterates, max_steps)
            return SearchResult(again.state, again.outcome, found.steps + again.steps, again.error)
        return found

    def _solved(
        self, start: Array, totals: Array, periods: int, tolerance: float, iterates: Iterates, max_steps: int | None
    ) -> SearchResult:
        system, first = self.system, start[self.system.species]
        sizes, infected = sizes_of(first), np.isin(system.species, system.piece.reactions.infected)
        watched = infected if infected.any() else ~infected

        def has_died(values: Array) -> bool:
            return bool((values.max(axis=1) <= GONE * sizes[:, 0])[watched].all())

        def monitor(step: int, error: float, values: Array) -> bool:
            iterates.note(step, error, state=system.with_values(start, values))
            return has_died(values) or values.max() > BOUNDLESS * sizes.max()

        exchange = Exchange(system.totals, first) if len(system.totals.weights) else None
        is_even = system.totals.move_alike and not self.has_seasonal_totals
        is_slow = exchange and exchange.slowest * self._seasons.period < (SLOW_ALIKE if is_even else SLOW_UNLIKE)

        def mapped(values: Array, checked: bool = True) -> Array:
            image = self(values, periods, checked)
            if exchange and is_slow:
                flux = exchange.flux @ values.ravel() if is_even else self._mean_flux(values, periods)
                image = np.abs(image + exchange.holder(image).excess(values + exchange.evening(flux) - image))
            if system.totals:
                image = np.abs(image + system.totals.projection(image)(totals - system.totals.of(image)))
            return image * present

        def floor(values: Array) -> Array:
            # A strain that dies out is judged against those that last, since its own logarithm never settles.
            largest = values.max(axis=1, keepdims=True)
            persisting = LOSING * np.minimum(largest / sizes, 1)[watched].max()
            least = np.where(infected[:, None], persisting * sizes, system.floors(values))
            return FLOOR * np.maximum(largest + GONE * sizes, least)

        try:
            # Even round-off of a strain that is absent could grow into an outbreak within one period.
            present = first.any(axis=1, keepdims=True) | ~infected[:, None]
            present |= present.all() or self(first).any(axis=1, keepdims=True)
            found = newton_krylov(
                mapped,
                first,
                floor,
                tolerance,
                max_steps=max_steps or MAX_NEWTON_STEPS,
                linearised=lambda values, scale: derivative(
                    partial(mapped, checked=False), values, scale * system.free * present
                ),
                monitor=monitor,
            )
        except ArithmeticError:
            return SearchResult(start, "stalled", 0, math.inf)
        state = system.with_values(start, found.state)
        if has_died(found.state) or found.converged:
            return SearchResult(state, "died" if has_died(found.state) else "converged", found.steps, found.error)
        return SearchResult(
            state, "unbounded" if found.state.max() > SUSPECT * sizes.max() else "stalled", found.steps, found.error
        )

    def _mean_flux(self, values: Array, periods: int) -> Array:
        """Of the conserved sums, by the trapezoidal rule over each movement."""
        totals, state = self.system.totals, self.system.with_values(self._held, values)
        spans = np.array([(each.end - each.start) * (each.kind == "move") for each in self._seasons.operations])
        weights = (np.append(0, spans) + np.append(spans, 0)) / (2 * periods * spans.sum())
        first, flux = totals.local @ values.ravel(), np.zeros(totals.flux.shape[0])

        def add(count: int, state: Array) -> None:
            if weights[count]:
                now = state[self.system.species].ravel()
                # Hosts that arrive when a seasonal total is high count as fewer at phase 0.
                to_phase_0 = ratio(first, totals.local @ now) if self.has_seasonal_totals else 1.0
                flux[:] += weights[count] * to_phase_0 * (totals.flux @ now)

        for _ in range(periods):
            state = self.follow(state, add, checked=False)
        return flux

    def growth(
        self, state: Array, projection: Projection | None, periods: int, tolerance: float, iterates: Iterates
    ) -> Root:
        """The rate at which the slowest disturbance that keeps the `projection`'s totals grows."""
        system, values = self.system, state[self.system.species]
        self(values, periods)
        scale, passes = values + FLOOR * np.maximum(sizes_of(values), system.floors(values)), [0]
        monodromy = derivative(partial(self, periods=periods, checked=False), values, scale * system.free)

        def apply(z: Array) -> Array:
            image = monodromy(z)
            return (image - projection.excess(image) if projection else image) / scale

        def allowed(value: complex) -> float:
            relaxed = min(tolerance * 10 ** (passes[0] / PATIENCE), LOOSEST_MULTIPLIER)
            return max(relaxed, 0.1 * SMALLEST_MULTIPLIER / (abs(value) + 1e-300))

        def monitor(count: int, residual: float, vector: Array) -> None:
            passes[0] = count
            iterates.note(count, residual)

        start = np.random.default_rng(0).normal(1, 1, values.shape) * system.free
        pair = leading_eigenpair(apply, start, allowed, monitor=monitor, max_passes=15 * PATIENCE)
        size, span = abs(pair.value), periods * self._seasons.period
        return Root(
            math.log(size) / span if size > SMALLEST_MULTIPLIER else -math.inf, pair.vector, pair.converged, pair.passes
        )
