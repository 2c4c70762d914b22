"""Steps all cohorts through time: half a step of movement, the flows, and half a step of movement.

The flows are taken twice. With the sums as the step opens they give the mean over the step, and with the sums of that
mean they give its end.
"""

from collections.abc import Mapping
from functools import cache, cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import substitute, symbol, total
from fem_epi.engines.cohort.discretisation.cells import Cells, Means, When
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
from fem_epi.engines.cohort.discretisation.sums import AgeSum
from fem_epi.engines.cohort.stepping.passage import Passage
from fem_epi.engines.cohort.stepping.sides import AFTER, BEFORE, StepSides
from fem_epi.engines.cohort.stepping.snapshot import AgeSnapshot
from fem_epi.engines.program import Bound, Program


class CohortStepper:
    """The state is the contents of the pieces at an instant, as (compartments, slots, nodes).

    If it `repeats`, rates are those of the first period and there are no single pulses. `totals` are the sums' in the
    last step. A run also has that step's `cases` by node, and the `sides` of its jumps and pulses.
    """

    def __init__(self, cohorts: Cohorts, replacement: Array, repeats: bool, extinction: float | None = None) -> None:
        assert isinstance(cohorts.grid, CohortGrid)
        model, self.cohorts, self._grid, self._extinction = cohorts.model, cohorts, cohorts.grid, extinction
        self._names, self._replacement, self._passage = model.compartments, replacement, Passage(cohorts, repeats)
        self._equations, self._repeats = flows(model, bool(extinction)), repeats
        self._births = Program(list(births(model, extinction=bool(extinction)).values()))
        self._read = self._equations.symbols.union(*(each.symbols for each in self._births.outputs))
        self._sum_names = [name for name in model.integrals if {name, ("infectious", name)} & self._read]
        self._open = cohorts.openness(self._names)
        self._work, self._means = np.zeros((2, len(self._names), *cohorts.shape[1:]))
        self._least = {key: np.zeros(len(cohorts.place)) for key in self._equations.checked}
        self._instants = Means(self._grid.instants, cohorts.place.sites, cohorts.jumps.ages)
        self._bound: dict[Program, Bound] = {}
        self._fixed_births: Array | None = None
        self._fixed_sum = cache(lambda name, cells: cohorts.age_sum(name, cells, When(0)))
        self._infected_births = [
            k for k, name in enumerate(self._names) if name in model.infected and name in (model.newborn or ())
        ]
        self._caught = np.zeros((int(not repeats), *cohorts.shape[1:]))
        self.totals: dict[str, Array] = {}
        self.cases, self.sides = np.zeros(len(cohorts.place)), list[Array]()

    def advanced(self, state: Array, step: int, totals: Mapping[str, Array] | None = None) -> Array:
        """From the instant that opens that step to the next. With `totals` for the sums, those are not worked out."""
        passage, work, timed_pulses = self._passage, self._work, self._passage.timed_pulses(step)
        following, stretches, dt = np.zeros_like(state), passage.during(step), self._grid.dt
        is_eventful = not self._repeats and (timed_pulses or any(each.jump for each in stretches))
        sides = StepSides(partial(self._column_totals, step) if is_eventful else None, step * dt, dt)
        self.cases = np.zeros(state.shape[-1])

        def pulse(chosen: list[TimedPulse], weight: float) -> None:
            for late, together in groupby(chosen, lambda each: each.late):
                sides.add((step + late) * dt, weight, BEFORE)
                self.cases += weight * passage.pulse(work, list(together))
                sides.add((step + late) * dt, weight, AFTER)

        for weight, mark in alternatives(timed_pulses):
            work[:] = state
            passage.open(work, step)
            sides.shift(0, weight, state, work)
            pulse([each for each in timed_pulses if each.late <= mark], weight)
            passage.move(work, step, 0)
            for span, when, jump in stretches:
                self.cases += weight * self._flow(step, span, when, totals)
                if jump:
                    sides.add(jump, weight, BEFORE, AFTER)
            passage.move(work, step, 1)
            pulse([each for each in timed_pulses if each.late > mark], weight)
            sides.shift(1, weight, None, work)
            aged = int((step + 1) % self._grid.stride == 0)
            following[:, aged:] += (
                work[:, : work.shape[1] - aged] if weight == 1 else weight * work[:, : work.shape[1] - aged]
            )
        passage.close(following, step + 1)
        sides.shift(1, 1.0, following, None)
        self.sides = sides.rows(self.cohorts.place.mass)
        return following

    def age_snapshot(self, state: Array, step: int) -> AgeSnapshot:
        """At the instant that opens that step."""
        cells = self._grid.instants.at([step % self._grid.stride])
        slots = cells.width[0].nonzero()[0]
        incidence = self._incidence_in(state, self._instants, step, self._passage.instant(step))
        edges = np.append(cells.lower[0, slots, 0], cells.upper[0, slots[-1], 0])
        return AgeSnapshot(self.cohorts.model, edges, state[:, slots], incidence)

    def _incidence_in(self, state: Array, means: Means, step: int, when: When) -> Array:
        """In those of the `means`' cells that hold hosts, as (slots, nodes)."""
        phase = [step % self._grid.stride]
        width, values, at_birth = means.cells.width[phase], *self._sums(state, means.cells, step, when)[1:]
        values |= self._contents("start", state) | {SIZE: width[..., None]}
        slots, incidence = width[0].nonzero()[0], self._means[0]
        values |= means.for_program(self._incidence, when, phase)
        if self._incidence not in self._bound:
            self._bound[self._incidence] = Bound(self._incidence, values, [incidence])
        self._bound[self._incidence].update(values)(_as_cells(slots))
        incidence = incidence[slots]
        if self._infected_births:
            incidence[0] += self._newborn(at_birth, when)[self._infected_births, 0, 0].sum(axis=0)
        return incidence

    def _newborn(self, values: Mapping[Any, Any], when: When) -> Array:
        """They are worked out once if they follow neither time nor the hosts."""
        born = self._fixed_births
        if born is None:
            born = self.cohorts.newborn(self._births, values, when) * self._open
            if not any("t" in each.variables or each.symbols - {REPLACEMENT} for each in self._births.outputs):
                self._fixed_births = born
        return born

    def _column_totals(self, step: int, time: float) -> Array:
        """Within that step: each compartment, and then the incidence at that time."""
        incidence = self._incidence_in(self._work, self.cohorts.means, step, When(time))
        return np.vstack([self._work.sum(axis=1), incidence.sum(axis=0)])

    def _flow(self, step: int, span: float, when: When, given: Mapping[str, Array] | None) -> Array | float:
        """Returns the new infections of a run, by node."""
        cohorts, phase = self.cohorts, [step % self._grid.stride]
        width = self._grid.cells.width[phase[0]]
        cells, about = _as_cells(width.nonzero()[0]), self._work
        predicts = self._equations.reads_own_state or (self._sum_names and given is None)
        known = cohorts.means.for_program(self._stages[1], when, phase)
        stages = list(zip(self._stages, ([*self._means], [*self._work, *self._caught]), strict=True))
        for program, targets in stages[not predicts :]:
            self.totals, values, at_birth = self._sums(about, self._grid.cells, step, when, given)
            born = self._newborn(at_birth, when)
            values |= {("born", name): each for name, each in zip(self._names, born, strict=True)}
            values |= known | self._contents("about", about)
            values |= {SIZE: width[:, None], SPAN: span, BIRTH_SPAN: span * np.eye(len(width), 1)}
            if program not in self._bound:
                values |= self._contents("start", self._work) | {
                    ("least", key): each for key, each in self._least.items()
                }
                self._bound[program] = Bound(program, values, [*targets, *self._least.values()])
            self._bound[program].update(values)(cells)
            about = self._means
            about[:, width == 0] = 0
        for key, least in self._least.items():
            if not least.min() >= 0:
                least[:] = 0
                raise NegativeRate(key)
        if self._repeats:
            return 0.0
        return np.asarray((width > 0) @ self._caught[0] + span * born[self._infected_births, 0, 0].sum(axis=0))

    def _sums(
        self, state: Array, cells: Cells, step: int, when: When, given: Mapping[str, Array] | None = None
    ) -> tuple[dict[str, Array], dict[Any, Any], dict[Any, Any]]:
        """Their totals, and the values for formulas on the cells and at birth."""
        contents = dict(zip(self._names, state[:, None], strict=True))
        counted: dict[str, Array] = {}
        if self._extinction:
            counted = {
                name: 1.0 * (contents[name].sum(axis=1) >= self._extinction) for name in self.cohorts.model.infected
            }
        totals: dict[Any, Array] = {}
        on_cells: dict[Any, Any] = {("infectious", name): each for name, each in counted.items()}
        at_birth: dict[Any, Any] = {REPLACEMENT: self._replacement}
        for name in self._sum_names:
            operator = self._operator(name, cells, step, when)
            for key in {name, ("infectious", name)} & self._read:
                totals[key] = given[name] if given else operator.gathered(contents, counted if key != name else None)
                on_cells[key] = operator.scattered(totals[key])
                if self._fixed_births is None:
                    at_birth[key] = operator.at_birth(totals[key])
        return totals, on_cells, at_birth

    def _operator(self, name: str, cells: Cells, step: int, when: When) -> AgeSum:
        phase = [step % self._grid.stride]
        if self._repeats and cells is self._grid.cells:
            return self.cohorts.sums[name].at([step % self._grid.phases])
        if self.cohorts.model.integrals[name].weight.depends_on("t"):
            return self.cohorts.age_sum(name, cells.at(phase), when)
        return self._fixed_sum(name, cells).at(phase)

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
        return [Program([*means, *checks]), Program([*ends, *[caught] * len(self._caught), *checks])]

    @cached_property
    def _incidence(self) -> Program:
        densities = {symbol(name): symbol(("start", name)) / symbol(SIZE) for name in self._names}
        return Program(
            substitute([symbol(SIZE) * new_infections(self.cohorts.model, bool(self._extinction))], densities)
        )


def _as_cells(slots: Array) -> Array:
    cells = np.zeros((len(slots), 3), np.int64)
    cells[:, 2] = slots
    return cells
