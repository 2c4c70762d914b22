"""In place of a sweep, for a block without age: the steady or periodic state under the rates that it is given.

Those rates read only sums, so the equations are linear in the block's own hosts. A steady state is one sparse solve.
A periodic one is the start that a march through the cycle gives back. It is found by Anderson's method, with the
balance under the mean rates as a preconditioner unless the hosts are all but replaced within a cycle.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.balance import FlowBalance, Moves
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts, OnCells
from fem_epi.engines.cohort.discretisation.equations import FlowEquations
from fem_epi.engines.cohort.discretisation.flow_step import BEFORE, NegativeRate
from fem_epi.engines.cohort.discretisation.sums import Contents
from fem_epi.engines.cohort.sweeps.split_sweep import SplitSweep
from fem_epi.kernels.compiling.schedule import Schedule
from fem_epi.solvers.anderson import Anderson
from fem_epi.solvers.states.problem import BOUNDLESS

# A periodic state is found to the first share of each compartment, or to the second if round-off allows no more.
EXACT, ROUND_OFF = 1e-13, 1e-8
# It has stalled after the first number of marches that do not halve the error, and failed after the second.
STALL, FAILURE = 3, 30
DEPTH = 20
# Hosts that leave at this rate, times the span of a cycle, need no preconditioner.
SHORT_LIVED = 3.0


class AgelessSweep(SplitSweep):
    """In a block that `is_rebalanced`, only the shape of the state matters, since its size is then set afresh."""

    is_rebalanced = False

    def __init__(self, cohorts: Cohorts, equations: FlowEquations) -> None:
        super().__init__(cohorts, equations)
        # In time a tally is no part of the balance, since it holds hosts only from a pulse to the next step.
        self._count = sum(not (self.grid.dt and name in equations.tallies) for name in self.names)
        self._links = [(self.names.index(to), self.names.index(source)) for to, source in equations.gains]
        self._rates = OnCells(cohorts, [*equations.losses.values(), *equations.gains.values()])
        self._sources = OnCells(cohorts, [*(equations.sources.get(name, 0.0) for name in self.names)])
        self._checks = OnCells(cohorts, list(equations.checked.values()))
        self._moving = [cohorts.movement_kinds.kinds[name][0] for name in self.names[: self._count]]
        self._span = (self.grid.dt or 0.0) * self.grid.phases
        self._held_rates, self._may_grow = np.empty(0), False
        self._balance: FlowBalance | None = None
        self._source = np.zeros((self._count, len(cohorts.place)))
        self._values: Mapping[Any, Any] = {}

    def for_sums(self, sums: Sequence[str], values: Mapping[Any, Any], newborn: Array | None) -> dict[str, Contents]:
        return dict.fromkeys(sums, self.run(values, newborn))

    @property
    def adjoint_at_birth(self) -> Array:
        return self._mixture

    def _bind(self, sums: tuple[str, ...], values: Mapping[Any, Any], newborn: Array | None) -> None:
        for key, rate in zip(self.equations.checked, self._checks(values), strict=True):
            if not rate.min() >= 0:
                raise NegativeRate(key)
        if self.grid.dt:
            super()._bind(sums, values, newborn)
            self._values = values
        if not np.array_equal(rates := self._rates(values), self._held_rates):
            self._held_rates = np.empty(0)
            self._prepare(rates[:, :, 0])
            self._held_rates = rates.copy()
        if self._balance:
            sources = self._sources(values) + (0.0 if newborn is None else newborn)
            for name in self.equations.lumped:
                sources[self.names.index(name)] += 2 * values[BEFORE, name]
            self._source = sources[: self._count, :, 0].mean(axis=1)

    def _prepare(self, rates: Array) -> None:
        """From the losses and the gains, as (rates, phases, nodes)."""
        equations, cohorts, count = self.equations, self.cohorts, self._count
        if not np.isfinite(rates).all():
            raise ArithmeticError("a rate overflowed")
        losses = rates[:count].copy()
        gains = {
            ends: rate for ends, rate in zip(self._links, rates[len(self.names) :], strict=True) if max(ends) < count
        }
        for timed in (each.timed_pulse for each in self._pulses):
            rate, source = cohorts.share_on(timed) / self._span, self.names.index(timed.pulse.source)
            losses[source] += rate
            if timed.pulse.target in self.names[:count]:
                target = self.names.index(timed.pulse.target)
                link = (source, target) if equations.backwards else (target, source)
                gains[link] = gains.get(link, 0.0 * losses[source]) + rate
        leaks = losses.copy()
        for ends, rate in gains.items():
            leaks[ends[not equations.backwards]] -= rate
        self._balance, self._may_grow = None, equations.linear and bool((leaks < -1e-12 * np.abs(losses)).any())
        if not count or (self._span and leaks.mean(axis=1).min() * self._span > SHORT_LIVED and not self._may_grow):
            return
        moves = [Moves.of(cohorts, kind, equations.backwards) for kind in self._moving]
        means = {ends: rate.mean(axis=0) for ends, rate in gains.items()}
        openness, mass = self.openness[:count, 0, 0], cohorts.place.mass
        self._balance = FlowBalance(moves, mass, openness, losses.mean(axis=1), means, not equations.linear)
        if equations.linear and not self._span and not self._balance.decays:
            raise ArithmeticError("a compartment grows without bound")

    def _shared_out(self, sums: tuple[str, ...], is_held: Array, mark: float, keeps_opening: bool) -> list[Schedule]:
        return super()._shared_out(sums, is_held, mark, False) if self._span else []

    def _run(self, schedules: list[Schedule], newborn: Array | None) -> None:
        start = np.zeros_like(self._source)
        if self._balance:
            block = self.cohorts.block
            holds_first = self.names[0] == block.population.compartments[0] and not block.population.starts_empty
            start[0] = self.cohorts.place.density * (holds_first or self.is_rebalanced)
            start = self._balance.steady(self._source, start, self.is_rebalanced)
        if not self._span:
            self.contents[:, 0, 0] = start
            return
        state, start = self.state[0, :, 0], np.pad(start, [(0, len(self.names) - self._count), (0, 0)])

        def march(opening: Array) -> Array:
            self._segments[:] = 0
            state[:] = opening
            for each in schedules:
                each()
            return state.copy()

        if self._may_grow:
            # The hosts decay just if a positive source has a positive periodic state.
            driven, ones = march(0 * start), self.openness[:, 0, 0] * max(np.abs(start).max(), 1.0)
            if (self._periodic(lambda opening: march(opening) - driven + ones, ones) < ones / 2).any():
                raise ArithmeticError("a compartment grows without bound")
            self._may_grow = False
        opening = self._periodic(march, start)
        if self._opening.size:
            if self.equations.lumped:
                self._bound[False].update(self._at_opening(self._values))
                opening = march(opening)
                self._bound[False].update(self._values)
            self._opening[:, 0] += self._weight * opening

    def _periodic(self, march: Callable[[Array], Array], start: Array) -> Array:
        """The last march is from the state that it returns."""
        opening, mixer, sizes = start, Anderson(start.size or 1, DEPTH), None
        least, least_at = np.inf, 0
        for count in itertools.count():
            step = (closing := march(opening)) - opening
            if count - least_at > FAILURE or not np.isfinite(step).all() or not np.isfinite(self.contents).all():
                break
            if self._balance:
                step[: self._count] = self._balance.correction(step[: self._count], self._span)
            if sizes is None:
                sizes = np.abs([opening, closing, *self.contents[:, :, 0].swapaxes(0, 1)]).max(axis=(0, 2))
                sizes = np.where(sizes > 0, sizes, sizes.max(initial=0) or 1.0)[:, None]
            if not (error := np.abs(step / sizes).max(initial=0)) < BOUNDLESS:
                break
            least, least_at = (error, count) if error < least / 2 else (least, least_at)
            if error <= EXACT or (error <= ROUND_OFF and count - least_at >= STALL):
                return opening
            opening = sizes * mixer.next(opening / sizes, step / sizes, np.ones(1))
            # An extrapolation may overshoot 0 by its own error, and no march may start below it.
            opening = opening if self.equations.linear else np.abs(opening)
        raise ArithmeticError(f"the {self.cohorts.block.population.name} do not settle into a cycle")
