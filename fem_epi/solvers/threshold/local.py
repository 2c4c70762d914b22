"""The reproduction number at each of many nodes that exchange nothing, for all of them at once.

The operator is then block diagonal, so one pass of it is a pass of every node's own.
"""

from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.solvers.krylov import LinearMap
from fem_epi.solvers.threshold.operators import GenerationMap, Invasion, Pencil, PeriodOperator, PositiveMap

# The infected last for good if they fade more slowly than this, in units of their fastest rate.
FOR_GOOD = 1e-10
# Arnoldi's method starts again after so many passes, at most so many times.
BASIS, RESTARTS = 16, 30
# A reproduction number beyond exp(±this) is infinite, or 0.
FARTHEST, MOST_STEPS = 30.0, 100


def local_numbers(operator: Invasion, tolerance: float) -> Array:
    """By node. It is infinite where the infected last without new infections. Raises `ArithmeticError`."""
    start = operator.start(None)
    if not operator.infects:
        return np.zeros(start.shape[-1])
    if isinstance(operator, Pencil):
        return _of_pencil(operator, start.shape)
    assert isinstance(operator, PositiveMap)
    if isinstance(operator, GenerationMap) and operator.is_proportional:
        radii = _radii(lambda vector: operator(vector, 1.0)[0], start, tolerance)
        return np.asarray(radii ** (1 / operator.steepness(start, 1.0)))
    has_mean = isinstance(operator, PeriodOperator) and operator.mean
    guess = local_numbers(operator.mean, tolerance) if has_mean else np.ones(start.shape[-1])  # type: ignore[attr-defined]
    return _unit_radii(operator, start, guess, tolerance)


def _of_pencil(pencil: Pencil, shape: tuple[int, ...]) -> Array:
    """The spectral radius of `V⁻¹ F`, with V taken from a shifted inverse, which exists at every node."""

    def matrices(apply: LinearMap) -> Array:
        return np.array([apply(np.outer(column, np.ones(shape[1]))) for column in unit]).T

    unit, discount = np.eye(shape[0]), 2 * max(pencil.ceiling, 0.0) + pencil.pace
    if (inverse := pencil.inverse(0.0, discount)) is None:
        raise ArithmeticError("the losses of the infected could not be inverted")
    stays = matrices(inverse)
    is_empty = np.einsum("nii->ni", stays) == 0
    losses = np.linalg.inv(stays + is_empty[:, None] * unit / (2 * discount)) - discount * unit
    lasts = np.linalg.eigvals(losses).real.min(axis=1) < FOR_GOOD * pencil.pace
    losses[lasts] = unit
    gains = matrices(pencil.new_infections) * ~is_empty[:, None] * ~is_empty[:, :, None]
    return np.where(lasts, np.inf, np.abs(np.linalg.eigvals(np.linalg.solve(losses, gains))).max(axis=1))


def _unit_radii(operator: PositiveMap, start: Array, guess: Array, tolerance: float) -> Array:
    """The secant method on the logarithm of each radius against that of its number, within a bracket."""
    is_open = (guess > 0) & (guess < np.inf)
    found, here = guess.copy(), np.log(np.where(is_open, guess, 1.0))
    below, above, reach = (np.full(len(guess), each) for each in (-np.inf, np.inf, 0.5))
    before, earlier = here, np.full(len(guess), np.nan)
    for _ in range(MOST_STEPS):
        factors: Any = np.exp(-here) * is_open

        def apply(vector: Array, factors: Any = factors) -> Array:
            image, log = operator(vector, factors)
            return np.asarray(image * np.exp(log))

        with np.errstate(all="ignore"):
            value = np.log(_radii(apply, start, tolerance / 100))
            step = value * (here - before) / (earlier - value)
            below, above = np.where(value > 0, here, below), np.where(value > 0, above, here)
            step = np.where(step * value > 0, np.clip(step, -reach, reach), np.copysign(reach, value))
            step = np.where((below < here + step) & (here + step < above), step, (below + above) / 2 - here)
        step[np.abs(value) < 1e-13] = 0.0
        is_far = np.abs(here) > FARTHEST
        found[is_open] = np.where(is_far, np.where(here > 0, np.inf, 0.0), np.exp(here + step))[is_open]
        is_open &= ~is_far & (np.abs(step) > tolerance)
        if not is_open.any():
            return found
        before, earlier, here = here, value, here + np.where(is_open, step, 0.0)
        reach *= 1 + (np.abs(step) == reach)
    raise ArithmeticError("it did not converge at some nodes")


def _radii(apply: LinearMap, start: Array, tolerance: float) -> Array:
    """The Perron root of each node's block, by Arnoldi's method with restarts."""
    vector = start.reshape(-1, nodes := start.shape[-1])
    for _ in range(RESTARTS):
        basis, hessenberg = [ratio(vector, np.linalg.norm(vector, axis=0))], np.zeros((nodes, BASIS + 1, BASIS))
        for count in range(1, min(BASIS, len(vector)) + 1):
            image = np.array(apply(basis[-1].reshape(start.shape))).reshape(vector.shape)
            if not np.isfinite(size := np.linalg.norm(image, axis=0)).all():
                raise ArithmeticError("the infected grow past all bounds at some nodes")
            for row in [*range(count)] * 2:
                hessenberg[:, row, count - 1] += (part := (basis[row] * image).sum(axis=0))
                image -= part * basis[row]
            left = np.linalg.norm(image, axis=0)
            hessenberg[:, count, count - 1] = left = left * (left > 1e-13 * size)
            basis.append(ratio(image, left))
            if not left.any():
                break
        roots, vectors = np.linalg.eig(hessenberg[:, :count, :count])
        leading = np.arange(nodes), roots.real.argmax(axis=1)
        radii, weights = roots[leading].real.clip(0), vectors.transpose(0, 2, 1)[leading].real
        if count == len(vector) or (left * np.abs(weights[:, -1]) <= tolerance * radii + 1e-12 * size).all():
            return np.asarray(radii)
        vector = np.abs(np.einsum("kin,nk->in", np.array(basis[:count]), weights))
    raise ArithmeticError("it did not converge at some nodes")
