"""Steps of `w′ = −L w` that are of second order at least. `Heat` is non-negative at any `dt`."""

import contextlib
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.kernels.compiling.compiler import workspace
from fem_epi.kernels.movement.heat_step import Diffuser, HeatStep, as_series, as_substeps, is_grid, transposed_substeps
from fem_epi.kernels.movement.rational_step import GAMMA, rational_step
from fem_epi.operators.transport.operator import Operator

# One implicit substep takes about as long as this many terms of the series; or that many, for a single column on a
# grid, where the series has neighbouring nodes as its lanes.
SUBSTEP_COST, SUBSTEP_COST_ON_GRID = 12, 40
# A series of no more terms than this is used unless the `cheapest` way is asked for, since it is exact.
AFFORDABLE = 150
# But on so many nodes, a few cells that are this many times stiffer than the rest may not set the cost.
MANY_NODES, STIFFER = 50_000, 8
# A series is shortened only for a tolerance above this, and a mean below that.
FINEST, LONGEST = 1e-8, 30
# The eigenvalues of its matrix at which a shortened series is fitted: Chebyshev's points, without 1.
ANGLES = np.linspace(0, np.pi, 97)[1:]
EIGENVALUES = np.cos(ANGLES)
# Beyond this bias, which is that of a Péclet number of 1/2, a step is too far from normal to be judged by its modes.
MOST_BIAS = 0.25


class Heat:
    """`exp(−dt L)` by uniformization (Jensen, 1953): a Poisson mixture of powers of `1 − L / max diag L` ≥ 0.

    The series needs about `dt max diag L` terms. Where tiny cells or a long step make that dear, Crank–Nicolson
    substeps take its place, leaning to backward Euler on just those edges that would lose positivity. There are at
    most `horizon / dt` of them, so even backward Euler's error is of order `dt²`. Then `exact` is false.

    The `adjoint` is the exact transpose of that step, for sums weighted by the mass.
    """

    def __init__(
        self,
        operator: Operator,
        dt: float,
        horizon: float,
        accuracy: float = 1e-15,
        *,
        cheapest: bool = False,
        one_column: bool = False,
        adjoint: bool = False,
    ) -> None:
        stiffness = dt * operator.stiffness.diagonal() / operator.mass
        largest = float(stiffness.max())
        typical = float(np.quantile(stiffness, 0.95, weights=operator.mass, method="inverted_cdf"))
        substeps = max(1, math.ceil(min(typical / 2, horizon / dt)))
        cost = SUBSTEP_COST_ON_GRID if one_column and is_grid(operator.stiffness) else SUBSTEP_COST
        self.exact = largest <= max(0 if cheapest else AFFORDABLE, cost * substeps)
        if self.exact and len(operator) >= MANY_NODES and largest > STIFFER * typical:
            self.exact = len(poisson(largest, accuracy)) <= cost * substeps
        if self.exact:
            matrix = _explicit(
                operator.mass, (operator.transposed() if adjoint else operator).stiffness, dt / (largest or 1)
            )
            self.step = as_series(matrix, poisson(largest, accuracy))
        else:
            self.step = _in_substeps(operator, dt, substeps, adjoint)
        self._diffuser = Diffuser(self.step) if largest else None

    def __call__(self, x: Array) -> None:
        """Diffuses each column of `x`, in place."""
        if self._diffuser:
            self._diffuser(x)


def rational(operator: Operator, dt: float) -> Callable[[Array], None]:
    """A step in two solves, however fine the mesh. It may change a sign."""
    factor, order = operator.factor(GAMMA * dt)
    step = partial(rational_step[1], factor, order.astype(np.uint32), operator.mass[order])
    return lambda block: step(block, workspace(len(operator)))


