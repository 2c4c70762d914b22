"""A fixed point of a map of non-negative states, stable or not, by the Jacobian-free Newton–Krylov method.

See Knoll and Keyes (J. Comput. Phys., 2004). The unknowns are the logarithms of the state. So the iterates stay
positive, and 0, which is a fixed point of every epidemic, does not draw them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.krylov import LinearMap, solve_linear

Map = Callable[[Array], Array]
# About the root of the round-off in a long pass, which balances the two errors of a difference quotient.
PERTURBATION = 1e-7
# The most that one step may change a logarithm, and the least share of a step that is tried.
LONGEST_STEP, SHORTEST_SHARE = 2.0, 1 / 32
# An entry far below its floor may fall to this share of itself in one step.
DEEPEST_FALL = 1e-3
# So many steps in a row that each leave more than this share of the residual are a stall.
STALLED_STEPS, SLOW = 5, 0.9
# The loosest and the tightest linear solve, and the most passes for one.
LOOSEST, TIGHTEST, LINEAR_PASSES = 0.01, 1e-5, 120


@dataclass(frozen=True)
class NewtonResult:
    """`error` is the relative size of the last step, or of the residual if no step could be taken."""

    state: Array
    converged: bool
    steps: int
    error: float


def derivative(function: Map, state: Array, scale: Array) -> LinearMap:
    """Of `function` at `state`, by differences, in units of `scale`: it takes z to `function′ (scale z)`.

    The differences are taken about a point just above the state, so that no argument is negative.
    """
    base = function(state + PERTURBATION * scale)

    def apply(z: Array) -> Array:
        size = float(np.abs(z).max())
        if not size:
            return np.zeros_like(base)
        return (function(state + PERTURBATION * scale * (1 + z / size)) - base) * (size / PERTURBATION)

    return apply


def newton_krylov(
    function: Map,
    start: Array,
    floor: Callable[[Array], Array],
    tolerance: float,
    *,
    max_steps: int = 40,
    linearised: Callable[[Array, Array], LinearMap] | None = None,
    preconditioner: Callable[[Array, Array], LinearMap] | None = None,
    monitor: Callable[[int, float, Array], bool | None] | None = None,
) -> NewtonResult:
    """Solves `function(u) = u`. The function may raise `ArithmeticError`, and the step is then shortened.

    `floor(u)` is positive and broadcasts against u: errors are relative to `u + floor`. `linearised(u, scale)` stands
    in for `derivative`. `preconditioner(u, scale)` is about the inverse of `1 − function′`, in units of the scale.
    `monitor` gets the steps, the error and the state, and ends the search by returning True.
    """
    state, image = start, function(start)
    error, slow, step = np.inf, 0, 0
    for step in range(1, max_steps + 1):
        low = floor(state)
        scale = state + low
        residual = np.log((image + low) / scale)
        jacobian = linearised(state, scale) if linearised else derivative(function, state, scale)
        inverse = preconditioner(state, scale) if preconditioner else lambda z: z
        change, solved = _newton_step(jacobian, inverse, image + low, residual)
        error = float(np.abs(change).max())
        if solved and error <= tolerance:
            return NewtonResult(_moved(state, low, change), True, step, error)
        found = _line_search(function, state, low, change, float(np.linalg.norm(residual)))
        if found is None:
            # Nothing is left to gain once the residual is round-off.
            settled = float(np.abs(residual).max()) < 1e-12 and error < 1e-6
            return NewtonResult(state, settled, step, error)
        state, image, gain = found
        if solved and error * gain <= tolerance / 10 and error < 1e-3:
            return NewtonResult(state, True, step, error * gain)
        slow = slow + 1 if gain > SLOW else 0
        if (monitor and monitor(step, error, state)) or slow >= STALLED_STEPS:
            break
    return NewtonResult(state, False, step, error)


def _newton_step(jacobian: LinearMap, inverse: LinearMap, image: Array, residual: Array) -> tuple[Array, bool]:
    def newton_operator(z: Array) -> Array:
        z = inverse(z)
        return z - jacobian(z) / image

    forcing = float(np.clip(np.abs(residual).max(), TIGHTEST, LOOSEST))
    change, solved = solve_linear(newton_operator, residual, forcing, LINEAR_PASSES, enough=LOOSEST)
    return inverse(change), solved


def _moved(state: Array, low: Array, change: Array) -> Array:
    return np.maximum(state + (state + low) * np.expm1(change), DEEPEST_FALL * state)


def _line_search(
    function: Map, state: Array, low: Array, change: Array, before: float
) -> tuple[Array, Array, float] | None:
    """The first of ever shorter steps that lowers the residual, with its image and the share of the residual left."""
    change, share = change * min(1.0, LONGEST_STEP / max(float(np.abs(change).max()), 1e-300)), 1.0
    while share >= SHORTEST_SHARE:
        trial, share = _moved(state, low, share * change), share / 2
        try:
            image = function(trial)
        except ArithmeticError:
            continue
        after = float(np.linalg.norm(np.log((image + low) / (trial + low))))
        if after < before:
            return trial, image, after / before
    return None
