"""A step of diffusion on arrays whose nodes run along the rows: `row ← out_of · step(into · row)`."""

from fem_epi.kernels.compiler import SMALLEST, Block, CompiledLoop, Indices, Like, Target, Values
from fem_epi.kernels.heat_step import Step, diffuse
from fem_epi.kernels.lanes import flushed, load, store


@CompiledLoop
def diffuse_rows(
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


@CompiledLoop
def diffuse_rows_unequally(
    like: Like,
    step: Step,
    nodes: Indices,
    into: Values,
    out_of: Values,
    rows: Target,
    chosen: Indices,
    weights: Block,
    work: Values,
) -> None:
    """As `diffuse_rows`, by the series `Σ weights[lane, k] Pᵏ`: rows whose diffusions differ by a factor share P."""
    width, size, starts, neighbours, entries = (
        len(like),
        len(nodes) * len(like),
        step.starts,
        step.neighbours,
        step.entries,
    )
    given, current, following = work[:size], work[size : 2 * size], work[2 * size : 3 * size]
    by_lane = work[3 * size : 3 * size + width]
    work[: 3 * size + width] = 0
    for k in range(len(nodes)):
        for lane in range(len(chosen)):
            given[width * step.places[k] + lane] = into[k] * rows[chosen[lane], nodes[k]]
    is_first = True
    for power in range(weights.shape[1] - 1, -1, -1):
        largest = 0.0
        for lane in range(len(chosen)):
            by_lane[lane], largest = weights[lane, power], max(largest, weights[lane, power])
        if is_first and largest == 0:
            continue
        weight = load(like, by_lane, 0)
        for node in range(len(nodes)):
            value = load(like, given, node) * weight
            for k in range(starts[node], starts[node] if is_first else starts[node + 1]):
                value = value + entries[k] * load(like, current, neighbours[k])
            store(following, node, flushed(value, SMALLEST))
        current, following, is_first = following, current, False
    for k in range(len(nodes)):
        for lane in range(len(chosen)):
            rows[chosen[lane], nodes[k]] = out_of[k] * current[width * step.places[k] + lane]
