"""A linearisation that does not follow time: a sparse matrix, and the nonlocal terms, which are never stored."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import SuperLU, splu

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.ageless.discretisation.pieces import Piece
from fem_epi.engines.ageless.discretisation.subsystem import Partials
from fem_epi.engines.ageless.discretisation.totals import Projection
from fem_epi.solvers.hubs import Hubs
from fem_epi.solvers.krylov import LinearMap, solve_linear

# Rows are swapped only for a pivot this much smaller than its column, since swaps fill the factors in.
PIVOT = 1e-7
# What GMRES aims at, and what is still good enough where round-off stops it.
AIM, ENOUGH = 1e-12, 1e-7
# From so many species, and a front this wide, it is preconditioned by hubs, with this aim and at most so many passes.
MANY_SPECIES, WIDE, AIM_BY_HUBS, PASSES_BY_HUBS = 8, 3000, 1e-10, 60


class Jacobian:
    """On (species, nodes), for those species. The `adjoint` is in the piece's inner product."""

    def __init__(
        self, piece: Piece, species: Sequence[int], partials: Partials, *, moving: bool = True, adjoint: bool = False
    ) -> None:
        self._piece, self._adjoint, self._free = piece, adjoint, piece.free[list(species)]
        nodes, sources = np.arange(len(piece.nodes)), piece.reactions.sources
        self._links: list[tuple[int, int, int, Array]] = []
        entries, rows, columns = [np.empty(0)], [nodes[:0]], [nodes[:0]]
        for (k, field), slope in partials.items():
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
            generators = piece.adjoint_generators if adjoint else piece.generators
            self._matrix = self._matrix + sparse.block_diag([generators[k] for k in species], format="csr")

    def __call__(self, values: Array) -> Array:
        local = (self._matrix @ values.ravel()).reshape(values.shape)
        return local + self._nonlocal_part(values) if self._links else local

    def add(self, term: sparse.csr_array) -> None:
        """A further linear term, on flat states."""
        self._matrix = self._matrix + term

    def magnitudes(self, values: Array) -> Array:
        """The size of the local terms, against which their sum is round-off."""
        return (abs(self._matrix) @ values.ravel()).reshape(values.shape)

    def inverse(
        self, shift: complex | Array, scale: Array, projection: Projection | None = None, rate: float = 0.0
    ) -> LinearMap:
        """Of `shift − J`, with the totals drawn back at that `rate`. `scale` is the size of the unknowns.

        Raises `ArithmeticError` if it is singular.
        """
        sizes = np.broadcast_to(scale, self._free.shape).ravel()
        matrix = sparse.diags_array(np.where(self._free, shift, 1.0).ravel()) - self._matrix
        pins = rate * projection.pins() if projection else None

        def apply(values: Array) -> Array:
            image = (matrix @ values.ravel()).reshape(values.shape) - (
                self._nonlocal_part(values) if self._links else 0
            )
            return image + rate * projection.excess(values) if projection else image

        def sparse_approximation(pins: sparse.csr_array | None) -> tuple[sparse.csr_array, Array]:
            """The scaled sparse matrix that preconditions the whole, and the units of its unknowns."""
            pinned = matrix if pins is None else matrix + pins
            pinned, units = self._with_nonlocal_unknowns(pinned, sizes) if self._links else (pinned, sizes)
            return sparse.csr_array(sparse.diags_array(1 / units) @ pinned @ sparse.diags_array(units)), units

        def solver(inverse: LinearMap, units: Array, is_exact: bool, aim: float, max_passes: int) -> LinearMap:
            def scaled(right: Array) -> Array:
                padded = np.concatenate([right.ravel(), np.zeros(len(units) - right.size)])
                return inverse(padded / units)[: right.size].reshape(right.shape)

            def solve(right: Array) -> Array:
                first = scaled(right * self._free)
                if is_exact:
                    return first * scale
                z, solved = solve_linear(lambda z: scaled(apply(z * scale)), first, aim, max_passes, ENOUGH)
                if not solved:
                    raise ArithmeticError("a linear solve did not converge")
                return z * scale

            return solve

        @cache
        def by_factors() -> LinearMap:
            whole, units = sparse_approximation(pins)
            return solver(_factored(sparse.csc_array(whole)).solve, units, not self._links and not projection, AIM, 400)

        if self._is_large:
            whole, units = sparse_approximation(None if pins is None else _largest_pins(pins, self._free.shape))
            with suppress(ArithmeticError):
                if (hubs := Hubs(whole, self._piece.density)).saves:
                    hubs.prepare(_factored)
                    return _or_else(solver(hubs, units, False, AIM_BY_HUBS, PASSES_BY_HUBS), by_factors)
        return by_factors()

    @property
    def _is_large(self) -> bool:
        """Whether a factor of all species together would take longer than iterating."""
        (count, nodes), piece = self._free.shape, self._piece
        moves = not all(each.is_still for each in piece.transports) or self._links
        # The work of a factor for each unknown follows the square of the widest front in it.
        return bool(moves and count >= MANY_SPECIES and count**2 * nodes ** (1 - 1 / piece.sites.mesh.dimension) > WIDE)

    def _with_nonlocal_unknowns(self, matrix: sparse.csr_array, sizes: Array) -> tuple[sparse.csr_array, Array]:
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

        own = sparse.block_diag([piece.preconditioners[field] for field in sources])
        whole = sparse.block_array([[matrix, blocks(gains).T], [blocks(feeds), own]], format="csr")
        whole.eliminate_zeros()
        by_species = sizes.reshape(count, -1)
        fed = (np.abs(feeds) * by_species).sum(axis=1).max(axis=1, keepdims=True) + 1e-300
        return whole, np.concatenate([sizes, np.broadcast_to(fed, feeds[:, 0].shape).ravel()])

    def _nonlocal_part(self, values: Array) -> Array:
        if np.iscomplexobj(values):
            return self._nonlocal_part(values.real) + 1j * self._nonlocal_part(values.imag)
        out, piece = np.zeros(values.shape), self._piece
        for field in {link[2] for link in self._links}:
            links = [link for link in self._links if link[2] == field]
            column = links[0][1]
            if self._adjoint:
                out[column] += piece.adjoint_convolution(
                    field, np.sum([slope * values[row] for row, *_, slope in links], 0)
                )
            else:
                arriving = piece.convolutions[field](np.ascontiguousarray(values[column]))
                for row, *_, slope in links:
                    out[row] += slope * arriving
        return out * self._free


def _largest_pins(pins: sparse.csr_array, shape: tuple[int, ...]) -> sparse.csr_array:
    """Each total is held by its largest species alone, so that the pins close no loop."""
    diagonal = pins.diagonal().reshape(shape)
    return sparse.csr_array(sparse.diags_array(np.where(diagonal == diagonal.max(axis=0), diagonal, 0.0).ravel()))


def _or_else(solve: LinearMap, other: Callable[[], LinearMap]) -> LinearMap:
    """Once it has failed, the other is made and takes over."""
    failures: list[ArithmeticError] = []

    def either(right: Array) -> Array:
        try:
            if not failures:
                return solve(right)
        except ArithmeticError as failure:
            failures.append(failure)
        return other()(right)

    return either


def _factored(matrix: sparse.csc_array) -> SuperLU:
    # SuperLU may crash the process on a matrix whose pattern is singular, as when a species never changes.
    if matrix.diagonal().all() or structural_rank(matrix) == matrix.shape[0]:
        with suppress(RuntimeError):
            return splu(matrix, "MMD_AT_PLUS_A", PIVOT, options={"SymmetricMode": True})
    raise ArithmeticError("a linear system is singular")
