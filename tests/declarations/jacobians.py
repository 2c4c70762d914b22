"""A Jacobian with sums over age, and its linear systems."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

# Up to so many unknowns, one factor of the whole matrix is quicker than one for each cell of age.
SMALL = 2500


def _factored(matrix):
    return splu(matrix.tocsc(), diag_pivot_thresh=0.1).solve


@dataclass
class Jacobian:
    """`local + scatter @ gather`, where `gather` gives the sums. `age_cells` has each unknown's cell of age."""

    local: sparse.csr_array
    scatter: sparse.csr_array
    gather: sparse.csr_array
    age_cells: np.ndarray

    def __matmul__(self, vector):
        return self.local @ vector + self.scatter @ (self.gather @ vector)

    def within(self, kept):
        return Jacobian(self.local[kept][:, kept], self.scatter[kept], self.gather[:, kept], self.age_cells[kept])

    def resolvent(self, shift):
        """The function that applies (shift - J)⁻¹."""
        matrix = shift * sparse.eye_array(self.local.shape[0], format="csr") - self.local
        if not self.age_cells.any():
            return _factored(matrix - self.scatter @ self.gather)
        solve = _factored(matrix) if matrix.shape[0] <= SMALL else self._up_the_ages(matrix)
        used = np.intersect1d(self.scatter.indices, self.gather.nonzero()[0])
        if not used.size:
            return solve
        # Woodbury's formula, since the sums are few and join all ages.
        gather, responses = self.gather[used], solve(self.scatter[:, used].toarray())
        small = lu_factor(np.eye(len(used)) - gather @ responses)

        def with_sums(vector):
            plain = solve(vector)
            return plain + responses @ lu_solve(small, gather @ plain)

        return with_sums

    def _up_the_ages(self, matrix):
        """Forward substitution: without the sums, a cell of age depends only on the one before it."""
        cells = [np.flatnonzero(self.age_cells == cell) for cell in range(self.age_cells.max() + 1)]
        blocks = []
        for own, before in zip(cells, [cells[0][:0], *cells], strict=False):
            rows = matrix[own]
            blocks.append((own, _factored(rows[:, own]), rows[:, before]))

        def solve(right):
            solution, last = np.empty_like(right), right[:0]
            for own, solve_cell, inflow in blocks:
                solution[own] = last = solve_cell(right[own] - inflow @ last)
            return solution

        return solve
