"""Steps all cohorts through time: half a step of movement, the flows, and half a step of movement.

The flows are taken twice. With the sums as the step opens they give the mean over the step, and with the sums of that
mean they give its end.
"""

from collections.abc import Mapping
from functools import cached_property, lru_cache, partial, reduce
from itertools import groupby
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import apply, substitute, symbol, total
from fem_epi.engines.cohort.discretisation.cells import Means, When
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.equations import REPLACEMENT, births, flows, new_infections
from fem_epi.engines.cohort.discretisation.flow_step import (
    BIRTH_SPAN,
    SIZE,
    SPAN,
    FlowStep,
    NegativeRate,
    at_densities,
    running_minima,
    watched,
)
from fem_epi.engines.cohort.discretisation.grid import CohortGrid
from fem_epi.engines.cohort.discretisation.pulses import TimedPulse, alternatives
from fem_epi.engines.cohort.stepping.passage import PATTERNS, Passage
from fem_epi.engines.cohort.stepping.sides import AFTER, BEFORE, StepSides
from fem_epi.engines.cohort.stepping.snapshot import AgeSnapshot
from fem_epi.engines.cohort.stepping.sums import StepSums
from fem_epi.engines.program import Bound, Program
from fem_epi.kernels.compiling.compiler import aligned
from fem_epi.kernels.compiling.schedule import as_cells

# The new infections of a step so far.
CAUGHT = "_caught"


