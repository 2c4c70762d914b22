"""A sweep in which movement and the flows take turns, as in Strang's splitting; or in which nothing moves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import symbol
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.equations import WIDTH, FlowEquations
from fem_epi.engines.cohort.discretisation.flow_step import (
    BIRTH_SPAN,
    SIZE,
    SPAN,
    FlowStep,
    at_densities,
    running_minima,
    watched,
)
from fem_epi.engines.cohort.discretisation.gathering import Gathering
from fem_epi.engines.cohort.discretisation.movement import STILL
from fem_epi.engines.cohort.discretisation.sums import Contents
from fem_epi.engines.cohort.sweeps.sweep import AgeSweep
from fem_epi.engines.program import Bound, Program
from fem_epi.kernels.compiling.compiler import aligned
from fem_epi.kernels.compiling.schedule import Calls, as_cells


class SplitSweep(AgeSweep):
    """In time, the state is the content of each piece. On a steady grid it is a density; backwards, the adjoint."""

    def __init__(self, cohorts: Cohorts, equations: FlowEquations) -> None:
        super().__init__(cohorts, equations)
        self._program = self._compiled()
        self._means = self._by_piece(aligned(*self.state.shape, by_rows=True))
        self._bound: dict[bool, Bound] = {}
        self._gatherings: dict[tuple[str, ...], Gathering | None] = {(): None}

    def for_sums(self, sums: Sequence[str], values: Mapping[Any, Any], newborn: Array | None) -> dict[str, Contents]:
        if (key := tuple(sums)) not in self._gatherings:
            read = {name: self.cohorts.sums[name] for name in sums}
            factors = {name: each for name, each in zip(self.names, self.openness, strict=True) if not each.all()}
            phases = self._teams * self.grid.phases
            self._gatherings[key] = Gathering(read, self._means, phases, factors) if Gathering.pays(read) else None
        if (gathering := self._gatherings[key]) is None:
            return super().for_sums(sums, values, newborn)
        totals = self._swept(key, gathering.totals, self._held_lanes(values, newborn), values, newborn)
        totals = totals.reshape(self._teams, self.grid.phases, *totals.shape[1:])
        return {**gathering.bands(totals.sum(axis=0) if self._teams > 1 else totals[0])}

    def _compiled(self) -> Program:
        equations, in_time = self.equations, bool(self.grid.dt)
        inflows = {}
        if in_time and not equations.backwards:
            inflows = {name: symbol(BIRTH_SPAN) * symbol(("born", name)) for name in self.names}
        if equations.reads_own_state:
            start = at_densities(equations, {name: symbol(("start", name)) for name in self.names})
            equations = at_densities(equations, FlowStep(start, inflows).means)
        step = FlowStep(equations, inflows)
        checks, scale = watched(equations, step.pivots), 1.0 if in_time or equations.backwards else symbol(WIDTH)
        self.least = {key: aligned(*self._rows[self.names[0]].shape, by_rows=True) for key in checks}
        means = [scale * step.means[name] for name in self.names]
        return Program([*step.ends.values(), *means, *running_minima(checks)])

    def _bind(self, sums: tuple[str, ...], values: Mapping[Any, Any], newborn: Array | None) -> None:
        values = {
            **values,
            **{
                ("born", name): each for name, each in zip(self.names, () if newborn is None else newborn, strict=False)
            },
        }
        if bool(sums) not in self._bound:
            width, dt = self.cohorts.cells.width[..., None], self.grid.dt
            fixed: dict[Any, Any] = {SPAN: dt or width, SIZE: width if dt and not self.equations.backwards else 1.0}
            fixed[BIRTH_SPAN] = (dt or 0) * (np.arange(self.grid.size) == 0)[:, None]
            fixed |= {("start", name): each for name, each in self._rows.items()}
            fixed |= {("least", key): each for key, each in self.least.items()}
            targets = [*self._rows.values(), *(self._means.values() if sums else self.contents), *self.least.values()]
            inputs = {**self.cohorts.inputs(self._program), **fixed, **values}
            self._bound[bool(sums)] = Bound(self._program, inputs, targets, self.cohorts.shape)
        self._bound[bool(sums)].update(values)

    def _flows(self, sums: tuple[str, ...], lanes: Array, teams: Array) -> list[Calls]:
        grid, (steps, segments) = self.grid, (each[:, None] for each in self.grid.pieces)
        rows, phases = segments * len(self.names) * grid.lanes + lanes, (steps + grid.stride * lanes) % grid.phases
        times, slots = (steps + self._waits[lanes]).ravel(), grid.slots[steps, segments]
        gathering = self._gatherings[sums]
        gathered = gathering.calls(times, as_cells(rows, phases + grid.phases * teams, slots)) if gathering else []
        return [Calls(self._bound[bool(sums)], times, as_cells(rows, phases, slots)), *gathered]

    def _moves(self, lanes: Array, is_eventful: Array) -> tuple[list[Calls], list[Calls]]:
        """Two half steps of one kind with no event between them are one whole step."""
        grid, (steps, segments) = self.grid, self.grid.pieces
        by_age = np.array([self.cohorts.movement_kinds.kinds[name] for name in self.names]).T[..., None]
        if (by_age == STILL).all():
            return [], []
        # These are by step or piece, compartment and lane.
        first, second = (by_age[grid.half_step_ages(2 * np.arange(self._last + 1) + half)] for half in (0, 1))
        phases = (np.arange(self._last + 1)[:, None, None] + grid.stride * lanes) % grid.phases
        first, second = (
            self.cohorts.movement_kinds.during(each, self.cohorts.when, phases) for each in (first, second)
        )
        is_whole = np.zeros((self._last + 2, len(self.names), len(lanes)), bool)
        is_whole[1:-1] = ~is_eventful[1:-1, None, lanes] & (second[:-1] == first[1:])
        rows = (segments[:, None, None] * len(self.names) + np.arange(len(self.names))[:, None]) * grid.lanes + lanes
        times = np.broadcast_to(steps[:, None, None] + self._waits[lanes], rows.shape)
        state = self.state.reshape(-1, self.state.shape[-1])

        def calls(chosen: Array, kinds: Array, halves: int, delay: int = 0) -> list[Calls]:
            chosen = chosen & (kinds != STILL)
            kinds, at, cells = np.broadcast_to(kinds, rows.shape)[chosen], times[chosen] + delay, as_cells(rows[chosen])
            found = []
            for kind in np.flatnonzero(np.bincount(kinds)).tolist():
                routine = self.cohorts.movement.routine(state, kind, halves, self.equations.backwards)
                found.append(Calls(routine, at[kinds == kind], cells[kinds == kind]))
            return found

        has_hosts = (steps[:, None, None] > 0) | (not self.cohorts.block.max_age)
        opening = calls(is_whole[steps], first[steps], 2) + calls(~is_whole[steps] & has_hosts, first[steps], 1)
        return calls(~is_whole[steps + 1], second[steps], 1, 1), opening
