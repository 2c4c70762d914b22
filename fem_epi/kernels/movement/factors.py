"""Movement and flows in one implicit step: `(diagonal_c M + h A_c) w_c = M (right_c + Σ_d gain_cd z_d)`.

The compartments' matrices share one pattern, so four are factored at once in the lanes of a vector, or two that are not
symmetric. The factors of an M-matrix have one sign, so a solve only adds and never makes a negative value.
"""

from typing import Any

import numpy as np
from numba.extending import intrinsic, register_jitable

from fem_epi.kernels.compiling.compiler import SMALLEST, Block, CompiledLoop, Indices, Like, Target, Values, Whole
from fem_epi.kernels.compiling.lanes import WORD, constants, filled, load, store

LANES = 4
# Compartments that feed each other in a circle are solved in turn, until they change by less than this.
SETTLED, MOST_LAPS = 1e-14, 20_000


@intrinsic
def _swapped(typing: Any, value: Any) -> Any:
    """Lanes 0 and 1 change places, as do 2 and 3."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        order = constants(WORD, [lane ^ 1 for lane in range(value.width)])
        return builder.shuffle_vector(arguments[0], arguments[0], order)

    return value(value), build


@CompiledLoop
def factor(
    like: Like,
    starts: Indices,
    rows: Indices,
    row_starts: Indices,
    columns: Indices,
    places: Indices,
    edge_places: Indices,
    order: Indices,
    paired: bool,
    couplings: Block,
    diagonals: Block,
    entries: Target,
    pivots: Target,
    work: Values,
) -> bool:
    """`(1 − E) / pivots (1 − E)ᵀ`, column by column from the left. False if a pivot is not positive.

    E has the compressed columns `starts` and `rows`. Row j has its entries in those `columns`, at those `places`. The
    edges' `couplings` start at their `edge_places`. The blocks have a row for each of at most four matrices.

    If they are `paired`, each odd row is the transpose of the one before. The factors are then
    `(1 − E) / pivots (1 − F)ᵀ`, with E in the even rows and F in the odd ones.
    """
    width, nodes, size = len(like), len(order), len(rows)
    lower, diagonal = work[: width * size], work[width * size : width * (size + nodes)]
    dense = work[width * (size + nodes) :]
    lower[:] = 0
    for lane in range(width):
        matrix = min(lane, len(entries) - 1)
        for edge in range(len(edge_places)):
            lower[width * edge_places[edge] + lane] = couplings[matrix, edge]
        for j in range(nodes):
            diagonal[width * j + lane] = diagonals[matrix, order[j]]
    for j in range(nodes):
        for k in range(starts[j], starts[j + 1]):
            store(dense, rows[k], load(like, lower, k))
        pivot = load(like, diagonal, j)
        for item in range(row_starts[j], row_starts[j + 1]):
            column, place = columns[item], places[item]
            across = _swapped(load(like, lower, place)) if paired else load(like, lower, place)
            weight = across * load(like, diagonal, column)
            pivot = pivot - weight * load(like, lower, place)
            for k in range(place + np.uint32(1), starts[column + np.uint32(1)]):
                store(dense, rows[k], load(like, dense, rows[k]) + weight * load(like, lower, k))
        store(diagonal, j, pivot)
        inverse = filled(like, 1.0) / pivot
        for k in range(starts[j], starts[j + 1]):
            store(lower, k, load(like, dense, rows[k]) * inverse)
    sound = True
    for lane in range(len(entries)):
        for k in range(size):
            entries[lane, k] = lower[width * k + lane]
        for j in range(nodes):
            sound &= diagonal[width * j + lane] > 0
            pivots[lane, j] = 1 / diagonal[width * j + lane]
    return sound


@CompiledLoop
def solve(
    like: Like,
    starts: Indices,
    rows: Indices,
    order: Indices,
    turns: Whole,
    links: Whole,
    masses: Block,
    scale: Values,
    lower: Block,
    upper: Block,
    pivots: Block,
    gains: Block,
    right: Block,
    z: Target,
    work: Values,
) -> bool:
    """`z = scale w`, by the Gauss–Seidel method over the compartments. False if that does not settle.

    A row of `turns` is a compartment and the first turn of its circle. A row of `links` is where a gain goes to and
    comes from.
    """
    nodes, turn, laps, unsettled = len(order), 0, 0, False
    inflow, x = work[:nodes], work[nodes : 2 * nodes]
    z[:] = 0
    while turn < len(turns):
        to, first = turns[turn, 0], turns[turn, 1]
        for node in range(nodes):
            inflow[node] = right[to, node]
        for link in range(len(links)):
            if links[link, 0] == to:
                for node in range(nodes):
                    inflow[node] += gains[link, node] * z[links[link, 1], node]
        for j in range(nodes):
            x[j] = masses[to, order[j]] * inflow[order[j]]
        _substitute(starts, rows, lower[to], upper[to], pivots[to], x)
        change = largest = 0.0
        for j in range(nodes):
            value = scale[order[j]] * x[j] if abs(x[j]) > SMALLEST else 0.0 * x[j]
            change, largest = max(change, abs(value - z[to, order[j]])), max(largest, abs(value))
            z[to, order[j]] = value
        unsettled |= change > SETTLED * largest
        turn += 1
        if turn == len(turns) or turns[turn, 1] != first:
            if unsettled and turn - first > 1:
                turn, laps = first, laps + 1
            if laps > MOST_LAPS or not largest < 1e200:
                return False
            unsettled = False
    return True


@register_jitable
def _substitute(starts: Indices, rows: Indices, lower: Values, upper: Values, pivots: Values, x: Values) -> None:
    for j in range(len(x)):
        value = x[j]
        for k in range(starts[j], starts[j + 1]):
            x[rows[k]] += lower[k] * value
    for j in range(len(x) - 1, -1, -1):
        value = x[j] * pivots[j]
        for k in range(starts[j], starts[j + 1]):
            value += upper[k] * x[rows[k]]
        x[j] = value
