"""The diffusion operator `L = M⁻¹A` on the free nodes, and factors of matrices with its pattern."""

from dataclasses import dataclass

import numpy as np
import qdldl
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError

# Relative to a row's diagonal entry, what round-off may leave of the sum of its entries.
ROUND_OFF = 1e-14


class SingularMatrix(InputError):
    """Round-off has swamped all that would make the matrix regular."""


@dataclass(frozen=True, eq=False)
class Operator:
    mass: Array
    stiffness: sparse.csr_array

    def __len__(self) -> int:
        return len(self.mass)

    def on(self, nodes: Array) -> "Operator":
        """With zero held at all other nodes."""
        return Operator(self.mass[nodes], self.stiffness[nodes][:, nodes])


class Factoriser:
    """Factors symmetric matrices whose off-diagonal entries stand at `heads`, `tails`, ordering them only once."""

    def __init__(self, operator: Operator) -> None:
        skew = (operator.stiffness - operator.stiffness.T).tocoo()
        if (np.abs(skew.data) > ROUND_OFF * np.abs(operator.stiffness.diagonal())[skew.row]).any():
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
            raise SingularMatrix(
                "the matrix of a step is singular to round-off, as when hosts cross a cell 1e14 times in one step; "
                "check the units of the diffusion, or use a smaller one"
            )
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
