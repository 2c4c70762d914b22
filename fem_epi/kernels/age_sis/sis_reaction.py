"""Half a step of death, recovery and infection, solved exactly with the rates held at their middle.

Over the `span`, the prevalence obeys Riccati's equation `p' = (γ v p + Λ)(1 − p) − δ p`. Its flow is
`(a p + b) / (c p + d)` with no negative coefficient: increasing, concave, and from [0, 1] to [0, 1]. `decay` is the
share of the hosts that survives half of the span, and `hosts` are those in its middle.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from fem_epi.core.arrays import Array
from fem_epi.kernels.compiling.compiler import Block, CompiledLoop, Like, Target, as_block
from fem_epi.kernels.compiling.exponential import exponentials
from fem_epi.kernels.compiling.lanes import larger, put, quotient, smaller, square_root, take

# Added where 0 would give 0/0, so that the formula gives its limit.
SPECK = 1e-200
# Growth by exp(SATURATED) takes any small introduction to its equilibrium, and leaves room below the largest number.
SATURATED = 450.0


@register_jitable
def riccati(span: float, contagion: Any, recovery: Any, force: Any, prevalence: Any) -> tuple[Any, Any]:
    """The prevalence at the end, and its derivative by that at the start. `contagion` is `γ v`."""
    half = (contagion - force - recovery) * 0.5
    # The smaller root is found without subtraction.
    product = contagion * force + SPECK
    root = square_root(half * half + product)
    small = product / (root + larger(half, 0.0 - half))
    up, down = small + 2.0 * larger(half, 0.0), small + 2.0 * larger(0.0 - half, 0.0)
    left, change = exponentials((-2 * span) * root)
    scale = 1.0 / (down + left * up - change * contagion * prevalence)
    return ((up + left * down) * prevalence - change * force) * scale, 4.0 * root * root * left * scale * scale


@register_jitable
def logistic(span: float, decay: Any, hosts: Any, transmission: Any, recovery: Any, infected: Any) -> tuple[Any, Any]:
    """Without Λ: the infected at the end, and their derivative. With `g = span (γ v − δ)`,

    i ← decay² eᵍ i / (1 + span γ decay i (eᵍ − 1) / g)
    """
    growth = (transmission * hosts - recovery) * span + SPECK
    factor, change = exponentials(smaller(growth, SATURATED))
    room = growth / (growth + change * (span * transmission * decay * infected))
    gain = factor * room * (decay * decay)
    return gain * infected, gain * room


@register_jitable
def at_middle(hosts: Any, decay: Any, second: bool) -> Any:
    """From the hosts at the start of the first half of a step, or at the end of the second."""
    return quotient(hosts, decay) if second else hosts * decay


def react(
    span: float,
    second: bool,
    decay: Array,
    recovery: Array,
    transmission: Array,
    hosts: Array,
    infected: Array,
    force: Array,
) -> Array:
    """The infected after that half of a step. Blocks are (nodes, lanes), and an axis of length 1 broadcasts."""
    blocks = [as_block(each) for each in (decay, recovery, transmission, hosts, infected, force)]
    out = np.empty(np.broadcast_shapes(*(each.shape for each in blocks)))
    _react.on_rows(out.shape, span, second, force.size > 1 or bool(force.any()), *blocks, out)
    return out


@CompiledLoop
def _react(
    like: Like,
    span: float,
    second: bool,
    forced: bool,
    decays: Block,
    recoveries: Block,
    transmissions: Block,
    ends: Block,
    infected: Block,
    forces: Block,
    out: Target,
    first: int,
    last: int,
) -> None:
    for row in range(first, last):
        for at in range(0, out.shape[1], len(like)):
            decay, recovery = take(like, decays, row, at), take(like, recoveries, row, at)
            transmission, start = take(like, transmissions, row, at), take(like, infected, row, at)
            hosts = at_middle(take(like, ends, row, at), decay, second)
            if forced:
                share = quotient(start * decay, hosts)
                later = riccati(span, transmission * hosts, recovery, take(like, forces, row, at), share)[0]
                put(out, row, at, later * hosts * decay)
            else:
                put(out, row, at, logistic(span, decay, hosts, transmission, recovery, start)[0])
