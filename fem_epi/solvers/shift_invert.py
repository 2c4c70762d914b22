"""Eigenvalues of operators whose shifts can be solved for, by Arnoldi's method on a shifted inverse.

Each round moves the shift nearer to the eigenvalue, so that the work does not grow as the eigenvalues crowd together,
which on a large domain they do.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.krylov import Eigenpair, LinearMap, Monitor, Root, leading_eigenpair

# A round takes about as many solves as a new factorisation costs.
ROUND, MAX_ROUNDS = 25, 20
# The share of its distance that a shift keeps: at least this, and so many times the residual.
NEAREST, CAUTION = 0.01, 4.0
# Two eigenvalues this near, as a share of their distance from the shift, are the same.
SAME = 1e-3
# Estimates up to this many times as far from the shift as the nearest are trusted.
TRUSTED = 1.5


def least_root(
    inverse: Callable[[float], LinearMap | None],
    gain: LinearMap,
    start: Array,
    shift: float,
    tolerance: Callable[[float], float],
    monitor: Monitor = None,
) -> Root:
    """The least s at which `A − s B` is singular, where B and the inverse are positive operators for every s below it.

    `gain` is B. `inverse(s)` is that inverse, or None if it is not positive; then the value is the `shift` itself.
    `tolerance` gives the error that is allowed in such a value.
    """
    solve, passes = inverse(shift), 0
    if solve is None:
        return Root(shift, start, True, 0)
    for _ in range(MAX_ROUNDS):
        pair, residual = _round(lambda v, solve=solve: solve(gain(v)), start, shift, 1, tolerance, np.real, monitor)  # type: ignore[misc]
        passes, start = passes + pair.passes, pair.vector.real
        distance = 1 / pair.value.real if pair.value.real > 0 else math.inf
        if pair.converged or distance == math.inf:
            return Root(shift + distance, start, pair.converged, passes)
        value, share = shift + distance, max(NEAREST, CAUTION * residual)
        while share < 1 and (nearer := inverse(value - share * distance)) is None:
            share *= CAUTION
        if share < 1 and nearer:
            solve, shift = nearer, value - share * distance
    return Root(value, start, False, passes)


def rightmost(
    inverse: Callable[[complex], LinearMap],
    start: Array,
    shifts: Mapping[complex, float],
    tolerance: Callable[[float], float],
    monitor: Monitor = None,
) -> Root:
    """The greatest real part among the eigenvalues of J that are found by walking in from each of the `shifts`.

    `inverse(s)` is that of `s − J`. A shift should lie to the right of the spectrum, at a frequency that J may have.
    Each comes with a real part that no eigenvalue there is expected to pass, and is skipped once that is beaten.
    """
    best, passes, converged = Root(-math.inf, start, True, 0), 0, True
    for shift, ceiling in shifts.items():
        if ceiling < best.value:
            continue
        vector, earlier = start.astype(type(shift)), None
        for _ in range(MAX_ROUNDS):
            pair, residual = _round(inverse(shift), vector, shift, -1, tolerance, _by_real_part, monitor)
            passes, value, distance = passes + pair.passes, shift - 1 / pair.value, 1 / abs(pair.value)
            level = abs((value - shift).imag) < distance / 2 or (earlier and abs(value - earlier) < SAME * distance)
            if level and (pair.converged or value.real + CAUTION * residual * distance < best.value):
                best = max(best, Root(value.real, pair.vector, True, 0), key=lambda each: each.value)
                break
            # An eigenvalue off to one side may have a neighbour further right, so it is looked at head on.
            share = min(1.0, max(NEAREST, CAUTION * residual)) if level else 1.0
            shift, earlier = value + share * distance, value
            shift = complex(shift) if shift.imag else float(shift.real)
            vector = pair.vector + start * (0.1 / np.linalg.norm(start))
            vector = vector.astype(complex) if shift.imag else vector.real
        else:
            converged = False
    return Root(best.value, best.vector, converged, passes)


def _by_real_part(values: Array) -> Array:
    """Ranks the eigenvalues of an inverse by the real parts that they stand for, among those near enough to trust."""
    sizes = np.abs(values)
    return np.where(sizes > sizes.max() / TRUSTED, -values.real / (sizes**2 + 1e-300), -np.inf)


def _round(
    apply: LinearMap,
    start: Array,
    shift: complex,
    sign: int,
    tolerance: Callable[[float], float],
    rank: Callable[[Array], Array],
    monitor: Monitor,
) -> tuple[Eigenpair, float]:
    """With its relative residual. An eigenvalue θ of the map stands for `shift + sign / θ`."""
    residuals = [0.0]

    def allowed(value: complex) -> float:
        return min(tolerance((shift + sign / value).real) * abs(value), 1e-3) if value else 0.0

    def note(passes: int, residual: float, vector: Array) -> None:
        residuals.append(residual)
        if monitor:
            monitor(passes, residual, vector)

    return leading_eigenpair(apply, start, allowed, rank=rank, max_passes=ROUND, monitor=note), residuals[-1]
