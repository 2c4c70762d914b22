"""A sweep in which movement and the flows take turns, as in Strang's splitting; or in which nothing moves."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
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
from fem_epi.engines.cohort.discretisation.movement import STILL
from fem_epi.engines.cohort.sweeps.sweep import AgeSweep
from fem_epi.engines.program import Bound, Program


class SplitSweep(AgeSweep):
    """In time, the state is the content of each piece. On a steady grid it is a density; backwards, the adjoint."""

    def __init__(self, cohorts: Cohorts, equations: FlowEquations) -> None:
        super().__init__(cohorts, equations)
        grid, lanes = self.grid, self.grid.lanes
        # Each compartment's rows of the state, as an array in which a cell's row is found from its segment and lane.
        rows, reach = self.state.reshape(-1, 1, 1, self.state.shape[-1]), len(grid.cuts) * len(self.names) + 1
        self._rows = {name: rows[k * lanes : (k + reach) * lanes] for k, name in enumerate(self.names)}
        self._program = self._compiled(reach * lanes)
        self._bound: Bound | None = None
        steps, segments = grid.pieces
        lane = np.arange(lanes)
        indices = (
            segments[:, None] * len(self.names) * lanes + lane,
            (steps[:, None] + grid.stride * lane) % grid.phases,
            grid.slots[steps, segments][:, None] + 0 * lane,
        )
        self._cells = np.stack(indices, axis=-1).reshape(-1, 3).astype(np.int64)
        self._firsts = np.searchsorted(steps, np.arange(steps[-1] + 2))
        self._kinds = np.array([cohorts.diffusions.kinds[name] for name in self.names])
        self._is_split = bool((self._kinds != STILL).any())

    def _compiled(self, rows: int) -> Program:
        equations, in_time = self.equations, bool(self.grid.dt)
        inflows = {}
        if in_time and not equations.backwards:
            inflows = {name: symbol(BIRTH_SPAN) * symbol(("born", name)) for name in self.names}
        if equations.reads_own_state:
            start = at_densities(equations, {name: symbol(("start", name)) for name in self.names})
            equations = at_densities(equations, FlowStep(start, inflows).means)
        step = FlowStep(equations, inflows)
        checks, scale = watched(equations, step.pivots), 1.0 if in_time or equations.backwards else symbol(WIDTH)
        self.least = {key: np.zeros((rows, 1, 1, self.state.shape[-1])) for key in checks}
        means = [scale * step.means[name] for name in self.names]
        return Program([*step.ends.values(), *means, *running_minima(checks)])

    def _bind(self, values: Mapping[Any, Any], newborn: Array | None) -> None:
        values = {
            **values,
            **{
                ("born", name): each for name, each in zip(self.names, () if newborn is None else newborn, strict=False)
            },
        }
        if self._bound is None:
            width, dt = self.cohorts.cells.width[..., None], self.grid.dt
            fixed: dict[Any, Any] = {SPAN: dt or width, SIZE: width if dt and not self.equations.backwards else 1.0}
            fixed[BIRTH_SPAN] = (dt or 0) * (np.arange(self.grid.size) == 0)[:, None]
            fixed |= {("start", name): each for name, each in self._rows.items()}
            fixed |= {("least", key): each for key, each in self.least.items()}
            targets = [*self._rows.values(), *self.contents, *self.least.values()]
            self._bound = Bound(self._program, {**self.cohorts.inputs(self._program), **fixed, **values}, targets)
        self._bound.update(values)

    def _flows(self, first: int, last: int) -> Callable[[], Any]:
        lanes = self.grid.lanes
        cells = self._cells[self._firsts[first] * lanes : self._firsts[last] * lanes]
        assert self._bound is not None
        return partial(self._bound, np.ascontiguousarray(cells[::-1]) if self.equations.backwards else cells)

    def _moves(self, step: int, halves: tuple[int, ...]) -> list[Callable[[], Any]]:
        if not self._is_split:
            return []
        ages = self.grid.half_step_ages(np.array(halves))
        turns = [self._kinds[:, age] for age in ages]
        count = 2 if len(turns) == 2 and (turns[0] == turns[1]).all() else 1
        moves: list[Callable[[], Any]] = []
        for kinds in turns[::count]:
            # Neighbours in the list of compartments that move alike are one block.
            ends = [0, *(np.flatnonzero(np.diff(kinds)) + 1), len(kinds)]
            for segment in self.grid.pieces[1][self._firsts[step] : self._firsts[step + 1]]:
                for low, high in (pair for pair in pairwise(ends) if kinds[pair[0]] != STILL):
                    rows = self.state[segment, low:high].reshape(-1, self.state.shape[-1])
                    moves.append(partial(self.cohorts.movement, rows, int(kinds[low]), count, self.equations.backwards))
        return moves
