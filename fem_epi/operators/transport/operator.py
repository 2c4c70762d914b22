"""The operator `L = M⁻¹A` on the free nodes, and factors of matrices with its pattern."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import qdldl
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.errors import SingularMatrix
from fem_epi.kernels.compiling.compiler import workspace
from fem_epi.kernels.movement import factors
from fem_epi.kernels.movement.substitution import Factor, as_factor, panelled

# Relative to a row's diagonal entry, what round-off may leave of the sum of its entries.
ROUND_OFF = 1e-14
SINGULAR = (
    "the matrix of a step is singular to round-off, as when hosts cross a cell 1e14 times in one step; "
    "check the units of the diffusion, or use a smaller one"
)


@dataclass(frozen=True, eq=False)
class Operator:
    mass: Array
    stiffness: sparse.csr_array

    def __len__(self) -> int:
        return len(self.mass)

    def on(self, nodes: Array) -> "Operator":
        """With zero held at all other nodes."""
        return Operator(self.mass[nodes], self.stiffness[nodes][:, nodes])

    def transposed(self) -> "Operator":
        return Operator(self.mass, sparse.csr_array(self.stiffness.T))

    @property
    def is_symmetric(self) -> bool:
        skew = (self.stiffness - self.stiffness.T).tocoo()
        return not (np.abs(skew.data) > ROUND_OFF * np.abs(self.stiffness.diagonal())[skew.row]).any()

    def factor(self, step: float) -> tuple[Factor, Array]:
        """Of `M + step A`, and the order of its nodes."""
        diagonal = self.mass + step * self.stiffness.diagonal()
        if self.is_symmetric:
            factoriser = Factoriser(self)
            return panelled(factoriser.factor(diagonal, step * factoriser.couplings))
        heads, tails = sparse.triu(abs(self.stiffness) + abs(self.stiffness.T), k=1).nonzero()
        pattern = _unsymmetric_pattern(np.column_stack([heads, tails]).astype(np.int64).tobytes(), len(self))
        couplings = pattern.couplings(
            *(-step * self.stiffness[ends][None] for ends in ((tails, heads), (heads, tails)))
        )
        entries, pivots = pattern.empty(1)
        if not pattern.factor(couplings, diagonal[None], entries, pivots):
            raise SingularMatrix(SINGULAR)
        return as_factor(pattern.starts, pattern.rows, entries[0], entries[1], pivots[0]), pattern.order


class Elimination:
    """Factors several M-matrices at once, whose entries off the diagonal stand on those `edges`.

    A matrix has one row in each block of couplings, entries and pivots, or two if they are not all `symmetric`.
    """

    def __init__(self, edges: Array, nodes: int, symmetric: bool) -> None:
        links = sparse.csc_matrix((-np.ones(len(edges)), tuple(np.sort(edges).T)), shape=(nodes, nodes))
        diagonal = sparse.diags(1.0 + np.bincount(edges.ravel(), minlength=nodes))
        lower, _, order = qdldl.Solver(sparse.csc_matrix(links + diagonal), upper=True).factors()
        numbered = sparse.csc_array((1 + np.arange(len(lower.indices)), lower.indices, lower.indptr), shape=lower.shape)
        by_rows, ends = numbered.tocsr(), np.argsort(order)[edges]
        edge_places = by_rows[ends.max(axis=1), ends.min(axis=1)] - 1 if len(edges) else ()
        parts = lower.indptr, lower.indices, by_rows.indptr, by_rows.indices, by_rows.data - 1, edge_places, order
        self._pattern = tuple(np.asarray(part).astype(np.uint32) for part in parts)
        self.starts, self.rows, *_, self.order = self._pattern
        self._ascends, self._copies = ends[:, 0] < ends[:, 1], 1 if symmetric else 2

    def couplings(self, forward: Array, backward: Array) -> Array:
        """The block, from minus each matrix's entries in the rows of the edges' second nodes and of their first."""
        if self._copies == 1:
            return forward
        both = np.where(self._ascends, [forward, backward], [backward, forward])
        return both.transpose(1, 0, 2).reshape(2 * len(forward), -1)

    def empty(self, count: int) -> tuple[Array, Array]:
        """Room for the entries and the pivots of so many matrices."""
        return np.empty((self._copies * count, len(self.rows))), np.empty((self._copies * count, len(self.order)))

    def factor(self, couplings: Array, diagonals: Array, entries: Array, pivots: Array) -> bool:
        """`diagonals` has one row for each matrix. False if a pivot is not positive."""
        paired, lanes = self._copies == 2, factors.LANES
        diagonals = np.repeat(diagonals, 2, axis=0) if paired else diagonals
        work = workspace(lanes * (len(self.rows) + 2 * len(self.order)))
        for first in range(0, len(entries), lanes):
            part = slice(first, first + lanes)
            blocks = couplings[part], diagonals[part], entries[part], pivots[part]
            if not factors.factor[lanes](*self._pattern, paired, *blocks, work):
                return False
        return True

    def triangles(self, entries: Array, pivots: Array) -> tuple[Array, Array, Array]:
        """The lower factors, the upper ones and the pivots, each with one row for each matrix."""
        return entries[:: self._copies], entries[self._copies - 1 :: self._copies], pivots[:: self._copies]


@lru_cache(1)
def _unsymmetric_pattern(edges: bytes, nodes: int) -> Elimination:
    """The phases of a seasonal wind have the same edges, and to order them takes longer than to factor."""
    return Elimination(np.frombuffer(edges, np.int64).reshape(-1, 2), nodes, symmetric=False)


class Factoriser:
    """Factors symmetric matrices whose off-diagonal entries stand at `heads`, `tails`, ordering them only once."""

    def __init__(self, operator: Operator) -> None:
        if not operator.is_symmetric:
            raise ValueError("the matrix is not symmetric, and only its upper triangle would be factored")
        above = sparse.triu(operator.stiffness, k=1).tocoo()
        self.heads, self.tails, self.couplings = above.row, above.col, -above.data
        nodes = np.arange(len(operator))
        places = (np.concatenate([above.row, nodes]), np.concatenate([above.col, nodes]))
        self._matrix = sparse.csc_matrix((1.0 + np.arange(len(places[0])), places))
        self._source = self._matrix.data.astype(np.int64) - 1
        self._solver: qdldl.Solver | None = None

    def factor(self, diagonal: Array, couplings: Array) -> qdldl.Solver:
        """For the matrix with minus `couplings` off its diagonal. The last factor is overwritten."""
        self._matrix.data = np.concatenate([-couplings, diagonal])[self._source]
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            else:
                self._solver.update(self._matrix, upper=True)
        except RuntimeError:
            self._solver = None
        if self._solver is None or not self._is_regular(self._solver, diagonal, couplings):
            raise SingularMatrix(SINGULAR)
        return self._solver

    def _is_regular(self, solver: qdldl.Solver, diagonal: Array, couplings: Array) -> bool:
        """`update` reports no failure. A dominant diagonal proves all well; otherwise one known solution is tried."""
        if not np.isfinite(diagonal).all():
            return False
        if ((1 - ROUND_OFF) * diagonal > self.degrees(np.abs(couplings))).all():
            return True
        row_sums = diagonal - self.degrees(couplings)
        row_sums[np.abs(row_sums) <= ROUND_OFF * np.abs(diagonal)] = 0
        return bool((np.abs(solver.solve(row_sums) - 1) < 0.5).all())

    def degrees(self, couplings: Array) -> Array:
        """The sum of the couplings at each node."""
        count = self._matrix.shape[0]
        return np.bincount(self.heads, couplings, count) + np.bincount(self.tails, couplings, count)
