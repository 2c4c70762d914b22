"""A step of diffusion on arrays whose nodes run along the rows: `row ← out_of · step(into · row)`."""

from fem_epi.simd.compiler import CompiledLoop, Indices, Like, Target, Values
from fem_epi.simd.heat_step import Step, diffuse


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