def _in_substeps(operator: Operator, dt: float, substeps: int, adjoint: bool) -> HeatStep:
    """Each solves `(M + h A_implicit) x⁺ = (M − h A_explicit) x`."""
    mass, substep = operator.mass, dt / substeps
    implicit = _implicit_part(operator, substep * operator.stiffness.diagonal() / mass)
    explicit = sparse.diags_array(mass) @ _explicit(mass, operator.stiffness - implicit, substep)
    parts = (sparse.csr_array(explicit), substeps, *Operator(mass, implicit).factor(substep))
    return transposed_substeps(*parts, mass) if adjoint else as_substeps(*parts)


def shortest_series(mean: float, tolerance: float, rough: float, bias: float = 0.0) -> Array | None:
    """The fewest non-negative weights whose polynomial stands in for `exp(mean (x − 1))`, if some are found.

    Both agree at x = 1 with their first two derivatives, so the step is conservative and of order 2. On [−1, 1] they
    differ by at most `tolerance + rough s²` times what the mode with `x = 1 − 2s` loses in a step. So over any number
    of steps, no mode of a symmetric movement errs by more than that share of its size.

    Under a drift with that `bias`, the waves have their x within the ellipse `cos θ + i bias sin θ`. The same bound
    then holds on that, with s from the real part.
    """
    if not (0 < mean < LONGEST and tolerance > FINEST and bias <= MOST_BIAS):
        return None
    from scipy.optimize import nnls

    points = EIGENVALUES + 1j * bias * np.sin(ANGLES) if bias else EIGENVALUES
    decays, moments = np.exp(mean * (points - 1)), np.array([1, mean, mean**2])
    allowed = -np.expm1(mean * (EIGENVALUES - 1)) * (tolerance + rough * (1 - EIGENVALUES) ** 2 / 4)
    heavy = 1e6 / allowed[0]
    for terms in range(max(3, math.ceil(mean) + 2), len(poisson(mean, FINEST * tolerance))):
        k = np.arange(terms)
        exact = np.array([k**0, k, k * (k - 1)]) / moments[:, None]
        powers = points[:, None] ** k / allowed[:, None]
        fit = np.column_stack([powers, decays / allowed])
        fit = np.vstack([heavy * np.column_stack([exact, np.ones(3)]), fit.real, *([fit.imag] if bias else [])])
        with contextlib.suppress(RuntimeError):
            weights = nnls(fit[:, :-1], fit[:, -1])[0]
            if np.abs(powers @ weights - decays / allowed).max() < 1 and np.abs(exact @ weights - 1).max() < 1e-10:
                return np.asarray(weights / weights.sum())
    return None


def poisson(mean: float, accuracy: float) -> Array:
    """Scaled to add up to 1, so that the cut loses no mass."""
    if mean == 0:
        return np.ones(1)
    counts = np.arange(1, int(mean + 12 * math.sqrt(mean) + 30))
    logs = np.concatenate([[0], np.cumsum(np.log(mean / counts))])
    weights = np.exp(logs - logs.max())
    weights = weights[: max(3, np.flatnonzero(weights > accuracy)[-1] + 1)]
    return np.where(weights > 1e-30, weights, 0) / weights.sum()


def _explicit(mass: Array, stiffness: sparse.csr_array, step: float) -> sparse.csr_array:
    # The hair of slack keeps round-off from making the smallest diagonal entry negative.
    scaled = sparse.diags_array(step * (1 - 1e-15) / mass) @ stiffness
    return sparse.csr_array(sparse.eye_array(len(mass)) - scaled).sorted_indices()


def _implicit_part(operator: Operator, stiffness: Array) -> sparse.csr_array:
    """The share of each edge, and of each node's leak, that leaves the explicit rest non-negative."""
    share = 1 - (1 - 1e-9) / np.maximum(stiffness, 2)
    entries = operator.stiffness.tocoo()
    shares = np.maximum(share[entries.row], share[entries.col]) * (entries.row != entries.col)
    edges = sparse.csr_array((entries.data * shares, entries.coords), entries.shape)
    leak = np.abs(operator.stiffness.sum(axis=0))
    return sparse.csr_array(edges + sparse.diags_array(share * leak - edges.sum(axis=0)))
