"""The diffusion operator `L = M⁻¹A` on the free nodes, and factors of matrices with its pattern."""

from dataclasses import dataclass

import numpy as np
import qdldl
from scipy import sparse

from fem_epi.core.arrays import Array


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
        if self._solver is None:
            self._solver = qdldl.Solver(self._matrix, upper=True)
        else:
            self._solver.update(self._matrix, upper=True)
        return self._solver

    def degrees(self, couplings: Array) -> Array:
        """The sum of the couplings at each node."""
        count = self._matrix.shape[0]
        return np.bincount(self.heads, couplings, count) + np.bincount(self.tails, couplings, count)
