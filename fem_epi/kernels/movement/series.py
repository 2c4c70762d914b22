"""`row ← Σ weights[k] Pᵏ row` for a sparse P, in place, as a routine of a `schedule`.

Rows are turned into the lanes of a vector within the registers, so that they share each load of P. The stages (turning,
each term of Horner's rule, and turning back) follow each other along the nodes as a wavefront, a bandwidth apart. So
the vectors between them fit in small rings, and stay in the cache however large the mesh is.
"""

from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fem_epi.core.arrays import Array
from fem_epi.kernels.compiling.cache import machine_code
from fem_epi.kernels.compiling.compiler import SMALLEST
from fem_epi.kernels.compiling.emitter import DOUBLE, INDEX, WORD, Function, Value, call, constants
from fem_epi.kernels.movement.row_steps import LANES, RowStep

# The nodes whose sums are formed side by side, and the nodes by which a stage advances.
GROUP, CHUNK = 4, 128
# Up to so many nodes all is in the cache, in whatever order they come.
CACHED = 2000
# A row is asked for so many bytes before it is read.
AHEAD = 1024


class Series(RowStep):
    """Each kind of row has its own `weights`. The result is multiplied by `kept`, node by node."""

    def __init__(self, matrix: sparse.csr_array, weights: Sequence[Array], kept: Array) -> None:
        nodes, terms = matrix.shape[0], np.array([max(1, len(each) - 1) for each in weights], np.int64)
        self.terms = terms
        padded, longest = LANES * -(-nodes // LANES), int(terms.max())
        heads, tails = (entries := matrix.tocoo()).coords
        places, lag = np.arange(padded), _bandwidth(heads, tails)
        is_renumbered = nodes > CACHED and lag > 4 * nodes**0.5
        if is_renumbered:
            order = reverse_cuthill_mckee(sparse.csr_matrix(matrix + matrix.T), symmetric_mode=True)
            places[order] = np.arange(nodes)
            lag = _bandwidth(places[heads], places[tails])
        # Renumbered nodes must all be turned before the first term, and none turned back before the last.
        waits = (padded, padded) if is_renumbered else (lag, 0)
        ring = 1 << int(CHUNK + waits[0] + longest * lag).bit_length()
        mask, slots = (ring - 1, ring) if ring < padded else (-1, padded)
        # The vectors start a little apart, or they would contend for the same sets of the cache.
        pitch = 8 * LANES * (slots + 21)
        table = np.zeros((len(weights), longest + 1))
        for row, each in zip(table, weights, strict=True):
            row[: len(each)] = each
        groups = _in_groups(places[heads], places[tails], entries.data, padded, mask)
        arrays = (places & mask, *groups, np.pad(1.0 * kept, (0, LANES)), table, terms)
        numbers, scratch = [padded, lag, *waits, mask, pitch, longest + 1], 3 * pitch // 8 + LANES * (longest + 1)
        super().__init__(machine_code(_write, 5), nodes, numbers, arrays, scratch, nodes * (longest + 1))


def _bandwidth(heads: Array, tails: Array) -> int:
    return LANES * -(-int(np.abs(heads - tails).max(initial=0)) // LANES)


def _in_groups(heads: Array, tails: Array, values: Array, nodes: int, mask: int) -> tuple[Array, Array, Array]:
    """Sliced ELLPACK: where each group of rows starts, and its columns and entries side by side, filled up with 0."""
    matrix = sparse.csr_array((values, (heads, tails)), (nodes, nodes))
    counts = np.diff(matrix.indptr)
    lengths = counts.reshape(-1, GROUP).max(axis=1)
    starts, rows = np.append(0, np.cumsum(lengths)), np.repeat(np.arange(nodes), counts)
    columns = np.repeat(np.arange(nodes).reshape(-1, GROUP), lengths, axis=0)
    entries, at = (
        np.zeros(columns.shape),
        (starts[rows // GROUP] + np.arange(len(rows)) - matrix.indptr[rows], rows % GROUP),
    )
    columns[at], entries[at] = matrix.indices, matrix.data
    return starts.astype(np.int64), (8 * (columns & mask)).astype(np.uint32), entries


def _transposed(vectors: list[Value]) -> list[Value]:
    """A square of as many vectors as they have lanes, by exchanging ever larger blocks."""
    width, builder, step = len(vectors), vectors[0].builder, 1
    while step < width:
        low = [width + lane - step if lane & step else lane for lane in range(width)]
        orders = constants(WORD, low), constants(WORD, [each + step for each in low])
        pairs = ((vectors[k & ~step], vectors[k | step], orders[bool(k & step)]) for k in range(width))
        vectors, step = [a.new(builder.shuffle_vector(a.code, b.code, order)) for a, b, order in pairs], 2 * step
    return vectors


def _write(function: Function) -> None:
    table, cells, count, *_ = function.arguments
    start, scratch, base, nodes, padded, lag, first_wait, last_wait, mask, pitch, stride, *arrays = (
        (table + 8 * k).load() for k in range(1, 19)
    )
    places, starts, columns, entries, kept, weights, lengths = arrays
    builder, by_lane = function.builder, scratch + 3 * pitch

    def at_most(value: Value, limit: Value) -> Value:
        return value.where(value < limit, limit)

    def bits(value: Value, pattern: Value) -> Value:
        return value.new(builder.and_(value.code, pattern.code))

    def reach(front: Value) -> tuple[Value, Value]:
        return front.where(front > 0, 0), at_most(front + CHUNK, padded)

    def turn_in(rows: list[Value], front: Value) -> None:
        width = len(rows)
        with function.loop(*reach(front), width) as node:

            def load(is_whole: bool) -> list[Value]:
                lanes = None if is_whole else (nodes - node).first_lanes(width)
                return [(row + 8 * node).load(DOUBLE, width, lanes) for row in rows]

            for row in rows:
                place = builder.inttoptr((row + 8 * node + AHEAD).code, ir.IntType(8).as_pointer())
                call(builder, "llvm.prefetch.p0", ir.VoidType(), place, WORD(0), WORD(3), WORD(1))
            for k, value in enumerate(_transposed(function.either(nodes - node > width - 1, load))):
                (scratch + 8 * width * (places + 8 * (node + k)).load()).store(value)

    def add_term(source: Value, target: Value, weight: Value, factor: Value, front: Value) -> None:
        """`target = weight · given + factor · P source`"""
        width = weight.width
        with function.loop(*reach(front), GROUP) as node:
            bounds, sums = starts + node * (8 // GROUP), [weight.like(0.0)] * GROUP
            with function.loop(bounds.load(), (bounds + 8).load(), carried=sums) as item:
                for k in range(GROUP):
                    place = builder.inttoptr((columns + 4 * GROUP * item + 4 * k).code, WORD.as_pointer())
                    column = item.new(builder.zext(builder.load(place), INDEX))
                    entry = (entries + 8 * GROUP * item + 8 * k).load(DOUBLE)
                    sums[k] = sums[k] + (source + width * column).load(DOUBLE, width) * entry
            slot = 8 * width * bits(node, mask)
            for k, each in enumerate(sums):
                given = (scratch + slot + 8 * width * k).load(DOUBLE, width)
                (target + slot + 8 * width * k).store(weight * given + factor * each)

    def turn_out(rows: list[Value], source: Value, front: Value) -> None:
        width = len(rows)
        with function.loop(*reach(front), width) as node:
            slots = [(places + 8 * (node + k)).load() for k in range(width)]
            factor = (kept + 8 * node).load(DOUBLE, width)
            values = _transposed([(source + 8 * width * slot).load(DOUBLE, width) for slot in slots])
            values = [each.like(0.0).where(each.function("fabs") < SMALLEST, each * factor) for each in values]

            def store(is_whole: bool) -> None:
                for row, value in zip(rows, values, strict=True):
                    (row + 8 * node).store(value, None if is_whole else (nodes - node).first_lanes(width))

            function.either(nodes - node > width - 1, store)

    def block(first: Value, width: int) -> None:
        # A block that is not full takes its last row again.
        chosen = [cells + 24 * at_most(first + k, count - 1) for k in range(width)]
        rows, kinds = (
            [start + 8 * nodes * each.load() for each in chosen],
            [base + (each + 8).load() for each in chosen],
        )
        terms = function.zero
        for length in ((lengths + 8 * kind).load() for kind in kinds):
            terms = terms.where(terms > length, length)
        with function.loop(0, terms + 1) as power:
            for lane, kind in enumerate(kinds):
                (by_lane + 8 * (width * power + lane)).store((weights + 8 * (stride * kind + power)).load(DOUBLE))
        between = (terms - 1).where(terms > 1, 1)
        behind = first_wait + (terms - 1) * lag + last_wait
        with function.loop(0, padded + behind, CHUNK) as front:
            turn_in(rows, front)
            carried = [scratch, (by_lane + 8 * width * terms).load(DOUBLE, width)]
            with function.loop(0, terms, carried=carried) as term:
                # The last term overwrites what was given, unless it is also the first.
                target = (scratch + pitch * (1 + bits(term, term.like(1)))).where(term < between, scratch)
                weight = (by_lane + 8 * width * (terms - 1 - term)).load(DOUBLE, width)
                add_term(carried[0], target, weight, carried[1], front - first_wait - term * lag)
                carried[:] = target, weight.like(1.0)
            turn_out(rows, carried[0], front - behind)

    with function.loop(0, count, LANES) as first:
        function.either(count - first > LANES // 2, lambda is_full: block(first, LANES if is_full else LANES // 2))
    function.give(count)
