"""Leading eigenvalues of linear maps that are known only by their action, and the parameter at which one is 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array

LinearMap = Callable[[Array], Array]
# It is shown the passes so far, the residual and the vector.
Monitor = Callable[[int, float, Array], None] | None
# From a residual, over the eigenvalue, and its vector to a better direction.
Preconditioner = Callable[[Array, Array], Array]
# The vectors that are held at once, and how many of the best survive a restart.
BASIS, KEPT = 30, 10
MAX_PASSES = 2000
# A direction that orthogonalising shrinks by more than this was in the space already.
DEPENDENT = 1e-13
# A preconditioned pass that leaves more than this share of the residual has failed.
STALLED = 0.9
# Each step of a root search needs its radius to this share of its distance from 1.
FORCING = 0.02
LOOSEST = 1e-2
MAX_ROOT_STEPS = 100
# A secant is trusted over this distance. If a step did not halve the value, the next bisects the bracket, or without
# one is so many times longer.
LOCAL, STRIDE = 0.3, 8.0
# A reproduction number beyond exp(±this) counts as 0 or infinite.
FARTHEST = 60.0


@dataclass(frozen=True)
class Eigenpair:
    """`vector` has the shape of the start and length 1. `passes` counts the uses of the map."""

    value: complex
    vector: Array
    converged: bool
    passes: int


@dataclass(frozen=True)
class Root:
    """A real figure that was found from eigenpairs, with the last eigenvector."""

    value: float
    vector: Array
    converged: bool
    passes: int


def leading_eigenpair(
    apply: LinearMap,
    start: Array,
    tolerance: float | Callable[[complex], float],
    *,
    rank: Callable[[Array], Array] = np.abs,
    max_passes: int = MAX_PASSES,
    precondition: Preconditioner | None = None,
    monitor: Monitor = None,
    image: Array | None = None,
) -> Eigenpair:
    """The eigenvalue that is greatest by `rank`, by Arnoldi's method with thick restarts (Morgan, Math. Comp., 1996).

    It stops at a residual of `tolerance` times the value; the tolerance may be a function of the value. For a positive
    map, rank by `np.real`. With `precondition(residual, vector)` the space grows as in Davidson's method.
    Unlike ARPACK it stops at the first pass that is good enough, which from a warm start is often the second.
    `image` is that of the start, if it is known.
    """
    shape, size, largest = start.shape, start.size, np.abs(start).max()
    if largest > 1e100:
        # Its norm would overflow.
        start, image = start / largest, None if image is None else image / largest
    basis, images = np.empty((2, min(BASIS, size), size), np.result_type(start, float))
    small = np.zeros((len(basis), len(basis)), basis.dtype)
    direction, count, passes = start.ravel() / np.linalg.norm(start), 0, 0
    before, failures, resumes_at = math.inf, 0, 0
    while True:
        image = apply(direction.reshape(shape)) if passes or image is None else image / np.linalg.norm(start)
        basis[count], images[count] = direction, image.ravel()
        if not np.isfinite(images[count]).all():
            raise ArithmeticError("a linear map overflowed")
        small[: count + 1, count] = (basis[: count + 1] @ images[count].conj()).conj()
        small[count, :count] = images[:count] @ direction.conj()
        count, passes = count + 1, passes + 1
        values, vectors = np.linalg.eig(small[:count, :count])
        order = np.argsort(-rank(values), kind="stable")
        value, weights = values[order[0]], vectors[:, order[0]]
        if not value.imag and np.isrealobj(basis):
            value, weights = value.real, weights.real
        vector = _combined(weights, basis)
        residual = _combined(weights, images) - value * vector
        error = float(np.linalg.norm(residual)) / (abs(value) or 1e-300)
        if monitor:
            monitor(passes, error, vector.reshape(shape))
        converged = error <= (tolerance(value) if callable(tolerance) else tolerance) or count == size
        if not converged and passes < max_passes:
            if np.isrealobj(basis) and np.iscomplexobj(residual):
                residual = max(residual.real, residual.imag, key=lambda part: float(np.linalg.norm(part)))
            if count == len(basis):
                count = _restart(basis, images, small, vectors[:, order[:KEPT]])
            following = None
            # Davidson's method may stagnate where Arnoldi's cannot, so each failure earns more plain passes.
            if passes > resumes_at and error > STALLED * before:
                failures += 1
                resumes_at = passes + failures
            if precondition and passes >= resumes_at:
                better = precondition(residual.reshape(shape) / (abs(value) or 1), vector.reshape(shape))
                following = _orthogonal(better.ravel(), basis[:count])
            before = error
            following = _orthogonal(residual, basis[:count]) if following is None else following
            if following is not None:
                direction = following
                continue
            converged = True
        sign = -1 if vector.real.sum() < 0 else 1
        return Eigenpair(value, sign * vector.reshape(shape), bool(converged), passes)


def _combined(weights: Array, rows: Array) -> Array:
    """Complex weights on real rows would make a complex copy of them all."""
    rows = rows[: len(weights)]
    if np.iscomplexobj(weights) and np.isrealobj(rows):
        return weights.real @ rows + 1j * (weights.imag @ rows)
    return weights @ rows


def _restart(basis: Array, images: Array, small: Array, best: Array) -> int:
    """Shrinks the space to that of the best Ritz vectors, and returns its size."""
    spanning = np.hstack([best.real, best.imag]) if np.isrealobj(basis) else best
    left, sizes, _ = np.linalg.svd(spanning, full_matrices=False)
    kept = left[:, sizes > DEPENDENT * sizes[0]][:, : len(basis) - 1]
    count = kept.shape[1]
    basis[:count], images[:count], small[:count, :count] = kept.T @ basis, kept.T @ images, kept.conj().T @ small @ kept
    return count


def _orthogonal(vector: Array, basis: Array) -> Array | None:
    """Gram–Schmidt, twice."""
    length = np.linalg.norm(vector)
    for _ in range(2):
        vector = vector - (basis @ vector.conj()).conj() @ basis
    left = np.linalg.norm(vector)
    return vector / left if left > DEPENDENT * length else None


def log_radius(apply: LinearMap, start: Array, tolerance: Callable[[float], float], **options: object) -> Root:
    """The logarithm of the spectral radius of a positive map.

    `tolerance` gives the error that is allowed at such a logarithm. `options` go to `leading_eigenpair`.
    """

    def logarithm(value: complex) -> float:
        return math.log(value.real) if value.real > 0 else -math.inf

    pair = leading_eigenpair(apply, start, lambda value: tolerance(logarithm(value)), rank=np.real, **options)  # type: ignore[arg-type]
    return Root(logarithm(pair.value), pair.vector.real, pair.converged, pair.passes)


def unit_radius(
    growth: Callable[[float, Array, Callable[[float], float]], Root],
    start: Array,
    guess: float,
    tolerance: float,
    slope: float = 1.0,
) -> Root:
    """The reproduction number r at which a spectral radius is 1: 0 or infinite if the radius never crosses 1.

    `growth(r, start, allowed)` is the `log_radius`, to the tolerance `allowed`, with new infections divided by r.
    `slope` is roughly how fast it falls with `ln r`. This is the secant method within a bracket, to a relative
    `tolerance`. Each radius is found only as well as its distance from 1 calls for, from an eigenvector that is
    extrapolated from the last two.

    The logarithm is convex in `ln r` (Kingman, Quart. J. Math., 1961), but it is flat just below 0 where some stay
    infected for long and infect nobody. So a small value alone does not show that the root is near.
    """
    below, above, here = -math.inf, math.inf, math.log(guess)
    passes, reach, value_above, is_pole = 0, 1.0, 0.0, False
    before: tuple[float, Root] | None = None

    def allowed(value: float) -> float:
        return max(min(FORCING * abs(value), LOOSEST), 1e-14, min(tolerance * slope, LOOSEST))

    for _ in range(MAX_ROOT_STEPS):
        found = growth(math.exp(here), start, allowed)
        passes += found.passes
        apart = abs(here - before[0]) if before else math.inf
        secant = (before[1].value - found.value) / (here - before[0]) if before else 0.0
        slope = secant if 0 < secant < math.inf else slope
        step = found.value / slope
        # By convexity the root is no further than the slope to a point beyond it says.
        is_bounded = found.value * (above - here) >= 10 * tolerance * (value_above - found.value)
        is_near = apart <= (LOCAL if found.value > 0 else 20 * tolerance) or (found.value < 0 and is_bounded)
        if not found.converged or found.value == 0 or (slope == secant and abs(step) <= 10 * tolerance and is_near):
            return Root(math.exp(here + np.clip(step, -1, 1)), found.vector, found.converged, passes)
        if abs(here) > FARTHEST and here * step > 0:
            return Root(math.inf if here > 0 else 0.0, found.vector, True, passes)
        below, above, value_above = (here, above, value_above) if step > 0 else (below, here, found.value)
        is_pole = found.value == math.inf if step > 0 else is_pole
        if is_pole and above - below < tolerance:
            # The radius falls from infinity to below 1 at once, as where the infected feed back only faintly.
            return Root(math.exp(here), found.vector, True, passes)
        if before and found.value / before[1].value > 0.5:
            stride = (above - below) / 2 if above - below < math.inf else STRIDE * apart
            step = math.copysign(max(abs(step), stride), step)
        if abs(step) > reach:
            step, reach = math.copysign(reach, step), 2 * reach
        step = math.copysign(max(abs(step), 5 * tolerance), step)
        if not below < here + step < above:
            step = (below + above) / 2 - here
        if above - below < tolerance:
            # A loose radius had the wrong sign, and the bracket rests on it.
            below, above, step = -math.inf, math.inf, math.copysign(min(abs(found.value / slope), reach), found.value)
        start = found.vector
        if before and abs(step) < abs(here - before[0]):
            start = start + (start - before[1].vector) * step / (here - before[0])
        before, here = (here, found), here + step
    return Root(math.exp(here), start, False, passes)


def solve_linear(
    apply: LinearMap, right: Array, tolerance: float, max_passes: int = 400, enough: float = 0.0
) -> tuple[Array, bool]:
    """`x` with `apply(x) = right` by GMRES, and whether its relative residual reached the tolerance.

    A residual that stalls below `enough` counts too. SciPy's GMRES would spend a pass on checking each answer.
    """
    basis = np.empty((min(2 * BASIS, right.size) + 1, right.size), np.result_type(right, float))
    answer, residual, passes = np.zeros_like(basis[0]), right.ravel(), 0
    size = left = float(np.linalg.norm(right))
    while left > tolerance * size and passes < max_passes:
        small, before = np.zeros((len(basis), len(basis) - 1), basis.dtype), left
        basis[0], target = residual / left, left * np.eye(len(basis))[0]
        for count in range(1, len(basis)):
            image, passes = apply(basis[count - 1].reshape(right.shape)).ravel(), passes + 1
            if not np.isfinite(image).all():
                return answer.reshape(right.shape), False
            for _ in range(2):
                shares = (basis[:count] @ image.conj()).conj()
                image, small[:count, count - 1] = image - shares @ basis[:count], small[:count, count - 1] + shares
            small[count, count - 1] = length = np.linalg.norm(image)
            basis[count] = image / (length or 1)
            weights = np.linalg.lstsq(small[: count + 1, :count], target[: count + 1], 1e-15)[0]
            rest = target[: count + 1] - small[: count + 1, :count] @ weights
            left = float(np.linalg.norm(rest))
            if left <= tolerance * size or passes >= max_passes or length <= DEPENDENT * np.abs(small).max():
                break
        answer, residual = answer + weights @ basis[:count], rest @ basis[: count + 1]
        if left > 0.9 * before:
            break
    return answer.reshape(right.shape), left <= max(tolerance, enough) * size
