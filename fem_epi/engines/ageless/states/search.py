"""The search for a steady or periodic state of a subsystem: which starts are tried, and in which order."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.ageless.discretisation.exchange import Exchange
from fem_epi.engines.ageless.discretisation.jacobian import sizes_of
from fem_epi.engines.ageless.discretisation.subsystem import Subsystem
from fem_epi.engines.ageless.states.cycle import PeriodMap, PeriodSteps
from fem_epi.engines.ageless.states.steady import (
    BOUNDLESS,
    CAUTIOUS,
    GONE,
    MEASURED,
    NEWTON,
    Approach,
    SearchResult,
    steady_growth,
    steady_state,
)
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.krylov import Root

# The periods that are marched before each further try of Newton's method, and the last of them that are averaged.
MARCHES, AVERAGED = (4, 16, 40, 120, 240), 12
# A state of the mean rates is only a start.
ROUGH = 1e-3
# States that differ by less than this share are the same.
SAME = 1e-5
# Added to every species, so that none is absent from a trial.
LITTLE = 0.01
# The infected of a trial that is to stay linear, as a share of those of the mean rates.
FEW = 1e-8
# An exchange of conserved sums that is slower than this is lost in the round-off of a whole eigenproblem: against the
# fastest rate for a steady state, and in a period for a periodic one.
UNSEEN_STEADY, UNSEEN_PERIODIC = 1e-7, 1e-5
# In the same units, a growth that cannot be told from 0.
NEUTRAL_STEADY, NEUTRAL_PERIODIC = 1e-9, 1e-6

Start = tuple[Array, Approach]


@dataclass(frozen=True)
class StateSearch:
    """`reference` gives the other species and the conserved totals. `pace` is about the fastest rate."""

    system: Subsystem
    seasons: PeriodSteps | None
    reference: Array
    pace: float
    tolerance: float
    max_steps: int | None = None
    periods: int = 1

    @cached_property
    def period_map(self) -> PeriodMap | None:
        """None if the subsystem does not follow time."""
        return PeriodMap(self.system, self.seasons, self.reference) if self.seasons and self.system.is_timed else None

    def run(
        self, nearby: Sequence[Array], starts: Sequence[Start], iterates: Iterates, patient: bool = True
    ) -> SearchResult:
        """Newton's method from each state `nearby`, and then the longer ways from the `starts`.

        A search that is not `patient` expects to find nothing, and marches less.
        """
        tried: list[SearchResult] = []
        self._adopt_seasonal_totals(starts[-1][0])
        tries = (
            self._cycles(nearby, starts, iterates, patient)
            if self.period_map
            else self._steady(nearby, starts, iterates)
        )
        for found in tries:
            tried.append(found)
            if found.outcome == "converged" and self.repeats_after(found.state) == self.periods:
                break
            if self.max_steps and sum(each.steps for each in tried) >= self.max_steps:
                break
        converged = [each for each in tried if each.outcome == "converged"]
        died = [each for each in tried if each.outcome == "died" and self.system.sinks(starts[0][0])]
        return replace((converged or died or tried)[-1], steps=sum(each.steps for each in tried))

    def onward(self, start: Array, iterates: Iterates) -> Iterator[SearchResult]:
        """Ever longer ways from one start, which keep its strains even where the mean rates would not."""
        if not self.period_map:
            yield from self._steady([], [(start, MEASURED), (start, CAUTIOUS)], iterates)
            return
        if self.periods == 1:
            yield self._solved(self.system.with_values(start, self._after(start[self.system.species])), iterates)
        yield from self._marched(start, iterates, patient=True)

    def repeats_after(self, state: Array) -> int:
        """The fewest periods."""
        if self.period_map is None:
            return self.periods
        values = first = state[self.system.species]
        for count in range(1, self.periods):
            values = self.period_map(values)
            if (np.abs(values - first) <= max(SAME, 100 * self.tolerance) * sizes_of(first)).all():
                return count
        return self.periods

    def growth(self, state: Array, tolerance: float, iterates: Iterates) -> Root:
        """The rate at which the slowest disturbance that keeps the totals grows."""
        totals, values = self.system.totals, state[self.system.species]
        period = self.seasons.period if self.period_map and self.seasons else None
        unseen = UNSEEN_PERIODIC / period if period else UNSEEN_STEADY * self.pace
        neutral = NEUTRAL_PERIODIC / period if period else NEUTRAL_STEADY * self.pace
        # Hosts that stay in a species for good make a line of states, whose eigenvalue of 0 is ill-conditioned.
        neutral = unseen if self.system.sinks(state) else neutral
        projection, rates = totals.projection(values) if totals else None, []
        exchange = Exchange(totals, values) if len(totals.weights) else None
        if exchange and exchange.slowest < unseen and exchange.is_apart(self.pace):
            projection, rates = exchange.holder(values), [exchange.growth(tolerance)]
        if self.period_map:
            found = self.period_map.growth(state, projection, self.periods, tolerance, iterates)
        else:
            found = steady_growth(self.system, state, projection, tolerance, iterates)
        rates.append(replace(found, value=0.0) if abs(found.value) < neutral else found)
        return replace(max(rates, key=lambda each: each.value), converged=all(each.converged for each in rates))

    def _adopt_seasonal_totals(self, state: Array) -> None:
        """A total may change within a period, and yet come back. The mean rates say which may, and a pass tells."""
        system = self.system
        if not self.period_map or (totals := system.mean_totals()).matrix.shape[0] <= system.totals.matrix.shape[0]:
            return
        values = state[system.species] + LITTLE * state.max() * system.free
        with suppress(ArithmeticError):
            drift = totals.of(self.period_map(values) - values)
            if (np.abs(drift) <= SAME * (abs(totals.matrix) @ values.ravel())).all():
                system.totals, self.period_map.has_seasonal_totals = totals, True

    @cached_property
    def _totals(self) -> Array:
        return self.system.totals.of(self.reference[self.system.species])

    def _steady(self, nearby: Sequence[Array], starts: Sequence[Start], iterates: Iterates) -> Iterator[SearchResult]:
        tolerance, max_steps = (ROUGH, None) if self.period_map else (self.tolerance, self.max_steps)
        for start, approach in [*((each, NEWTON) for each in nearby), *starts]:
            yield steady_state(self.system, start, self._totals, approach, self.pace, tolerance, iterates, max_steps)

    def _cycles(
        self, nearby: Sequence[Array], starts: Sequence[Start], iterates: Iterates, patient: bool
    ) -> Iterator[SearchResult]:
        yield from (self._solved(each, iterates) for each in nearby)
        state, outcomes = None, set()
        for found in self._steady([], starts, iterates.stage("mean rates")):
            outcomes.add(found.outcome)
            if found.outcome == "converged":
                state = found.state
                break
        if state is None and "died" in outcomes and self.system.sinks(starts[0][0]):
            # No season can keep up an infection that uses up its hosts, however slowly it does.
            yield SearchResult(starts[0][0], "died")
            return
        if state is not None and self.periods == 1:
            yield self._solved(self.system.with_values(state, self._after(state[self.system.species])), iterates)
            if (levelled := self._levelled(state)) is not None:
                yield self._solved(levelled, iterates)
        start = starts[0][0] if state is None else state
        for found in self._marched(start, iterates, patient, may_be_unbounded=outcomes == {"unbounded"}):
            # An infection that can invade, and that the mean rates keep up, has only sunk into a deep trough.
            is_trough = found.outcome == "died" and patient and state is not None
            yield replace(found, outcome="stalled", error=np.inf) if is_trough else found

    def _levelled(self, state: Array) -> Array | None:
        """The state of the mean rates, with as many infected at phase 0 as give its level in the mean over a period.

        A strong season swings them through decades, and from the mean level they would cause a large epidemic.
        """
        assert self.period_map
        infected = [k for k in self.system.piece.reactions.infected if k in self.system.species]
        few, levels = state.copy(), list[float]()
        few[infected] *= FEW
        try:
            later = self.period_map.follow(few, lambda count, now: levels.append(now[infected].sum()))
        except ArithmeticError:
            return None
        if not infected or not 0 < min(levels) <= max(levels) < np.inf:
            return None
        few[infected] = later[infected] * (levels[0] / levels[-1] * state[infected].sum() / np.mean(levels))
        return few

    def _solved(self, start: Array, iterates: Iterates) -> SearchResult:
        assert self.period_map
        return self.period_map.solve(start, self._totals, self.periods, self.tolerance, iterates, self.max_steps)

    def _marched(
        self, state: Array, iterates: Iterates, patient: bool, may_be_unbounded: bool = False
    ) -> Iterator[SearchResult]:
        assert self.period_map
        period_map, system = self.period_map, self.system
        values = first = state[system.species]
        infected = np.isin(system.species, system.piece.reactions.infected)
        watched = infected if infected.any() else ~infected
        for periods in MARCHES[self.periods > 1 : None if patient else 2]:
            history: list[Array] = []
            for count in range(periods):
                try:
                    period_map.relax()
                    values = period_map(values, self.periods)
                except ArithmeticError:
                    yield SearchResult(system.with_values(state, values), "stalled", 0, np.inf)
                    return
                history = [*history[1 - AVERAGED :], values]
                iterates.note(count + 1, float(np.abs((values - first) / sizes_of(values)).max()))
                # The troughs of an epidemic that lasts can be far deeper than any state that is sought.
                died = values[watched].max() <= (GONE**10 if patient else GONE) * first[watched].max()
                if died or values.max() > BOUNDLESS * (first.max() or 1.0):
                    yield SearchResult(system.with_values(state, values), "died" if died else "unbounded")
                    return
            if periods > AVERAGED and self.periods == 1:
                # An unstable cycle lies amid those that circle it.
                middle = np.exp(np.log(np.add(history, 1e-300)).mean(axis=0)) * np.any(history, axis=0)
                yield self._solved(system.with_values(state, middle), iterates)
            yield self._solved(system.with_values(state, values), iterates)
        if may_be_unbounded and values.max() > 2 * first.max():
            yield SearchResult(system.with_values(state, values), "unbounded")

    def _after(self, values: Array) -> Array:
        """One period brings the fast species into step with the season."""
        assert self.period_map
        try:
            return self.period_map(values)
        except ArithmeticError:
            return values
