"""The inner loop: many nearby systems, iterated with one shared factor.

For each lane, with `x⁻` the lane before it (the last, for the first):

    (1 + dt L + diagonal + crowding x⁻) x = source + lag x⁻

The factor is that of `M (1 + shift) + dt A`. With `shift` above `diagonal + crowding x⁻`, every term of

    x ← factor⁻¹ M (source + (shift − diagonal − crowding x⁻) x + lag x⁻)

is non-negative, and so is every entry of the factor's inverse. So nothing cancels, and even the smallest entries are
accurate relative to their own size.
"""

from fem_epi.kernels.compiling.compiler import SMALLEST, Block, CompiledLoop, Indices, Like, Target, Values
from fem_epi.kernels.compiling.lanes import (
    filled,
    flushed,
    greatest,
    larger,
    load,
    prefetch,
    put,
    shifted,
    smaller,
    store,
    take,
)
from fem_epi.kernels.movement.substitution import Triangular, substitute

APART, LAGGED, CROWDED = 0, 1, 2
OUTGROWN = -1
# Entries below this share of their lane's largest need not settle.
NEGLIGIBLE = 1e-70
ROUND_OFF = 2e-15
PATIENCE = 300
# Rows are fetched this many before they are needed.
AHEAD = 12
# How far an iterate may outgrow its guess before the shift must rise.
ROOM = 1.1


@CompiledLoop
def extent(like: Like, diagonal: Block, crowding: Block, x: Block, lag: Block, out: Target) -> None:
    """For each lane: the most of `diagonal + crowding ROOM x⁻`, and the least of `diagonal − lag`."""
    crowded = crowding.size > 1 or crowding[0, 0] > 0
    rows = len(x) if crowded else max(len(diagonal), len(lag))
    out[0], out[1] = 0.0, 1e300
    # A few rows at a time, so that memory is read once however many lanes there are.
    for first in range(0, rows, 64):
        for start in range(0, out.shape[1], len(like)):
            highest, least = take(like, out, 0, start), take(like, out, 1, start)
            for row in range(first, min(first + 64, rows)):
                own = take(like, diagonal, row, start)
                least = smaller(least, own - take(like, lag, row, start))
                if crowded:
                    before = shifted(take(like, x, row, start), x[row, start - 1])
                    own = own + ROOM * take(like, crowding, row, start) * before
                highest = larger(highest, own)
            put(out, 0, start, highest)
            put(out, 1, start, least)


@CompiledLoop
def relax(
    like: Like,
    factor: Triangular,
    order: Indices,
    mass: Values,
    shift: float,
    diagonal: Block,
    source: Block,
    lag: Block,
    crowding: Block,
    coupling: int,
    x: Target,
    tolerance: float,
    contraction: float,
    max_iterations: int,
    work: Values,
) -> int:
    """Improves `x` in place. Returns the number of iterations, or 0 if it did not settle.

    If an iterate outgrows the shift, so that a term would be negative, returns `OUTGROWN` and leaves `x` alone.

    The factor is on the nodes in `order`. `contraction` is the least share of the error that a pass may leave.
    """
    width, nodes, lanes = len(like), len(order), x.shape[1]
    blocks = (lanes + width - 1) // width
    size = blocks * nodes * width
    solution, right, given, kept = work[:size], work[size : 2 * size], work[2 * size : 3 * size], work[3 * size :]
    lagged, crowded = work[4 * size :], work[5 * size :]

    scale = filled(like, 0.0)
    for block in range(blocks):
        start, base = block * width, block * nodes
        # 1 in the lanes that exist, which keeps the others at 0.
        store(right, base, filled(like, 0.0))
        right[base * width : base * width + min(width, lanes - start)] = 1.0
        present = load(like, right, base)
        for node in range(nodes):
            row, weight, soon = order[node], present * mass[node], order[min(node + AHEAD, nodes - 1)]
            prefetch(like, x, soon, start)
            prefetch(like, source, soon, start)
            prefetch(like, diagonal, soon, start)
            guess, inflow = take(like, x, row, start) * present, take(like, source, row, start)
            scale = larger(scale, larger(guess, inflow))
            inflow, keep = inflow * weight, (shift - take(like, diagonal, row, start)) * weight
            store(solution, base + node, guess)
            store(given, base + node, inflow)
            store(kept, base + node, keep)
            if coupling != APART:
                before, gain = shifted(guess, x[row, start - 1]), take(like, lag, row, start) * weight
                store(lagged, base + node, gain)
                inflow = inflow + gain * before
                if coupling == CROWDED:
                    loss = take(like, crowding, row, start) * weight
                    store(crowded, base + node, loss)
                    keep = keep - loss * before
            store(right, base + node, inflow + keep * guess)
    floor = scale * NEGLIGIBLE + SMALLEST

    done, last, milestone = 0, 0.0, 1e300
    for iteration in range(1, max_iterations + 1):
        changes = headroom = filled(like, 0.0)
        for block in range(blocks):
            base = block * nodes
            here, pending = solution[base * width :], right[base * width :]
            # Where the lane before this block's first is found.
            behind = (
                (block - 1) * nodes * width + width - 1 if block else (blocks - 1) * nodes * width + (lanes - 1) % width
            )
            substitute(like, factor, pending)
            for node in range(nodes):
                value = load(like, pending, node)
                change = (value - load(like, here, node)) / (value + floor)
                changes = larger(changes, change * change)
                store(here, node, value)
                inflow, keep = load(like, given, base + node), load(like, kept, base + node)
                if coupling != APART:
                    before = shifted(value, solution[behind + node * width])
                    inflow = inflow + load(like, lagged, base + node) * before
                    if coupling == CROWDED:
                        keep = keep - load(like, crowded, base + node) * before
                        headroom = smaller(headroom, keep)
                store(pending, node, inflow + keep * value)
        moved = greatest(changes) ** 0.5
        rate = min(max(contraction, moved / last if last else 0.0), 0.9999)
        if moved <= ROUND_OFF or moved * rate <= tolerance * (1 - rate):
            done = iteration
            break
        if greatest(0.0 - headroom) > 0:
            return OUTGROWN
        if iteration % PATIENCE == 0:
            if not moved < 0.99 * milestone:
                break
            milestone = moved
        last = moved

    for block in range(blocks):
        for node in range(nodes):
            prefetch(like, x, order[min(node + AHEAD, nodes - 1)], block * width)
            put(x, order[node], block * width, flushed(load(like, solution, block * nodes + node), SMALLEST))
    return done
