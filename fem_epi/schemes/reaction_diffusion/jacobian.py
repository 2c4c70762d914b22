"""A linearisation that does not follow time: a sparse matrix, and the nonlocal terms, which are never stored."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import SuperLU, splu

from fem_epi.core.arrays import Array, ratio
from fem_epi.schemes.reaction_diffusion.pieces import Piece
from fem_epi.schemes.reaction_diffusion.subsystem import Slopes
from fem_epi.schemes.reaction_diffusion.totals import Restorer
from fem_epi.solvers.krylov import LinearMap, solve_linear

# Rows are swapped only for a pivot this much smaller than its column, since swaps fill the factors in.
PIVOT = 1e-7
# What GMRES aims at, and what is still good enough where round-off stops it.
AIM, ENOUGH = 1e-12, 1e-7


class Jacobian:
    """On (species, nodes), for those species. The `adjoint` is in the piece's inner product."""

    def __init__(
        self, piece: Piece, species: Sequence[int], slopes: Slopes, *, moving: bool = True, adjoint: bool = False
    ) -> None:
        self._piece, self._adjoint, self._free = piece, adjoint, piece.free[list(species)]
        nodes, sources = np.arange(len(piece.nodes)), piece.reactions.sources
        self._links: list[tuple[int, int, int, Array]] = []
        entries, rows, columns = [np.empty(0)], [nodes[:0]], [nodes[:0]]
        for (k, field), slope in slopes.items():
            row, column = species.index(k), species.index(sources[field])
            slope = np.where(self._free[row], slope, 0.0)
            if field in piece.convolutions:
                self._links += [(row, column, field, slope)] if slope.any() else []
            else:
                entries.append(np.where(self._free[column], slope, 0.0))
                rows.append(row * len(nodes) + nodes)
                columns.append(column * len(nodes) + nodes)
        places = tuple(map(np.concatenate, (columns, rows) if adjoint else (rows, columns)))
        self._matrix = sparse.csr_array((np.concatenate(entries), places), shape=(self._free.size,) * 2)
        if moving:
            self._matrix = self._matrix + sparse.block_diag([piece.generators[k] for k in species], format="csr")

    def __call__(self, values: Array) -> Array:
        local = (self._matrix @ values.ravel()).reshape(values.shape)
        return local + self._spread(values) if self._links else local

    def magnitudes(self, values: Array) -> Array:
        """The size of the local terms, against which their sum is round-off."""
        return (abs(self._matrix) @ values.ravel()).reshape(values.shape)

    def inverse(
        self, shift: complex | Array, scale: Array, restorer: Restorer | None = None, rate: float = 0.0
    ) -> LinearMap:
        """Of `shift − J`, with the totals drawn back at that `rate`. `scale` is the size of the unknowns.

        Raises `ArithmeticError` if it is singular.
        """
        sizes = np.broadcast_to(scale, self._free.shape).ravel()
        matrix = sparse.diags_array(np.where(self._free, shift, 1.0).ravel()) - self._matrix
        pinned = matrix + rate * restorer.pins() if restorer else matrix
        pinned, sizes = self._with_stand_ins(pinned, sizes) if self._links else (pinned, sizes)
        factors = _factored(sparse.csc_array(sparse.diags_array(1 / sizes) @ pinned @ sparse.diags_array(sizes)))

        def scaled(right: Array) -> Array:
            padded = np.concatenate([right.ravel(), np.zeros(len(sizes) - right.size)])
            return factors.solve(padded / sizes)[: right.size].reshape(right.shape)

        def preconditioned(z: Array) -> Array:
            values = z * scale
            image = (matrix @ values.ravel()).reshape(z.shape) - (self._spread(values) if self._links else 0)
            return scaled(image + rate * restorer.excess(values) if restorer else image)

        def solve(right: Array) -> Array:
            first = scaled(right * self._free)
            if not self._links and not restorer:
                return first * scale
            z, solved = solve_linear(preconditioned, first, AIM, enough=ENOUGH)
            if not solved:
                raise ArithmeticError("a linear solve did not converge")
            return z * scale

        return solve

    def _with_stand_ins(self, matrix: sparse.csr_array, sizes: Array) -> tuple[sparse.csr_array, Array]:
        """With an unknown for each nonlocal term. Without them GMRES would take longer the larger the domain."""
        piece, count = self._piece, len(self._free)
        sources = {field: column for _, column, field, _ in self._links}
        gains, feeds = np.zeros((2, len(sources), *self._free.shape))
        for row, column, field, slope in self._links:
            gains[list(sources).index(field), row] += slope
            feeds[list(sources).index(field), column] = self._free[column]
        if self._adjoint:
            gains, feeds = feeds * piece.density, ratio(gains, piece.density)

        def blocks(values: Array) -> sparse.csr_array:
            return sparse.block_array([[sparse.diags_array(-each) for each in rows] for rows in values], format="csr")

        own = sparse.block_diag([piece.stand_ins[field] for field in sources])
        whole = sparse.block_array([[matrix, blocks(gains).T], [blocks(feeds), own]], format="csr")
        whole.eliminate_zeros()
        by_species = sizes.reshape(count, -1)
        fed = (np.abs(feeds) * by_species).sum(axis=1).max(axis=1, keepdims=True) + 1e-300
        return whole, np.concatenate([sizes, np.broadcast_to(fed, feeds[:, 0].shape).ravel()])

    def _spread(self, values: Array) -> Array:
        if np.iscomplexobj(values):
            return self._spread(values.real) + 1j * self._spread(values.imag)
        out, piece = np.zeros(values.shape), self._piece
        for field in {link[2] for link in self._links}:
            links = [link for link in self._links if link[2] == field]
            column = links[0][1]
            if self._adjoint:
                out[column] += piece.spread_back(field, np.sum([slope * values[row] for row, *_, slope in links], 0))
            else:
                arriving = piece.convolutions[field](np.ascontiguousarray(values[column]))
                for row, *_, slope in links:
                    out[row] += slope * arriving
        return out * self._free


def _factored(matrix: sparse.csc_array) -> SuperLU:
    # SuperLU may crash the process on a matrix whose pattern is singular, as when a species never changes.
    if matrix.diagonal().all() or structural_rank(matrix) == matrix.shape[0]:
        with suppress(RuntimeError):
            return splu(matrix, "MMD_AT_PLUS_A", PIVOT, options={"SymmetricMode": True})
    raise ArithmeticError("a linear system is singular")


def sizes_of(values: Array) -> Array:
    """The largest of each species, as a column. One that is absent takes that of the others."""
    sizes = np.abs(values).max(axis=1, keepdims=True)
    return np.where(sizes > 1e-30 * sizes.max(), sizes, sizes.max() or 1.0)
