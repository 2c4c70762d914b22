"""The map over a period, and the periodic states of a subsystem as its fixed points."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.ageless.discretisation.exchange import Exchange
from fem_epi.engines.ageless.discretisation.schedule import Operation, Timetable
from fem_epi.engines.ageless.discretisation.splitting import (
    CANNOT_STEP,
    STIFF,
    Instructions,
    ReactionEquations,
    Splitting,
)
from fem_epi.engines.ageless.discretisation.subsystem import Subsystem
from fem_epi.engines.ageless.discretisation.totals import Projection
from fem_epi.engines.ageless.states.steady import SpeciesProblem, SteadySpecies
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.newton import derivative
from fem_epi.solvers.states.problem import Attempt, Start, sizes_of
from fem_epi.solvers.states.shooting import FLOOR, PeriodProblem
from fem_epi.solvers.states.stability import Monodromy

# The most Runge–Kutta steps in a period, unless the time steps alone are more.
MAX_REACTIONS = 200_000
# In a period: an exchange of conserved sums that is lost in the round-off of a whole eigenproblem, and a growth that
# cannot be told from 0.
UNSEEN, NEUTRAL = 1e-5, 1e-6
# A total comes back if it changes by less than this share in a period, where each species has a little.
COMES_BACK, LITTLE = 1e-5, 0.01
# The infected of a trial that is to stay linear, as a share of those of the mean rates.
FEW = 1e-8
# Conserved sums that even out by less than this share in a period are balanced apart: where their species move alike,
# which makes that exact and cheap, and where they do not.
SLOW_ALIKE, SLOW_UNLIKE = 0.1, 1e-4
# Where hosts leave a node so many times in a step, a series costs several times as much as a rough step.
LONG_SERIES = 100


@dataclass(frozen=True)
class PeriodSteps:
    """A period in `count` steps, with `substeps` for each reaction.

    The substeps are the same for every step that a model is solved with, so that its error falls with the step.
    Where a pass needs more, it adds their number to `divisions`. A `refinement` multiplies them all.
    """

    calendar: Timetable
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

    One that `is_rough` moves them by the cheaper step that may change a sign.
    """

    def __init__(self, system: Subsystem, seasons: PeriodSteps, held: Array, is_rough: bool = False) -> None:
        self.system, self._seasons, piece = system, seasons, system.piece
        own = piece.reactions.fields_of(system.species)
        others = [k for k in range(len(piece.reactions.fields)) if k not in own]
        given = [piece.reactions.fields[k] for k in others]
        equations = ReactionEquations.of(piece, system.species, system.change, given=given)
        self._splitting = Splitting(piece, equations, None if is_rough else seasons.period / 2)
        self._splitting.given[:] = piece.fields(held)[others]
        self._plans: dict[int, Instructions] = {}
        self._substeps = seasons.substeps
        # The last values that passed the checks, and with how many substeps.
        self._passed = np.empty(0), 0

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
            self._passed = (values.copy(), self._substeps) if checked else self._passed
            values = splitting.state.copy()
        return values

    def with_substeps_of(self, other: "PeriodMap") -> "PeriodMap":
        self._substeps = other._substeps
        return self

    def relax(self) -> bool:
        """Goes back to the fewest substeps. Whether there were more."""
        were_more, self._substeps = self._substeps > self._seasons.substeps, self._seasons.substeps
        return were_more

    def follow(self, state: Array, visit: Callable[[int, Array], None], checked: bool = True) -> Array:
        """Shows `visit` the whole state at the start, and after each operation, with their count. Returns the last."""
        splitting, species, whole = self._splitting, self.system.species, state.copy()
        if checked and not (self._passed[1] == self._substeps and np.array_equal(self._passed[0], state[species])):
            self(state[species])

        def show(count: int) -> None:
            whole[species] = splitting.state
            visit(count, whole)

        splitting.state[:] = state[species]
        show(0)
        splitting.run(splitting.plan(self._seasons.operations, self._substeps, lambda k: partial(show, k + 1)), False)
        return whole


