"""The left eigenvector of a reproduction number, and how far the next eigenvalue is from it."""

import math

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.krylov import LinearMap, Monitor, leading_eigenpair
from fem_epi.solvers.threshold.operators import Invasion, InvasionProblem, Mode, Pencil, PositiveMap
from fem_epi.solvers.threshold.roots import LogRadius, profile_of, reproduction_number

# Derivatives are read to a few digits, and their error is of first order in that of the adjoints.
ADJOINT_TOLERANCE = 1e-6
# A pencil is shifted this near to its eigenvalue, and a map's factor is changed by as much to see its steepness.
NEAR = 1e-3
# The next eigenvalue is sought to this share of its distance from the first, in at most so many passes.
ROUGH, GAP_PASSES = 0.1, 40
# Eigenvalues of the iterated map that are nearer than this have eigenvectors that the tolerance cannot tell apart.
UNRESOLVED = 100 * ADJOINT_TOLERANCE


def left_eigenvector(transposed: Invasion, mode: Mode, monitor: Monitor = None) -> Mode:
    """Of the reproduction number with that mode, from the transposed operator."""
    if isinstance(transposed, Pencil):
        return reproduction_number(InvasionProblem(transposed, mode.vector, monitor=monitor), ADJOINT_TOLERANCE / 100)
    assert isinstance(transposed, PositiveMap)
    # Under a drift the two eigenvectors lean opposite ways.
    start = transposed.start(None if transposed.is_carried else mode.vector)
    found = LogRadius(transposed, monitor)(1 / mode.value, 0.0, start, lambda value: ADJOINT_TOLERANCE)
    return Mode(mode.value, found.vector, found.converged and math.isfinite(found.value))


def spectral_gap(operator: Invasion, mode: Mode, left: Array) -> float:
    """How far the next eigenvalue lies below the reproduction number, roughly and as a share of it; 0 for a tie.

    The leading mode is taken out by Hotelling's deflation.
    """
    right, units = mode.vector, operator.units(mode.vector)
    units = units * profile_of(right, units) if operator.is_carried else units
    if (found := _at_threshold(operator, mode, left)) is None:
        return 0.0
    apply, left = found
    left = left * operator.weights
    if not (pairing := float(np.vdot(left, right))):
        return 0.0

    def deflated(z: Array) -> Array:
        image = apply(z * units)
        return (image - right * (np.vdot(left, image) / pairing)) / units

    # The start is even, since another patch may have its mode where the leading one has nothing.
    start = np.random.default_rng(0).uniform(0, 1, right.shape) * (operator.start(None) != 0)
    if not (start := deflated(start)).any():
        return 1.0
    second = leading_eigenpair(
        deflated, start, lambda value: ROUGH * max(abs(1 - value), UNRESOLVED), rank=np.real, max_passes=GAP_PASSES
    ).value
    if abs(1 - second) < UNRESOLVED:
        return 0.0
    if abs(second) < 1e-9:
        return 1.0
    if isinstance(operator, Pencil):
        return NEAR * abs(1 / second - 1)
    assert isinstance(operator, PositiveMap)
    image, log = operator(right, math.exp(NEAR) / mode.value)
    steepness = (log + math.log(np.vdot(left, image) / np.vdot(left, apply(right)))) / NEAR
    return float(abs(np.log(complex(second)))) / steepness if steepness > 0 else 0.0


def _at_threshold(operator: Invasion, mode: Mode, left: Array) -> tuple[LinearMap, Array] | None:
    """A map whose leading eigenvalue is 1, with that mode as its right eigenvector; and its left one.

    None if the reproduction number is too inexact to tell it from a greater eigenvalue.
    """
    if isinstance(operator, Pencil):
        factor, transposed = 1 / (mode.value * (1 + NEAR)), operator.transposed()
        solve = operator.inverse(factor, 0.0)
        if solve is None or not isinstance(transposed, Pencil):
            return None
        return lambda values: solve(operator.new_infections(values)) * (NEAR * factor), transposed.new_infections(left)

    def apply(values: Array) -> Array:
        assert isinstance(operator, PositiveMap)
        image, log = operator(values, 1 / mode.value)
        return image * math.exp(log)

    return apply, left
