"""Half a step of death, recovery and infection at each node, solved exactly with the rates held at their middle.

The prevalence obeys Riccati's equation `p' = (γ v p + Λ)(1 − p) − δ p`. Its flow is `(a p + b) / (c p + d)` with no
negative coefficient: increasing, concave, and from [0, 1] to [0, 1].
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from fem_epi.core.arrays import Array
from fem_epi.fem.shifted import NOTHING
from fem_epi.schemes.age_sis.rates import Local
from fem_epi.simd.compiler import Block, CompiledLoop, Like, Target, as_block
from fem_epi.simd.exponential import exponentials
from fem_epi.simd.lanes import larger, put, quotient, square_root, take

FLOW, SLOPES, SLOPES_AT_ZERO = 0, 1, 2


class Reaction:
    """`hosts` are those at the start of the first half of a step, or at the end of the second."""

    def __init__(self, rates: Local, hosts: Array, dt: float, second: bool) -> None:
        self._span, self._second = dt / 2, second
        self._blocks = (np.exp(-dt / 4 * rates.mortality), rates.recovery, rates.transmission, hosts)

    def __call__(self, infected: Array, force: Array) -> Array:
        return self._run(FLOW, infected, force)[0]

    def slopes(self, infected: Array, force: Array) -> list[Array]:
        """The derivatives by the infected and by the force."""
        return self._run(SLOPES, infected, force)

    def slopes_at_zero(self, strength: float) -> list[Array]:
        """The same without infection, for γ and κ scaled by `strength`."""
        return self._run(SLOPES_AT_ZERO, NOTHING, NOTHING, strength)

    def _run(self, wanted: int, infected: Array, force: Array, strength: float = 1.0) -> list[Array]:
        blocks = [as_block(each) for each in (*self._blocks, infected, force)]
        shape = np.broadcast_shapes(*(each.shape for each in blocks))
        outputs = [np.empty(shape) for _ in range(1 + (wanted != FLOW))]
        _react.on_rows(shape, wanted, self._span, self._second, strength, *blocks, outputs[0], outputs[-1])
        return outputs


@register_jitable
def _flow(span: float, contagion: Any, recovery: Any, force: Any, prevalence: Any) -> tuple[Any, Any]:
    """The prevalence at the end, and its derivative by that at the start."""
    half = (contagion - force - recovery) * 0.5
    # The speck gives the limit of a double root. The smaller root is found without subtraction.
    product = contagion * force + 1e-200
    root = square_root(half * half + product)
    small = product / (root + larger(half, 0.0 - half))
    up, down = small + 2.0 * larger(half, 0.0), small + 2.0 * larger(0.0 - half, 0.0)
    left, change = exponentials((-2 * span) * root)
    scale = 1.0 / (down + left * up - change * contagion * prevalence)
    return ((up + left * down) * prevalence - change * force) * scale, 4.0 * root * root * left * scale * scale


@CompiledLoop
def _react(
    like: Like,
    wanted: int,
    span: float,
    second: bool,
    strength: float,
    decays: Block,
    recoveries: Block,
    transmission: Block,
    ends: Block,
    infected: Block,
    forces: Block,
    out: Target,
    by_force: Target,
    first: int,
    last: int,
) -> None:
    for row in range(first, last):
        for at in range(0, out.shape[1], len(like)):
            decay, recovery, end = (
                take(like, decays, row, at),
                take(like, recoveries, row, at),
                take(like, ends, row, at),
            )
            hosts = quotient(end, decay) if second else end * decay
            contagion, survivors = take(like, transmission, row, at) * hosts, hosts * decay
            if wanted == SLOPES_AT_ZERO:
                growth = (strength * contagion - recovery) * span + 1e-200
                factor, change = exponentials(growth)
                put(out, row, at, factor * decay * decay)
                put(by_force, row, at, (strength * span) * (change / growth) * survivors)
                continue
            force, start = take(like, forces, row, at), quotient(take(like, infected, row, at) * decay, hosts)
            prevalence, slope = _flow(span, contagion, recovery, force, start)
            if wanted == FLOW:
                put(out, row, at, prevalence * survivors)
                continue
            perturbation = 1e-7 * (force + 1 / span)
            rise = _flow(span, contagion, recovery, force + perturbation, start)[0] - prevalence
            put(out, row, at, slope * decay * decay)
            put(by_force, row, at, larger(rise, 0.0 - rise) / perturbation * survivors)