class PeriodicSpecies(SpeciesProblem, PeriodProblem):
    def __init__(self, system: Subsystem, reference: Array, seasons: PeriodSteps, periods: int = 1) -> None:
        super().__init__(system, reference)
        self.period_map, self.periods, self._seasons = PeriodMap(system, seasons, reference), periods, seasons
        self._unseen, self._neutral = UNSEEN / seasons.period, NEUTRAL / seasons.period
        self._has_seasonal_totals = False
        self._rough: PeriodMap | None = None

    @property
    def averaged(self) -> SteadySpecies:
        return SteadySpecies(self.system, self.reference)

    def later(self, state: Array, periods: int, checked: bool = True) -> Array:
        if self._rough and not checked:
            return self._rough.with_substeps_of(self.period_map)(state, periods, checked)
        return self.period_map(state, periods, checked)

    def solve(self, start: Start, tolerance: float, iterates: Iterates, max_steps: int | None) -> Attempt:
        """Where it pays, first with the Jacobian of the rough map. The residual is always that of the true one."""
        if self._suits_rough_jacobian:
            self._rough = PeriodMap(self.system, self._seasons, self.reference, is_rough=True)
            try:
                if (found := super().solve(start, tolerance, iterates, max_steps)).converged:
                    return found
            finally:
                self._rough = None
        return super().solve(start, tolerance, iterates, max_steps)

    @property
    def _suits_rough_jacobian(self) -> bool:
        """For hosts whose seasonal movement has a long series, and whose linear reactions allow any sign."""
        system, piece = self.system, self.system.piece
        if self.infected.any() or not piece.moves_in_time(system.species):
            return False
        mean = max(piece.transports[k].fastest for k in system.species) * self._seasons.period / self._seasons.count
        return mean > LONG_SERIES and not any(each.symbols for each in system.jacobian_formulas.values())

    def relax(self) -> bool:
        return self.period_map.relax()

    def adopt_seasonal_totals(self, state: Array) -> None:
        """A total may change within a period, and yet come back. The mean rates say which may, and a pass tells."""
        system = self.system
        if (totals := system.mean_totals()).matrix.shape[0] <= system.totals.matrix.shape[0]:
            return
        values = state + LITTLE * self.whole(state).max() * system.free
        with suppress(ArithmeticError):
            drift = totals.of(self.period_map(values) - values)
            if (np.abs(drift) <= COMES_BACK * (abs(totals.matrix) @ values.ravel())).all():
                system.totals, self._has_seasonal_totals = totals, True

    def with_invariants(self, near: Array) -> Callable[..., Array]:
        totals = self.system.totals
        exchange = Exchange(totals, near) if len(totals.weights) else None
        is_even = totals.move_alike and not self._has_seasonal_totals
        is_slow = exchange and exchange.slowest * self._seasons.period < (SLOW_ALIKE if is_even else SLOW_UNLIKE)

        def mapped(values: Array, checked: bool = True) -> Array:
            image = self.later(values, self.periods, checked)
            if exchange and is_slow:
                flux = exchange.flux @ values.ravel() if is_even else self._mean_flux(values)
                image = np.abs(image + exchange.holder(image).excess(values + exchange.evening(flux) - image))
            return np.abs(image + self._missing(image, totals.projection(image))) if totals else image

        return mapped

    def highest(self, state: Array) -> Array:
        whole, highest = self.whole(state), self.whole(state)
        for _ in range(self.periods):
            whole = self.period_map.follow(whole, lambda count, now: np.copyto(highest, now, where=now > highest))
        return highest[self.system.species]

    def in_season(self, state: Array) -> Iterator[Array]:
        """The second start has as many infected at phase 0 as give the level of the mean rates over a period.

        A strong season swings them through decades, and from the mean level they would cause a large epidemic.
        """
        yield from super().in_season(state)
        infected, species, few, levels = self.infected, self.system.species, state.copy(), list[float]()
        few[infected] *= FEW
        try:
            later = self.period_map.follow(self.whole(few), lambda _, now: levels.append(now[species][infected].sum()))
        except ArithmeticError:
            return
        if 0 < min(levels) <= max(levels) < np.inf:
            few[infected] = later[species][infected] * (
                levels[0] / levels[-1] * state[infected].sum() / np.mean(levels)
            )
            yield few

    def _mean_flux(self, values: Array) -> Array:
        """Of the conserved sums, by the trapezoidal rule over each movement."""
        totals, state, periods = self.system.totals, self.whole(values), self.periods
        spans = np.array([(each.end - each.start) * (each.kind == "move") for each in self._seasons.operations])
        weights = (np.append(0, spans) + np.append(spans, 0)) / (2 * periods * spans.sum())
        first, flux = totals.local @ values.ravel(), np.zeros(totals.flux.shape[0])

        def add(count: int, state: Array) -> None:
            if weights[count]:
                now = state[self.system.species].ravel()
                # Hosts that arrive when a seasonal total is high count as fewer at phase 0.
                to_phase_0 = ratio(first, totals.local @ now) if self._has_seasonal_totals else 1.0
                flux[:] += weights[count] * to_phase_0 * (totals.flux @ now)

        for _ in range(periods):
            state = self.period_map.follow(state, add, checked=False)
        return flux

    def _disturbances(self, state: Array, projection: Projection | None, neutral: float) -> Monodromy:
        self.later(state, self.periods)
        scale = state + FLOOR * np.maximum(sizes_of(state), self.floors(state))
        slope = derivative(partial(self.later, periods=self.periods, checked=False), state, scale * self.free)

        def apply(z: Array) -> Array:
            image = slope(z)
            return (image - projection.excess(image) if projection else image) / scale

        start = np.random.default_rng(0).normal(1, 1, state.shape) * self.free
        return Monodromy(apply, start, self.periods * self._seasons.period, neutral=neutral)


def problem_of(
    system: Subsystem, reference: Array, seasons: PeriodSteps | None, trial: Array, periods: int = 1
) -> SpeciesProblem:
    """Steady, unless the subsystem follows time. The `trial` state has all the species that are to be solved for."""
    if not (seasons and system.is_timed):
        return SteadySpecies(system, reference)
    problem = PeriodicSpecies(system, reference, seasons, periods)
    problem.adopt_seasonal_totals(trial)
    return problem
