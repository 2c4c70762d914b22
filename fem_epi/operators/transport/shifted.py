"""Solves `(1 + dt L + diagonal) x = source` for many diagonals at once, sharing a few factors among them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.threads import in_parallel
from fem_epi.kernels.age_sis.relaxation import APART, CROWDED, LAGGED, OUTGROWN
from fem_epi.kernels.age_sis.shared_factor import diagonal_range, iterate, lane_groups
from fem_epi.kernels.compiling.compiler import columns
from fem_epi.kernels.movement.substitution import Factor, panelled
from fem_epi.operators.transport.operator import Factoriser, Operator

NOTHING = np.zeros((1, 1))
# Shifts come from a ladder with log(1 + shift) = (rung / RUNGS)²: fine where small shifts converge fastest.
RUNGS = 24
FACTOR_BYTES = 300e6
# The iterations for each column that would pay for a factor of its own.
DIRECT = 150
MAX_ITERATIONS, MAX_CYCLES = 20_000, 500
# The nodes times columns up to which a slow linear cycle is factored whole.
LARGEST_DIRECT_CYCLE = 50_000


class NotSettled(ArithmeticError):
    """An inner iteration diverged or stalled."""


@dataclass(frozen=True)
class _Factor:
    shift: float
    triangular: Factor


class ShiftedSolver:
    """Blocks are (nodes, lanes), and an axis of length 1 broadcasts."""

    def __init__(self, operator: Operator, dt: float) -> None:
        self._mass, self._factoriser = operator.mass, Factoriser(operator)
        self._diagonal, self._couplings = dt * operator.stiffness.diagonal(), dt * self._factoriser.couplings
        self._factors: dict[int, _Factor] = {}
        self._order = self._ordered_mass = np.empty(0)

    def solve(self, diagonal: Array, source: Array, x: Array, tolerance: float) -> None:
        """Each lane on its own. `x` holds a non-negative guess, and then the answer."""
        highest, least = self._extent(x, diagonal)
        groups = [(lanes, self._factor(highest[lanes].max())) for lanes in lane_groups(highest, least)]

        def run(group: tuple[slice, _Factor]) -> int:
            lanes, factor = group
            contraction = (factor.shift - least[lanes].min()) / (1 + factor.shift)
            budget = DIRECT * (lanes.stop - lanes.start)
            if contraction**budget > tolerance:
                return 0
            terms = (columns(diagonal, lanes), columns(source, lanes), NOTHING, NOTHING, APART)
            return self._relax(factor, terms, x[:, lanes], tolerance, contraction, budget)

        # The oldest ages differ most and take longest, so they start first.
        groups.reverse()
        for (lanes, _), iterations in zip(groups, in_parallel(run, groups, x.size), strict=True):
            for lane in range(0) if iterations else range(lanes.start, lanes.stop):
                one = slice(lane, lane + 1)
                x[:, lane] = self._direct(columns(diagonal, one)[:, 0], columns(source, one)[:, 0])

    def solve_cycle(
        self, diagonal: Array, source: Array, lag: Array, x: Array, tolerance: float, crowding: Array | None = None
    ) -> None:
        """Lanes that each feed on the one before, as in `relaxation`.

        A low shift converges fastest, so it first allows for little more than the guess, and rises if that is outgrown.
        """
        crowds = NOTHING if crowding is None else crowding
        terms = (diagonal, source, lag, crowds, LAGGED if crowding is None else CROWDED)
        affordable = crowding is None and x.size <= LARGEST_DIRECT_CYCLE
        iterations, least_shift = OUTGROWN, 0.0
        while iterations == OUTGROWN:
            highest, least = self._extent(x, diagonal, crowds, lag)
            factor = self._factor(max(highest.max(), least_shift))
            # A shift far above most of the diagonal makes each iteration gain next to nothing.
            if factor.shift > DIRECT and factor.shift > DIRECT * (1 + diagonal.min()):
                if affordable:
                    self._linear_cycle(diagonal, source, lag, x)
                else:
                    self._cycle_directly(diagonal, source, lag, crowds, x, tolerance)
                return
            contraction = min((factor.shift - least.min()) / (1 + factor.shift), 0.7)
            budget = DIRECT * (2 + x.size // 1000) if affordable else MAX_ITERATIONS
            iterations = self._relax(factor, terms, x, tolerance, contraction, budget)
            if affordable and not iterations:
                self._linear_cycle(diagonal, source, lag, x)
                return
            least_shift = 1.5 * factor.shift + 0.01
        if not iterations or not x.max() < 1e290:
            raise NotSettled

    def _linear_cycle(self, diagonal: Array, source: Array, lag: Array, x: Array) -> None:
        """All columns as one system, for a cycle that all but sustains itself. If it does, a pivot is not positive."""
        from scipy.sparse.linalg import splu

        mass, places = self._mass[:, None], np.arange(x.size).reshape(x.shape)
        heads, tails = places[self._factoriser.heads], places[self._factoriser.tails]
        blocks = [
            (self._diagonal[:, None] + mass * (1 + diagonal), places, places),
            (-mass * lag, places, np.roll(places, 1, axis=1)),
            (-self._couplings[:, None], heads, tails),
            (-self._couplings[:, None], tails, heads),
        ]
        values, rows, across = np.hstack([np.reshape(np.broadcast_arrays(*each), (3, -1)) for each in blocks])
        matrix = sparse.csc_array((values, (rows.astype(np.int32), across.astype(np.int32))))
        try:
            factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            raise NotSettled from None
        if not factor.U.diagonal().min() > 0:
            raise NotSettled
        x[:] = factor.solve(np.broadcast_to(mass * source, x.shape).ravel()).reshape(x.shape)

    def _cycle_directly(
        self, diagonal: Array, source: Array, lag: Array, crowding: Array, x: Array, tolerance: float
    ) -> None:
        diagonal, source, lag, crowding, _ = np.broadcast_arrays(diagonal, source, lag, crowding, x)
        for _ in range(MAX_CYCLES):
            before = x.copy()
            for n in range(x.shape[1]):
                x[:, n] = self._direct(
                    diagonal[:, n] + crowding[:, n] * x[:, n - 1], source[:, n] + lag[:, n] * x[:, n - 1]
                )
            if not x.max() < 1e100 * (1 + source.max()):
                break
            if (np.abs(x - before) <= max(tolerance, 1e-14) * x + 1e-70 * x.max()).all():
                return
        raise NotSettled

    def _direct(self, diagonal: Array, source: Array) -> Array:
        solver = self._factoriser.factor(self._diagonal + self._mass * (1 + diagonal), self._couplings)
        return solver.solve(self._mass * source)

    def _extent(self, x: Array, diagonal: Array, crowding: Array = NOTHING, lag: Array = NOTHING) -> Array:
        bounds = diagonal_range(diagonal, crowding, x, lag)
        if not bounds.max() < 1e290:
            raise NotSettled
        return bounds

    def _relax(
        self, factor: _Factor, terms: tuple[object, ...], x: Array, tolerance: float, contraction: float, budget: int
    ) -> int:
        ordered = self._order, self._ordered_mass
        return iterate(factor.triangular, *ordered, factor.shift, terms, x, tolerance, contraction, budget)

    def _factor(self, at_least: float) -> _Factor:
        rung = math.ceil(RUNGS * math.sqrt(math.log1p(at_least)) * (1 + 1e-12))
        if sum(factor.triangular.entries.nbytes for factor in self._factors.values()) > FACTOR_BYTES:
            near = [k for k, factor in self._factors.items() if k >= rung and 1 + factor.shift < 1.5 * (1 + at_least)]
            rung = min(near, default=rung)
        if rung not in self._factors:
            shift = math.expm1((rung / RUNGS) ** 2)
            solver = self._factoriser.factor(self._diagonal + self._mass * (1 + shift), self._couplings)
            triangular, order = panelled(solver, next((each.triangular for each in self._factors.values()), None))
            self._order, self._ordered_mass = order.astype(np.uint32), self._mass[order]
            self._factors[rung] = _Factor(shift, triangular)
        return self._factors[rung]
