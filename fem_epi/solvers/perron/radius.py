"""The spectral radius of a positive map, also where other eigenvalues are almost as large."""

import math
from collections.abc import Callable

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.perron.acceleration import Family
from fem_epi.solvers.perron.ground_state import FLOOR, GroundStateTransform
from fem_epi.solvers.perron.root import ROUND_OFF, PerronRoot, compared, perron_root

# A plain factor on a map may be changed by almost any amount at once.
FACTOR_REACH = 30.0
# Arnoldi's method: its restarts, the vectors in each, and the bytes that those may take.
RESTARTS, VECTORS, BASIS_BYTES = 12, 60, 1e9
# A Ritz vector has only the digits of its largest entry, so a restart shrinks no entry by more than this.
RESOLVED = 1e-10

# Takes the vector, the accuracy of the pass, and the discount for each step.
Map = Callable[[Array, float, float], Array]


def log_radius(
    apply: Map,
    ground_state: GroundStateTransform,
    dt: float,
    ages: int,
    start: PerronRoot,
    tolerance: float,
    max_passes: int,
    iterates: Iterates,
) -> PerronRoot:
    """The root's parameter is the logarithm of the radius. `start` has a guess at it and at the vector."""

    def divided(u: Array, logarithm: float, accuracy: float, discount: float) -> Array:
        return apply(u, accuracy, discount) * math.exp(-logarithm)

    family = Family(divided, ground_state, dt, ages, FACTOR_REACH)
    root = perron_root(family, start.vector, start.parameter, tolerance, max_passes, iterates, hasty=True)
    if root.converged or not ROUND_OFF < root.residual < math.inf:
        return root
    try:
        other = _by_arnoldi(lambda u: apply(u, tolerance / 1000, 1.0), root.vector, tolerance, iterates)
    except ArithmeticError:
        return root
    return other if other.residual < root.residual else root


def _by_arnoldi(apply: Callable[[Array], Array], u: Array, tolerance: float, iterates: Iterates) -> PerronRoot:
    """For seasons that hand infection round in a ring, and for patches or ages that are almost equally good.

    Each restart is in the share of the last vector, so that small entries get their digits too.
    """
    for restart in range(RESTARTS):
        u = np.maximum(u / u.max(), FLOOR)
        image = apply(u)
        logarithm = math.log(image.sum() / u.sum())
        residual = compared(u, image * math.exp(-logarithm))[1]
        iterates.note(restart, residual)
        if residual <= tolerance or restart == RESTARTS - 1:
            break
        shares = _ritz_vector(apply, u, image)
        u = apply(u * np.maximum(shares, RESOLVED))
    return PerronRoot(logarithm, u, residual, residual <= tolerance)


def _ritz_vector(apply: Callable[[Array], Array], u: Array, image: Array) -> Array:
    """Of `v ↦ apply(u v) / u`, which is taken as a difference of two positive vectors' images."""
    count = min(u.size, int(np.clip(BASIS_BYTES // u.nbytes, 5, VECTORS)))
    basis, hessenberg = np.zeros((count + 1, u.size)), np.zeros((count + 1, count))
    basis[0] = 1 / math.sqrt(u.size)
    for k in range(count):
        size = 2 * np.abs(basis[k]).max()
        following = (size * (apply(u * (1 + basis[k].reshape(u.shape) / size)) - image) / u).ravel()
        for _ in range(2):
            hessenberg[: k + 1, k] += (parts := basis[: k + 1] @ following)
            following -= parts @ basis[: k + 1]
        hessenberg[k + 1, k] = np.linalg.norm(following)
        if hessenberg[k + 1, k] <= 1e-14 * np.abs(hessenberg).max():
            break
        basis[k + 1] = following / hessenberg[k + 1, k]
    values, vectors = np.linalg.eig(hessenberg[: k + 1, : k + 1])
    shares = np.abs(vectors[:, values.real.argmax()] @ basis[: k + 1]).reshape(u.shape)
    return shares / shares.max()
