"""The inner loop: many nearby systems, iterated with one shared factor.

For each lane, with `x⁻` the lane before it (the last, for the first):

    (1 + dt L + diagonal + crowding x⁻) x = source + lag x⁻

The factor is that of `M (1 + shift) + dt A`. With `shift` above `diagonal + crowding x⁻`, every term of

    x ← factor⁻¹ M (source + (shift − diagonal − crowding x⁻) x + lag x⁻)

is non-negative, and so is every entry of the factor's inverse. So nothing cancels, and even the smallest entries are
accurate relative to their own size.
"""

from fem_epi.numerics.kernel import SMALLEST, Block, Indices, Kernel, Like, Target, Values
from fem_epi.numerics.lanes import filled, flushed, greatest, larger, load, put, shifted, smaller, store, take

APART, LAGGED, CROWDED = 0, 1, 2
OUTGROWN = -1
# Entries below this share of their lane's largest need not settle.
NEGLIGIBLE = 1e-70
ROUND_OFF = 2e-15
PATIENCE = 300


@Kernel
def extent(like: Like, diagonal: Block, crowding: Block, ceiling: Block, room: float, lag: Block, out: Target) -> None:
    """For each lane: the most of `diagonal + crowding room ceiling⁻`, and the least of `diagonal − lag`."""
    rows = max(len(diagonal), len(crowding), len(ceiling), len(lag))
    for start in range(0, out.shape[1], len(like)):
        most, least = filled(like, 0.0), filled(like, 1e300)
        for row in range(rows):
            top = ceiling[min(row, len(ceiling) - 1), min(start, ceiling.shape[1]) - 1]
            own, before = take(like, diagonal, row, start), shifted(take(like, ceiling, row, start), top)
            most = larger(most, own + room * take(like, crowding, row, start) * before)
            least = smaller(least, own - take(like, lag, row, start))
        put(out, 0, start, most)
        put(out, 1, start, least)


@Kernel
def relax(
    like: Like,
    starts: Indices,
    rows: Indices,
    entries: Values,
    pivots: Values,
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
    most: int,
    work: Values,
) -> int:
    """Improves `x` in place. Returns the number of iterations, or 0 if it did not settle.

    If an iterate outgrows the shift, so that a term would be negative, returns `OUTGROWN` and leaves `x` alone.

    The factor is `(1 − E) / pivots (1 − E)ᵀ` on the nodes in `order`, with E in compressed columns. `contraction` is
    the least that one iteration is trusted to leave of the error.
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
            row, weight = order[node], present * mass[node]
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
    for iteration in range(1, most + 1):
        changes = headroom = filled(like, 0.0)
        for block in range(blocks):
            base = block * nodes
            here, pending = solution[base * width :], right[base * width :]
            # Where the lane before this block's first is found.
            behind = (
                (block - 1) * nodes * width + width - 1 if block else (blocks - 1) * nodes * width + (lanes - 1) % width
            )
            for node in range(nodes):
                value = load(like, pending, node)
                for k in range(starts[node], starts[node + 1]):
                    store(pending, rows[k], load(like, pending, rows[k]) + entries[k] * value)
            for node in range(nodes - 1, -1, -1):
                value, spare = load(like, pending, node) * pivots[node], filled(like, 0.0)
                first, k = starts[node], starts[node + 1] - 1
                # Two sums hide the wait for each addition. The row that was solved last comes last.
                while k > first:
                    value = value + entries[k] * load(like, here, rows[k])
                    spare = spare + entries[k - 1] * load(like, here, rows[k - 1])
                    k -= 2
                if k == first:
                    value = value + entries[k] * load(like, here, rows[k])
                value = value + spare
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
            put(x, order[node], block * width, flushed(load(like, solution, block * nodes + node), SMALLEST))
    return done
