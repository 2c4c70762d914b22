"""Whether a state attracts: the rate at which its slowest disturbance grows."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.krylov import LinearMap, Root, leading_eigenpair
from fem_epi.solvers.shift_invert import rightmost

# A double eigenvalue, as where all compartments have one mortality, is right only to the root of its residual.
SHARPER = 1e-3
# A multiplier below this is lost in the round-off of differences.
SMALLEST_MULTIPLIER = 1e-6
# Crowded multipliers take long to part, so after each of so many passes ten times the residual is accepted.
PATIENCE, LOOSEST_MULTIPLIER = 40, 3e-4


@dataclass(frozen=True)
class SteadyDisturbances:
    """`du/dt = J u`. `inverse` and `shifts` are as `rightmost` takes them, and `pace` is about the fastest rate.

    A growth rate below `neutral` cannot be told from 0. `otherwise` may give the same problem in other units, to be
    tried if the eigenvalue is not found in these.
    """

    inverse: Callable[[complex], LinearMap]
    start: Array
    shifts: Mapping[complex, float]
    pace: float
    neutral: float = 0.0
    otherwise: "Callable[[], SteadyDisturbances] | None" = None


@dataclass(frozen=True)
class Monodromy:
    """What becomes of a disturbance in the time `span`, a whole number of cycles.

    What merely ages and leaves has no multiplier, but would pass for one. It is gone after the `transient` passes.
    Round-off allows no residual below `finest`, and a growth rate below `neutral` cannot be told from 0.
    """

    apply: LinearMap
    start: Array
    span: float
    transient: int = 0
    finest: float = 0.0
    neutral: float = 0.0


class Estimate(Protocol):
    @property
    def value(self) -> float: ...

    @property
    def converged(self) -> bool: ...


# The last is a block whose growth rate has a solver of its own, which is called with the tolerance.
Disturbances = SteadyDisturbances | Monodromy | Callable[[float], Estimate]


def greatest_growth(blocks: Iterable[Disturbances], tolerance: float, iterates: Iterates) -> float | None:
    """Over the diagonal blocks of a block triangular linearisation. None if one of them was not found."""
    try:
        roots = [_growth(block, tolerance, iterates) for block in blocks]
    except ArithmeticError:
        return None
    return max(each.value for each in roots) if roots and all(each.converged for each in roots) else None


def _growth(block: Disturbances, tolerance: float, iterates: Iterates) -> Estimate:
    if isinstance(block, Monodromy):
        found = _floquet_exponent(block, tolerance, iterates)
    elif isinstance(block, SteadyDisturbances):
        found = rightmost(
            block.inverse,
            block.start,
            block.shifts,
            lambda value: tolerance * max(SHARPER * abs(value), 1e-6 * block.pace),
            lambda passes, residual, vector: iterates.note(passes, residual),
        )
        if not found.converged and block.otherwise:
            return _growth(block.otherwise(), tolerance, iterates)
    else:
        return block(tolerance)
    return replace(found, value=0.0) if abs(found.value) < block.neutral else found


def _floquet_exponent(monodromy: Monodromy, tolerance: float, iterates: Iterates) -> Root:
    start, passes = monodromy.start, [0]
    for count in range(monodromy.transient):
        iterates.note(count, 1.0)
        start = monodromy.apply(start / np.abs(start).max())
        if np.abs(start).max() < monodromy.finest:
            return Root(-math.inf, start, True, count + 1)

    def allowed(value: complex) -> float:
        relaxed = min(tolerance * 10 ** (passes[0] / PATIENCE), LOOSEST_MULTIPLIER)
        return max(relaxed, monodromy.finest, 0.1 * SMALLEST_MULTIPLIER / (abs(value) + 1e-300))

    def monitor(count: int, residual: float, vector: Array) -> None:
        passes[0] = count
        iterates.note(count, residual)

    pair = leading_eigenpair(monodromy.apply, start, allowed, monitor=monitor, max_passes=15 * PATIENCE)
    rate = math.log(size) / monodromy.span if (size := abs(pair.value)) > SMALLEST_MULTIPLIER else -math.inf
    return Root(rate, pair.vector, pair.converged, pair.passes)