class CohortStepper:
    """Its `state` is the contents of the pieces at an instant, as (compartments, slots, nodes). `load` sets it.

    If it `repeats`, rates are those of the first period and there are no single pulses. `totals` are the sums' in the
    last step. A run has an `end_time`, and also that step's `cases` by node and the `sides` of its jumps and pulses.
    """

    def __init__(
        self,
        cohorts: Cohorts,
        replacement: Array,
        repeats: bool,
        extinction: float | None = None,
        end_time: float = 0.0,
    ) -> None:
        assert isinstance(cohorts.grid, CohortGrid)
        model, self.cohorts, self._grid, self._extinction = cohorts.model, cohorts, cohorts.grid, extinction
        self._names, self._replacement, nodes = model.compartments, replacement, len(cohorts.place)
        self._equations, self._repeats = flows(model, bool(extinction)), repeats
        self._births = Program(list(births(model, extinction=bool(extinction)).values()))
        self._passage = Passage(cohorts, repeats, end_time)
        self.state, self.load = self._passage.state, self._passage.load
        read = self._equations.symbols.union(*(each.symbols for each in self._births.outputs))
        self._sums = StepSums(cohorts, read, repeats, extinction)
        # Where the sums take each slot's means at once and nothing else reads them, one row serves for all slots.
        keeps_means = self._equations.reads_own_state or not self._sums.are_compiled or self._stages[0].calls
        self._means = aligned(len(self._names), self._grid.size if keeps_means else 1, nodes, by_rows=True)
        self._open, self._is_youngest = cohorts.openness(self._names), np.eye(self._grid.size, 1)
        self._least = {key: aligned(nodes) for key in self._equations.checked}
        self._instants = Means(self._grid.instants, cohorts.place.sites, cohorts.jumps.ages)
        self._bound: dict[Any, Bound] = {}
        self._cells = lru_cache(PATTERNS)(lambda held: as_cells(0, 0, np.frombuffer(held, bool).nonzero()[0]))
        self._born, self._has_born = np.zeros((len(self._names), 1, 1, nodes)), False
        self._births_vary = any("t" in each.variables or each.symbols - {REPLACEMENT} for each in self._births.outputs)
        self._infected_births = [
            k for k, name in enumerate(self._names) if name in model.infected and name in (model.newborn or ())
        ]
        self._caught = aligned(int(not repeats), nodes)
        self._census = aligned(len(self._names) + 2, nodes, by_rows=True)
        self._incidence = np.zeros(self.state.shape[1:])
        self.totals: dict[str, Array] = {}
        self.cases, self.sides = np.zeros(nodes), list[Array]()

    def advanced(self, state: Array, step: int, totals: Mapping[str, Array] | None = None) -> Array:
        """As `advance`, from that state to a new one."""
        self.load(state)
        self.advance(step, totals)
        return self.state.copy()

    def advance(self, step: int, totals: Mapping[str, Array] | None = None) -> None:
        """From the instant that opens that step to the next. With `totals` for the sums, those are not worked out."""
        passage, state, timed_pulses = self._passage, self.state, self._passage.timed_pulses(step)
        stretches, dt, ways = passage.during(step), self._grid.dt, alternatives(timed_pulses)
        is_eventful = not self._repeats and (timed_pulses or any(each.jump for each in stretches))
        sides = StepSides(partial(self._column_totals, step) if is_eventful else None, step * dt, dt)
        self.cases = np.zeros(state.shape[-1])

        def pulse(chosen: list[TimedPulse], weight: float) -> None:
            for late, together in groupby(chosen, lambda each: each.late):
                sides.add((step + late) * dt, weight, BEFORE)
                self.cases += weight * passage.pulse(list(together))
                sides.add((step + late) * dt, weight, AFTER)

        def through(weight: float, mark: float) -> None:
            sides.shift(0, weight, state)
            passage.open(step)
            sides.shift(0, -weight, state)
            pulse([each for each in timed_pulses if each.late <= mark], weight)
            passage.move(step, 0)
            for span, when, jump in stretches:
                self.cases += weight * self._flow(step, span, when, totals)
                if jump:
                    sides.add(jump, weight, BEFORE, AFTER)
            passage.move(step, 1)
            pulse([each for each in timed_pulses if each.late > mark], weight)
            sides.shift(1, -weight, state)

        if len(ways) == 1:
            through(*ways[0])
        else:
            start, mixture = state.copy(), np.zeros_like(state)
            for weight, mark in ways:
                self.load(start)
                through(weight, mark)
                mixture += weight * state
            self.load(mixture)
        passage.age(step + 1)
        passage.close(step + 1)
        sides.shift(1, 1.0, state)
        self.sides = sides.rows(self.cohorts.place.mass)

    def densities(self, step: int) -> tuple[Array, float]:
        """As that step opens: each compartment and then the incidence by node, and the least content of any piece."""
        census = self._counted(self._instants, step, self._passage.instant(step))
        has_gaps = (self._grid.instants.width[step % self._grid.stride] > 0) > self._passage.is_held
        return census[:-1].copy(), min(float(census[-1].min()), 0.0 if has_gaps.any() else np.inf)

    def age_snapshot(self, state: Array, step: int) -> AgeSnapshot:
        """At the instant that opens that step. That becomes the stepper's state."""
        self.load(state)
        cells = self._grid.instants.at([step % self._grid.stride])
        slots = cells.width[0].nonzero()[0]
        self._counted(self._instants, step, self._passage.instant(step), by_slot=True)
        edges = np.append(cells.lower[0, slots, 0], cells.upper[0, slots[-1], 0])
        return AgeSnapshot(self.cohorts.model, edges, state[:, slots], self._incidence[slots])

    def _column_totals(self, step: int, time: float) -> Array:
        """Within that step: each compartment, and then the incidence at that time."""
        return self._counted(self.cohorts.means, step, When(time))[:-1]

    def _counted(self, means: Means, step: int, when: When, by_slot: bool = False) -> Array:
        """The outputs of `_counting` over the `means`' cells. The incidence `by_slot` has an array of its own."""
        phase, census, program = [step % self._grid.stride], self._census, self._counting
        width, incidence = means.cells.width[phase[0]], self._incidence if by_slot else census[-2:-1]
        is_held = self._passage.is_held & (width > 0)
        self._sums.take(means.cells, step, when)
        totals = self._sums.totals(self.state, is_held)
        values = self._sums.on_cells(totals) | means.for_program(program, when, phase) | {SIZE: width[:, None]}
        census[:-1], census[-1], incidence[:] = 0, np.inf, 0
        if by_slot not in self._bound:
            targets = [*census[:-2], incidence, census[-1]]
            fixed = self._contents("start", self.state) | {("count", k): each for k, each in enumerate(targets)}
            self._bound[by_slot] = Bound(program, values | fixed, targets, self.state.shape[1:])
        self._bound[by_slot].update(values)(self._cells(is_held.tobytes()))
        if self._infected_births:
            first = width.nonzero()[0][0] if by_slot else 0
            incidence[first] += self._newborn(totals, when)[self._infected_births, 0, 0].sum(axis=0)
        return census

    def _newborn(self, totals: Mapping[Any, Array], when: When) -> Array:
        """They are worked out once if they follow neither time nor the hosts."""
        if self._births_vary or not self._has_born:
            values = self._sums.at_birth(totals) | {REPLACEMENT: self._replacement}
            self._born[:], self._has_born = self.cohorts.newborn(self._births, values, when) * self._open, True
        return self._born

    def _flow(self, step: int, span: float, when: When, given: Mapping[str, Array] | None) -> Array | float:
        """Returns the new infections of a run, by node."""
        sums, phase, (for_means, for_ends) = self._sums, [step % self._grid.stride], self._stages
        width, is_held = self._grid.cells.width[phase[0]], self._passage.is_held
        is_piece = width > 0
        sums.take(self._grid.cells, step, when)
        known: dict[Any, Any] = self.cohorts.means.for_program(for_ends, when, phase)
        known |= {SIZE: width[:, None], SPAN: span, BIRTH_SPAN: span * self._is_youngest}

        def stage(program: Program, about: Array, *targets: Array) -> tuple[Bound, Array, Array]:
            born = self._newborn(self.totals, when)
            is_held[0] = is_held[0] or born.any()
            values = sums.on_cells(self.totals) | known
            if program not in self._bound:
                fixed = self._contents("start", self.state) | self._contents("about", about) | {CAUGHT: self._caught}
                fixed |= {("least", key): each for key, each in self._least.items()}
                fixed |= self._contents("born", born)
                outputs = [*(row for each in targets for row in each), *self._least.values()]
                self._bound[program] = Bound(program, values | fixed, outputs, self.state.shape[1:])
            return self._bound[program].update(values), born, is_held & is_piece

        self.totals = sums.given(given) if given else sums.totals(self.state, is_held & is_piece)
        if self._equations.reads_own_state or (sums.names and not given):
            bound, _, chosen = stage(for_means, self.state, self._means)
            if keeps_means := self._means.shape[1] > 1:
                bound(self._cells(chosen.tobytes()))
                self._means[:, ~chosen] = 0
            if not given:
                self.totals = sums.totals(self._means, chosen, None if keeps_means else bound)
        self._caught[:] = 0
        bound, born, chosen = stage(for_ends, self._means, self.state, self._caught)
        bound(self._cells(chosen.tobytes()))
        for key, least in self._least.items():
            if not least.min() >= 0:
                for each in self._least.values():
                    each[:] = 0
                raise NegativeRate(key)
        if self._repeats:
            return 0.0
        infected = born[self._infected_births, 0, 0].sum(axis=0) if self._infected_births else 0.0
        return np.asarray(self._caught[0] + span * infected)

    def _contents(self, part: str, state: Array) -> dict[Any, Any]:
        return {(part, name): each for name, each in zip(self._names, state, strict=True)}

    @cached_property
    def _stages(self) -> list[Program]:
        """For the means, and for the ends."""
        equations = at_densities(self._equations, {name: symbol(("about", name)) for name in self._names})
        step = FlowStep(equations, {name: symbol(BIRTH_SPAN) * symbol(("born", name)) for name in self._names})
        checks = running_minima(watched(equations, []))
        model = self.cohorts.model
        # The same products that fill the infected compartments, so the count agrees with what the others lose.
        caught = total(
            symbol(SPAN) * equations.gains[flow.target, flow.source] * step.means[flow.source]
            for flow in model.transitions
            if flow.target and model.infects(flow)
        )
        means, ends = ([each[name] for name in self._names] for each in (step.means, step.ends))
        return [Program([*means, *checks]), Program([*ends, *[symbol(CAUGHT) + caught] * (not self._repeats), *checks])]

    @cached_property
    def _counting(self) -> Program:
        """Adds a piece to the total of each compartment and to the incidence, and keeps the least content."""
        contents = [symbol(("start", name)) for name in self._names]
        densities = {symbol(name): each / symbol(SIZE) for name, each in zip(self._names, contents, strict=True)}
        incidence = symbol(SIZE) * new_infections(self.cohorts.model, bool(self._extinction))
        added = contents + substitute([incidence], densities)
        least = reduce(partial(apply, "minimum"), contents, symbol(("count", len(added))))
        return Program([*(symbol(("count", k)) + each for k, each in enumerate(added)), least])
