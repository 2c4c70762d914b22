"""The parameter at which a positive linear map has spectral radius 1, and its positive eigenvector there.

This is the power method in the logarithm of the vector, with Newton's step for the parameter. The ground-state
transform takes out the slow spatial modes, and Anderson acceleration the others. The answer is judged by the
Collatz–Wielandt bounds.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.perron.acceleration import Acceleration, Family, normalised
from fem_epi.solvers.perron.ground_state import (
    FLOOR,
    SIGNIFICANT,
    NodeResponse,
    pass_accuracy,
)

# A residual below this that rises again has met round-off.
ROUND_OFF = 1e-11
# An image beyond these has overflowed or underflowed somewhere on the way.
SMALLEST_IMAGE, LARGEST_IMAGE = 1e-200, 1e200
# A residual above this that has not halved in so many passes is swinging, as when the parameter acts on some columns at
# once and on others only a pass later.
SWINGING, PATIENCE = 1e-2, 25


@dataclass(frozen=True)
class PerronRoot:
    """`parameter` is minus infinity for a map that dies out whatever it is."""

    parameter: float
    vector: Array
    residual: float
    converged: bool
    response: NodeResponse | None = None


def perron_root(
    family: Family,
    start: Array,
    parameter: float,
    tolerance: float,
    max_passes: int,
    iterates: Iterates,
    hasty: bool = False,
) -> PerronRoot:
    """Stops when the map moves no significant entry by more than the tolerance, which bounds the radius both ways.

    Gives up if the map is seen to rise with the parameter, or if it is `hasty` and the iterates swing.
    """
    u = normalised(iterates.recall("vector", start))
    parameter = float(iterates.recall("parameter", np.array(parameter)))
    best, residual, acceleration = PerronRoot(parameter, u, math.inf, False), 1.0, Acceleration(family, u.size)
    milestone, reached_at = math.inf, 0
    for passes in range(1, max_passes + 1):
        accuracy = pass_accuracy(residual, tolerance)
        image = _image(family, u, parameter, accuracy)
        if not SMALLEST_IMAGE < (largest := image.max()) < LARGEST_IMAGE:
            if acceleration.bracket.is_exhausted:
                return PerronRoot(-math.inf, u, 0.0, True) if acceleration.bracket.finds_nothing else best
            parameter = acceleration.retreat(parameter, too_low=not largest <= 1)
            continue
        significant, residual = compared(u, image)
        converged = residual <= tolerance and accuracy <= tolerance
        if converged or residual < best.residual:
            best = PerronRoot(parameter, image / largest, residual, converged)
        iterates.note(passes, residual, vector=u, parameter=np.array(parameter))
        if converged or best.residual < min(residual, ROUND_OFF):
            break
        if residual < milestone / 2:
            milestone, reached_at = residual, passes
        if hasty and residual > SWINGING and passes - reached_at > PATIENCE:
            break
        if (following := acceleration.next(u, parameter, image, significant, residual, accuracy)) is None:
            break
        u, parameter = following
    return replace(best, response=acceleration.response)


def compared(u: Array, image: Array) -> tuple[Array, float]:
    """The entries that count, and the most that the logarithm of one has moved. The largest of `u` is 1."""
    largest = image.max()
    significant = (u > SIGNIFICANT) | (image > SIGNIFICANT * largest)
    gains = (np.maximum(image, FLOOR * largest) / u)[significant]
    return significant, max(math.log(gains.max()), -math.log(gains.min()))


def _image(family: Family, u: Array, parameter: float, accuracy: float) -> Array:
    try:
        with np.errstate(over="raise", invalid="raise"):
            return family.apply(u, parameter, accuracy, 1.0)
    except ArithmeticError:
        return np.full(u.shape, np.inf)
