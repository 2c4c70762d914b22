"""Equilibria of a few well-mixed species. `change` takes and gives (species, columns)."""

from collections.abc import Callable

import numpy as np

from fem_epi.core.arrays import Array

Change = Callable[[Array], Array]
PERTURBATION = 1e-6
# Past this many times the system's own time a pseudo-time step is Newton's, but for a conserved total, whose
# differenced Jacobian it would blow up.
LONGEST_PSEUDO_STEP = 1e6
MAX_STEPS = 80
# A species that falls to this share of its size is gone.
GONE = 1e-13


def difference_jacobian(change: Change, state: Array, sizes: Array) -> tuple[Array, Array]:
    """The change at the state, and its Jacobian by one-sided differences of order 2, so no density is negative."""
    steps = PERTURBATION * np.maximum(state, 1e-3 * sizes)
    changes = change(state[:, None] + np.hstack([np.zeros((len(state), 1)), np.diag(steps), np.diag(2 * steps)]))
    near, far = np.split(changes[:, 1:] - changes[:, :1], 2, axis=1)
    return changes[:, 0], (2 * near - far / 2) / steps


def rest_near(change: Change, start: Array, sizes: Array, tolerance: float, max_steps: int = MAX_STEPS) -> Array | None:
    """A root near the start, stable or not, by Newton's method; None if there is none.

    A very long pseudo-time step stands in for Newton's own (Kelley and Keyes, SIAM J. Numer. Anal., 1998). It keeps
    every conserved total, such as that of a closed population, where the Jacobian is singular.
    """
    state = start
    for _ in range(max_steps):
        residual, jacobian = difference_jacobian(change, state, sizes)
        if not np.isfinite(jacobian).all():
            return None
        pace = float(np.abs(jacobian * sizes / sizes[:, None]).max()) or 1.0
        try:
            step = np.linalg.solve(np.eye(len(state)) * pace / LONGEST_PSEUDO_STEP - jacobian, residual)
        except np.linalg.LinAlgError:
            return None
        # No species may fall more than a hundredfold in a step, nor rise more than tenfold.
        scale = state + GONE * sizes
        share = np.min(np.where(step < 0, 0.99 * scale, 9 * scale + 1e-3 * sizes) / (np.abs(step) + 1e-300), initial=1)
        state = np.maximum(state + share * step, 0)
        at_noise = (np.abs(residual) <= 1e-3 * tolerance * pace * scale).all()
        if at_noise or (np.abs(step) <= tolerance * scale + GONE * sizes).all():
            return np.where(state > 10 * GONE * sizes, state, 0.0)
    return None


def positive_rest(change: Change, start: Array, keeps: Array) -> Array | None:
    """A root at which every species is present, with the start's totals `keeps @ start`, or None.

    It solves for per-capita changes in logarithms, so that the disease-free state is not a root.
    """
    from scipy.optimize import least_squares

    def per_capita(logs: Array) -> Array:
        state = start * np.exp(logs)
        return change(state[:, None])[:, 0] / state

    pace = float(np.abs(difference_jacobian(change, start, start)[1].diagonal()).max()) or 1.0

    def misfit(logs: Array) -> Array:
        totals = keeps @ (start * np.expm1(logs)) / (np.abs(keeps) @ start)
        return np.nan_to_num(
            np.concatenate([np.arcsinh(per_capita(logs) / pace), totals]), nan=1e3, posinf=1e3, neginf=-1e3
        )

    found = least_squares(
        misfit, np.zeros(len(start)), bounds=(-60, 60), xtol=1e-14, ftol=1e-14, gtol=None, max_nfev=150
    )
    return start * np.exp(found.x) if np.abs(found.fun).max() < 1e-10 else None


def conserved(change: Change, sizes: Array) -> Array:
    """Rows of weights whose totals no reaction changes."""
    changes = change(sizes[:, None] * np.random.default_rng(0).uniform(0.1, 1, (len(sizes), 4 * len(sizes))))
    scales = np.abs(np.nan_to_num(changes)).max(axis=1) + 1e-300
    weights, strengths, _ = np.linalg.svd(np.nan_to_num(changes) / scales[:, None])
    rows = weights.T[strengths < 1e-10] / scales
    return rows / np.abs(rows).max(axis=1, keepdims=True, initial=0)
