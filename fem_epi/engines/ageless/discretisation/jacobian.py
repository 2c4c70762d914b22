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
        self._species, nodes = list(species), np.arange(len(piece.nodes))
        # The slopes by the nonlocal terms, and those of the integrands of the terms that count, by row and field.
        self._links: Partials = {}
        self._feeds: dict[int, dict[int, Array | float]] = {}
        entries, rows, columns = [np.empty(0)], [nodes[:0]], [nodes[:0]]
        for (k, field), slope in ((at, each) for at, each in partials.items() if at[0] in species):
            slope = np.where(piece.free[k], slope, 0.0)
            if field in piece.convolutions:
                self._links |= {(k, field): slope} if slope.any() else {}
            else:
                entries.append(np.where(piece.free[field], slope, 0.0))
                rows.append(species.index(k) * len(nodes) + nodes)
                columns.append(species.index(field) * len(nodes) + nodes)
        needed = {field for _, field in self._links}
        for field in (each for each in reversed(piece.convolutions) if each in needed):
            if field in piece.reactions.formed:
                self._feeds[field] = {by: slope for (k, by), slope in partials.items() if k == field}
            else:
                self._feeds[field] = {piece.reactions.sources[field]: 1.0}
            needed |= set(self._feeds[field])
        places = tuple(map(np.concatenate, (columns, rows) if adjoint else (rows, columns)))
        self._matrix = sparse.csr_array((np.concatenate(entries), places), shape=(self._free.size,) * 2)
        leaping = [(row, each) for row, k in enumerate(species) if moving and (each := piece.transports[k]).leaps]
        self._leaping = [(row, piece.adjoint_of(each) if adjoint else each) for row, each in leaping]
        self._is_sparse = not (self._links or self._leaping)
        if moving:
            generators = piece.adjoint_generators if adjoint else piece.generators
            self._matrix = self._matrix + sparse.block_diag([generators[k] for k in species], format="csr")

    def __call__(self, values: Array) -> Array:
        local = (self._matrix @ values.ravel()).reshape(values.shape)
        return local if self._is_sparse else local + self._nonlocal_part(values)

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
                0 if self._is_sparse else self._nonlocal_part(values)
            )
            return image + rate * projection.excess(values) if projection else image

        def sparse_approximation(pins: sparse.csr_array | None) -> tuple[sparse.csr_array, Array]:
            """The scaled sparse matrix that preconditions the whole, and the units of its unknowns."""
            pinned = matrix if pins is None else matrix + pins
            pinned, units = self._with_nonlocal_unknowns(pinned, sizes) if self._links else (pinned, sizes)
            pinned, units = self._with_arrivals(pinned, units) if self._leaping else (pinned, units)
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
            return solver(_factored(sparse.csc_array(whole)).solve, units, self._is_sparse and not projection, AIM, 400)

        if self._is_large:
            whole, units = sparse_approximation(None if pins is None else _largest_pins(pins, self._free.shape))
            with suppress(ArithmeticError):
                if (hubs := Hubs(whole, self._piece.density)).saves:
                    hubs.prepare(_factored)
                    return _or_else(solver(hubs, units, False, AIM_BY_HUBS, PASSES_BY_HUBS), by_factors)
        return by_factors()

    def is_below(self, shift: float) -> bool | None:
        """Whether all its eigenvalues are, if it is cooperative. None if only a solve can tell.

        The pivots of an M-matrix are all positive, and they do not overflow where its inverse does.
        """
        if not self._is_sparse or self._is_large:
            return None
        matrix = sparse.csc_array(sparse.diags_array(np.where(self._free, shift, 1.0).ravel()) - self._matrix)
        if not matrix.diagonal().min() > 0:
            return False
        try:
            factor = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        except RuntimeError:
            return False
        return bool(np.array_equal(factor.perm_r, factor.perm_c) and factor.U.diagonal().min() > 0)

    @property
    def _is_large(self) -> bool:
        """Whether a factor of all species together would take longer than iterating."""
        (count, nodes), piece = self._free.shape, self._piece
        moves = not all(each.is_still for each in piece.transports) or self._links
        # The work of a factor for each unknown follows the square of the widest front in it.
        return bool(moves and count >= MANY_SPECIES and count**2 * nodes ** (1 - 1 / piece.sites.mesh.dimension) > WIDE)

    def _with_nonlocal_unknowns(self, matrix: sparse.csr_array, sizes: Array) -> tuple[sparse.csr_array, Array]:
        """With an unknown for each nonlocal term that has a preconditioner.

        Without them GMRES would take longer the larger the domain.
        """
        piece, count, species = self._piece, len(self._free), self._species
        sources = list(dict.fromkeys(field for _, field in self._links if field in piece.preconditioners))
        if not sources:
            return matrix, sizes
        gains, feeds = np.zeros((2, len(sources), *self._free.shape))
        for number, field in enumerate(sources):
            for row, k in enumerate(species):
                gains[number, row] = self._links.get((k, field), 0.0)
                feeds[number, row] = self._feeds[field].get(k, 0.0) * self._free[row]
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

    def _with_arrivals(self, matrix: sparse.csr_array, units: Array) -> tuple[sparse.csr_array, Array]:
        """Likewise with an unknown for each species that jumps: the density that those who land at a node come from."""
        nodes, leaves, own, sizes = self._free.shape[1], [], [], [units]
        for row, transport in self._leaping:
            assert transport.leaps
            density = np.where(transport.density > 0, transport.density, 1.0)
            per_host, pick = 1 / (transport.mass * density), sparse.eye_array(nodes, len(units), k=row * nodes)
            leaves.append(sparse.diags_array(-transport.leaps.leaving * per_host * transport.free) @ pick)
            own.append(transport.leaps.surrogate() * (1 / transport.mass)[:, None] * (1 / density))
            sizes.append(units[row * nodes : (row + 1) * nodes])
        gains = sparse.vstack(leaves)
        whole = sparse.block_array([[matrix, gains.T], [gains, sparse.block_diag(own)]], format="csr")
        return whole, np.concatenate(sizes)

    def _nonlocal_part(self, values: Array) -> Array:
        if np.iscomplexobj(values):
            return self._nonlocal_part(values.real) + 1j * self._nonlocal_part(values.imag)
        out, piece = np.zeros(values.shape), self._piece
        given, found = (dict(zip(self._species, each, strict=True)) for each in (np.ascontiguousarray(values), out))
        if self._adjoint:
            found |= {field: np.zeros(len(piece.nodes)) for field in self._feeds}
            for (k, field), slope in self._links.items():
                found[field] += slope * given[k]
            for field, feeds in self._feeds.items():
                leaving = piece.adjoint_convolution(field, found[field])
                for by, factor in feeds.items():
                    found[by] += factor * leaving
        else:
            for field, feeds in reversed(self._feeds.items()):
                integrand = sum((slope * given[by] for by, slope in feeds.items()), np.zeros(len(piece.nodes)))
                given[field] = piece.convolutions[field](integrand)
            for (k, field), slope in self._links.items():
                found[k] += slope * given[field]
        for row, transport in self._leaping:
            out[row] += transport.arrivals(values[row])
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
