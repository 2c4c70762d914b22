"""Steps of movement on arrays whose nodes run along the rows, as routines of a `schedule`."""

from collections.abc import Callable, Sequence

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.threads import in_parallel, thread_count
from fem_epi.kernels.compiling.compiler import (
    CompiledLoop,
    Indices,
    Like,
    Target,
    Values,
    aligned,
    width_for,
    workspace,
)
from fem_epi.kernels.compiling.schedule import from_python
from fem_epi.kernels.movement.heat_step import HeatStep, Step, diffuse

# Threads take whole multiples of so many rows.
LANES = 8
# With less work than this, in terms of a series on one entry, waking a thread takes longer.
WORTHWHILE = 1_000_000
# In a table, after the routine's address.
ROWS, SCRATCH, KIND = 1, 2, 3


class RowStep:
    """A compiled routine. Its table goes on with the nodes, the `numbers` and the addresses of the `arrays`."""

    def __init__(
        self, address: int, nodes: int, numbers: Sequence[int], arrays: Sequence[Array], scratch: int, work: int
    ) -> None:
        self.nodes, self.work, self.scratch, self._arrays = nodes, work, scratch, arrays
        self.table = np.array([address, 0, 0, 0, nodes, *numbers, *(each.ctypes.data for each in arrays)], np.int64)

    def on(self, rows: Array, kind: int = 0) -> "OnRows":
        return OnRows(self, rows, kind)


class OnRows:
    """The indices of a cell are the number of a row, and its kind less `kind`. It always takes all the nodes."""

    is_local = False

    def __init__(self, step: RowStep, rows: Array, kind: int) -> None:
        assert rows.flags.c_contiguous and rows.shape[1] == step.nodes and rows.dtype == float
        self._step, self._rows, self.table = step, rows, step.table.copy()
        # Schedules on different threads may share the step.
        self._scratch = aligned(step.scratch)
        self.table[[ROWS, SCRATCH, KIND]] = rows.ctypes.data, self._scratch.ctypes.data, kind

    def __call__(self, cells: Array) -> None:
        """Threads share the rows, each with a scratch array of its own."""
        assert cells.flags.c_contiguous and cells.dtype == np.int64
        work = len(cells) * self._step.work
        share = LANES * -(-len(cells) // (LANES * (thread_count() if work > WORTHWHILE else 1)))
        in_parallel(self._run, [cells[first : first + share] for first in range(0, len(cells), share or 1)], work)

    def _run(self, cells: Array) -> None:
        table = self.table.copy()
        table[SCRATCH] = workspace(self._step.scratch).ctypes.data
        from_python(int(table[0]))(table.ctypes.data, cells.ctypes.data, len(cells), 0, 0)


class Substeps:
    """A step in implicit substeps, of u/ρ on the `free` nodes. Numba runs it, so a schedule calls it from Python."""

    def __init__(self, step: HeatStep, free: Array, density: Array, held: Array) -> None:
        self._nodes, self._held = np.flatnonzero(free).astype(np.uint32), np.flatnonzero(held)
        self._arguments = step, self._nodes, 1 / density[free], density[free]

    def on(self, rows: Array, kind: int = 0) -> Callable[[Array], None]:
        def on_block(chosen: Array) -> None:
            width = width_for(len(chosen), (4, LANES))
            _diffuse_rows[width](*self._arguments, rows, chosen, workspace(3 * width * len(self._nodes)))

        def step(cells: Array) -> None:
            chosen = cells[:, 0].astype(np.uint32)
            blocks = [chosen[first : first + LANES] for first in range(0, len(chosen), LANES)]
            in_parallel(on_block, blocks, len(chosen) * len(self._nodes))
            rows[chosen[:, None], self._held] = 0

        return step


@CompiledLoop
def _diffuse_rows(
    like: Like, step: Step, nodes: Indices, into: Values, out_of: Values, rows: Target, chosen: Indices, work: Values
) -> None:
    """On those `nodes` of the `chosen` rows, each of which is a lane."""
    width, size = len(like), len(nodes) * len(like)
    work[:size] = 0
    for k in range(len(nodes)):
        for lane in range(len(chosen)):
            work[width * step.places[k] + lane] = into[k] * rows[chosen[lane], nodes[k]]
    result = diffuse(like, step, work[:size], work[size : 2 * size], work[2 * size :])
    for k in range(len(nodes)):
        for lane in range(len(chosen)):
            rows[chosen[lane], nodes[k]] = out_of[k] * result[width * step.places[k] + lane]
