"""Runs a list of stages of reaction and steps of movement, so that a small mesh takes a whole period in one call.

Reactions take Shu and Osher's Runge–Kutta step of order 3 (J. Comput. Phys., 1988), a mean of Euler steps:

    u₁ = E(u₀, t)        u₂ = ¾ u₀ + ¼ E(u₁, t + h)        u₃ = ⅓ u₀ + ⅔ E(u₂, t + h/2)        E(u, t) = u + h f(u, t)

So it is non-negative whenever they are. Heun's ½ u₀ + ½ E(u₁, t + h) is of order 2, and shows when it is stiff.
"""

import numpy as np
from numba.extending import register_jitable

from fem_epi.kernels.compiling.compiler import SMALLEST, Block, CompiledLoop, Like, Values, Whole
from fem_epi.kernels.compiling.schedule import from_numba

# The kinds of line, after the stages 0, 1 and 2.
MOVE, LOAD, PAUSE = 3, 4, 5
FAILED = -1
LARGEST = 1e150
# So many nodes stay in the nearest cache from their rates to their stage.
BLOCK = 256
# Densities near the smallest float are flushed to 0 at one stage and not at another, which is not stiffness.
NEGLIGIBLE = 1e10 * SMALLEST


@CompiledLoop
def run_lines(
    like: Like,
    table: Whole,
    cell: Whole,
    clocks: Values,
    change: Values,
    rows: Values,
    scratch: Values,
    species: int,
    nodes: int,
    lines: Whole,
    values: Block,
    matrices: Values,
    loaded: Values,
    loaded_rows: int,
    stiff: float,
    floors: Values,
    first: int,
    has_change: bool,
) -> int:
    """From line `first` on. Returns the number of the next pause, the number of lines at the end, or `FAILED`.

    The routine with that `table` gives the `change` from the `clocks` and the `rows`, which have the species first and
    the `loaded_rows` after them. If only Python can run it, each stage is a pause, after which it `has_change`. A line
    is a kind and an index into `matrices` or `loaded`. Its `values` are the step, and the clocks.
    With a `stiff` of 0 any signs are allowed, and nothing fails. `floors` are as for `_is_stiff`.
    """
    size, is_compiled = species * nodes, table[0, 0] != 0
    for line in range(first, len(lines)):
        kind, index = lines[line, 0], lines[line, 1]
        if kind == PAUSE:
            return line
        if kind == MOVE:
            _multiply(matrices, index * size * nodes, rows, scratch, species, nodes)
        elif kind == LOAD:
            _copy(loaded, index * loaded_rows * nodes, rows, size, loaded_rows * nodes)
        else:
            for row in range(len(clocks)):
                clocks[row] = values[line, 1 + row]
            if not (is_compiled or (has_change and line == first)):
                return line
            sound = True
            for head in range(0, nodes, BLOCK):
                count = min(BLOCK, nodes - head)
                if is_compiled:
                    from_numba(table.ctypes.data, cell.ctypes.data, 1, head, head + count)
                for row in range(species):
                    sound &= _stage(kind, values[line, 0], change, rows, scratch, row * nodes + head, size, count)
            if stiff and (not sound or (kind == 2 and _is_stiff(rows, scratch, species, nodes, stiff, floors))):
                return FAILED
    return len(lines)


@register_jitable(forceinline=True)
def _copy(source: Values, start: int, target: Values, at: int, count: int) -> None:
    for k in range(count):
        target[np.uint64(at + k)] = source[np.uint64(start + k)]


@register_jitable(forceinline=True)
def _stage(
    number: int, span: float, change: Values, u: Values, scratch: Values, at: int, size: int, count: int
) -> bool:
    """`scratch` keeps u₀, and after it Heun's result. False if an Euler step is negative or has blown up."""
    kept, faults = (0.0, 3 / 4, 1 / 3)[number], 0
    if number == 0:
        _copy(u, at, scratch, at, count)
    for k in range(count):
        here = np.uint64(at + k)
        euler = u[here] + span * change[here]
        euler = 0.0 if abs(euler) < SMALLEST else euler
        faults += not ((euler >= 0) & (euler < LARGEST))
        u[here] = kept * scratch[here] + (1 - kept) * euler
    if number == 1:
        for k in range(count):
            scratch[np.uint64(size + at + k)] = 2 * u[np.uint64(at + k)] - scratch[np.uint64(at + k)]
    return faults == 0


@register_jitable(forceinline=True)
def _is_stiff(u: Values, scratch: Values, species: int, nodes: int, stiff: float, floors: Values) -> bool:
    """Whether the results of order 2 and 3 differ by over `stiff` times a species' largest value, or its floor."""
    for row in range(species):
        largest, gap = floors[row], 0.0
        for k in range(row * nodes, (row + 1) * nodes):
            here = np.uint64(k)
            largest = max(largest, max(u[here], scratch[here]))
            gap = max(gap, abs(u[here] - scratch[np.uint64(species * nodes + k)]))
        if gap > stiff * largest + NEGLIGIBLE:
            return True
    return False


@register_jitable(forceinline=True)
def _multiply(matrices: Values, start: int, u: Values, scratch: Values, species: int, nodes: int) -> None:
    """Each species by its own matrix, which is stored by columns."""
    for k in range(species * nodes):
        scratch[np.uint64(k)] = 0.0
    for row in range(species):
        for column in range(row * nodes, (row + 1) * nodes):
            value = u[np.uint64(column)]
            for k in range(nodes):
                scratch[np.uint64(row * nodes + k)] += value * matrices[np.uint64(start + column * nodes + k)]
    _copy(scratch, 0, u, 0, species * nodes)
