"""A Perron root the slow and sure way: the spectral radius at one parameter after another, and Brent's method."""

import math
from dataclasses import replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.perron.acceleration import Family
from fem_epi.solvers.perron.radius import log_radius
from fem_epi.solvers.perron.root import LARGEST_IMAGE, SMALLEST_IMAGE, PerronRoot

# The logarithm of a radius that overflows.
OVERFLOW = 700.0
# The strides double, so these span any rate that a number can hold.
MAX_STRIDES = 12


class RadiusNotFound(ArithmeticError):
    """A radius was not found."""


class Radius:
    """The logarithm of a family's spectral radius, by its parameter. Each solve starts from the `last`."""

    def __init__(self, family: Family, start: Array, tolerance: float, max_passes: int, iterates: Iterates) -> None:
        self._family, self._tolerance, self._max_passes, self._iterates = family, tolerance, max_passes, iterates
        self.last = PerronRoot(0.0, start, 0.0, True)

    def __call__(self, parameter: float) -> float:
        """Raises `RadiusNotFound` unless it converges, or at least the sign is sure."""

        def apply(u: Array, accuracy: float, discount: float) -> Array:
            return self._family.apply(u, parameter, accuracy, discount)

        start = self.last.vector
        try:
            with np.errstate(over="raise", invalid="raise"):
                gain = apply(start, 1e-3, 1.0).max() / start.max()
        except ArithmeticError:
            return OVERFLOW
        if not SMALLEST_IMAGE < gain < LARGEST_IMAGE:
            return -OVERFLOW if gain < 1 else OVERFLOW
        family, stage = self._family, self._iterates.stage(f"radius at {parameter:.15g}")
        guess, shape = replace(self.last, parameter=math.log(gain)), (family.ground_state, family.dt, family.ages)
        self.last = log_radius(apply, *shape, guess, self._tolerance, self._max_passes, stage)
        if not self.last.converged and not self.last.residual < abs(self.last.parameter):
            raise RadiusNotFound
        return max(self.last.parameter, -OVERFLOW)


def bracketed_root(radius: Radius, guess: float, reach: float, floor: float, tolerance: float) -> PerronRoot:
    """Above a `floor`, below which the map has no value. The parameter is minus infinity if there is no root there."""
    from scipy.optimize import brentq

    known: dict[float, float] = {}

    def excess(parameter: float) -> float:
        """Bounded, and near a pole nearly straight."""
        if parameter not in known:
            known[parameter] = math.tanh(radius(parameter) / 2)
        return known[parameter]

    lowest = floor + tolerance
    near = max(guess, lowest)
    try:
        stride = math.copysign(reach, excess(near))
        for _ in range(MAX_STRIDES):
            far = max(near + stride, lowest)
            if excess(far) * stride <= 0:
                root = brentq(excess, near, far, xtol=tolerance)
                # The caller's last pass is then at the root. A change of sign into overflow is none.
                return (
                    replace(radius.last, parameter=root, converged=True)
                    if abs(radius(root)) < OVERFLOW
                    else _failed(radius, root)
                )
            if far == lowest:
                break
            near, stride = far, 2 * stride
    except RadiusNotFound:
        return _failed(radius, near)
    return replace(radius.last, parameter=-math.inf, converged=True) if stride < 0 else _failed(radius, near)


def _failed(radius: Radius, parameter: float) -> PerronRoot:
    return replace(radius.last, parameter=parameter, converged=False)
