"""The totals that a system conserves, such as the hosts of an SIS model without births or deaths.

Each makes a family of states, and a multiplier of 1. So a state is sought at given totals, and its stability is that
against disturbances which keep them.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.ageless.discretisation.pieces import Piece
from fem_epi.operators.transport.fluxes import joined

# A sum of reactions that is smaller than their terms by this much, wherever it is tried, is 0.
CANCELS = 1e-12
# So is a reaction this small beside the fastest rate: its gains and losses have cancelled.
ROUND_OFF = 1e-14
# The powers of ten below the largest density that random states range over.
DECADES = 3
# The share of the largest density that an absent species counts as.
ABSENT = 1e-9

# From the fields to the reactions, at one time or in the mean.
Rates = Callable[[Array], Array]
Pulses = Sequence[tuple[int, int | None]]


class Invariants:
    """`matrix` takes a flat state of those species to its totals, one for each sum and each set of nodes it spans.

    `weights` has a row for each sum that the reactions keep. `draining` are the species in one that leaks through the
    boundary.
    """

    def __init__(
        self, piece: Piece, species: Sequence[int], trials: Sequence[Rates], pulses: Pulses, pace: float
    ) -> None:
        self.piece, self._species, self.free = piece, species, piece.free[list(species)]
        self.weights = _kept_sums(piece, species, trials, pulses, pace)
        blocks, self.draining = [sparse.csr_array((0, self.free.size))], []
        for weights in self.weights:
            members = [species[row] for row in np.flatnonzero(weights).tolist()]
            links = [each for k in members for each in piece.transports[k].links]
            labels = joined([piece.transports[k].fluxes.between(piece.free[k]) for k in members], links)
            leaks = sum(_leaks(piece, k) for k in members)
            entries = (weights[:, None] * piece.mass * self.free).ravel()
            places = np.tile(labels, len(species)), np.arange(entries.size)
            rows = sparse.csr_array((entries, places))
            closed = np.bincount(labels, leaks) == 0
            blocks.append(rows[np.flatnonzero(closed & (abs(rows).sum(axis=1) > 0))])
            self.draining += [] if closed.all() else [members]
        self.matrix = sparse.csr_array(sparse.vstack(blocks))
        self.matrix.eliminate_zeros()

    def __bool__(self) -> bool:
        return self.matrix.shape[0] > 0

    def of(self, values: Array) -> Array:
        return self.matrix @ values.ravel()

    @cached_property
    def local(self) -> sparse.csr_array:
        """Takes a flat state to each sum at each node."""
        sums = sparse.kron(sparse.csr_array(self.weights), sparse.eye_array(len(self.piece.nodes)), format="csr")
        return sparse.csr_array(sums * self.free.ravel())

    @cached_property
    def flux(self) -> sparse.csr_array:
        """Likewise to the rate at which movement changes them."""
        return self.local @ sparse.block_diag([self.piece.generators[k] for k in self._species], format="csr")

    @property
    def has_flux(self) -> bool:
        """Whether that matrix is all of the movement, at all times."""
        return not (
            self.piece.moves_in_time(self._species) or any(self.piece.transports[k].leaps for k in self._species)
        )

    @cached_property
    def move_alike(self) -> bool:
        """Whether the species of each sum do, so that the sum moves as a single species would."""
        groups = [[self.piece.generators[k] for k in compress(self._species, each)] for each in self.weights]
        return not any((each != group[0]).nnz for group in groups for each in group[1:])

    def shares(self, values: Array) -> Array:
        """Flat, and in proportion to these values, but for a little of each species that is absent."""
        return ((values + ABSENT * (values.max() or 1.0)) * self.free / self.piece.mass).ravel()

    def projection(self, values: Array, at_each_node: bool = False) -> "Projection":
        """The projection onto the invariants, which corrects a state in proportion to these values."""
        matrix = self.local[np.flatnonzero(abs(self.local).sum(axis=1))] if at_each_node else self.matrix
        return Projection(matrix, sparse.csr_array(matrix * self.shares(values)), values.shape)


class Projection:
    """The projection onto the invariants.

    A call maps changes in the totals to the change in a state that makes them.
    """

    def __init__(self, totals: sparse.csr_array, directions: sparse.csr_array, shape: tuple[int, ...]) -> None:
        self._totals, self._directions, self._shape = totals, directions, shape
        self._back = sparse.csr_array(directions.T)
        self._solve = splu(sparse.csc_array(totals @ directions.T)).solve

    def __call__(self, changes: Array) -> Array:
        if np.iscomplexobj(changes):
            return self(changes.real) + 1j * self(changes.imag)
        return (self._back @ self._solve(changes)).reshape(self._shape)

    def excess(self, values: Array) -> Array:
        """The part of a disturbance that changes the totals."""
        return self(self._totals @ values.ravel())

    def adjoint(self, weights: Array) -> "Projection":
        """Its `excess` is the adjoint of this one's, in the inner product with those weights on the nodes."""
        flat = np.broadcast_to(weights, self._shape).ravel()
        totals, directions = self._directions * flat, self._totals * ratio(np.ones(1), flat)
        return Projection(sparse.csr_array(totals), sparse.csr_array(directions), self._shape)

    def leaning(self, factors: Array) -> "Projection":
        """One that corrects each node so many times as much."""
        directions = self._directions * np.broadcast_to(factors, self._shape).ravel()
        return Projection(self._totals, sparse.csr_array(directions), self._shape)

    def pins(self) -> sparse.csr_array:
        """A sparse preconditioner for `excess`: each total, as if all of it were at the node that has most."""
        nodes = self._shape[1]
        chosen = np.ravel(abs(self._directions).argmax(axis=1)) % nodes

        def at_chosen(matrix: sparse.csr_array) -> sparse.csr_array:
            entries = matrix.tocoo()
            kept = entries.col % nodes == chosen[entries.row]
            return sparse.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), matrix.shape)

        totals, directions = at_chosen(self._totals), at_chosen(self._directions)
        return sparse.csr_array(directions.T @ sparse.diags_array(1 / (totals * directions).sum(axis=1)) @ totals)


def _leaks(piece: Piece, species: int) -> Array:
    transport = piece.transports[species]
    generator = transport.local.generator() if transport.leaps else piece.generators[species]
    return 1.0 * (piece.mass @ generator < 1e-11 * piece.mass * generator.diagonal())


def _kept_sums(piece: Piece, species: Sequence[int], trials: Sequence[Rates], pulses: Pulses, pace: float) -> Array:
    """Rows of weights whose sum of the reactions is 0 at random states, at every node, in each trial."""
    random, nodes, count = np.random.default_rng(0), len(piece.nodes), len(species)
    shape, scale = (len(piece.reactions.fields), nodes), piece.ahead.max() or 1.0
    free, triangle, sizes = piece.free.any(axis=0), np.zeros((count, count)), None
    for rates in trials:
        fields = scale * 10 ** random.uniform(-DECADES, DECADES / 3, shape)
        values = rates(fields)
        values = np.where(np.abs(values) < ROUND_OFF * pace * fields.max(axis=0), 0.0, values)[:, free]
        values = values[:, np.isfinite(values).all(axis=0)]
        if sizes is None:
            # Species may differ in their units.
            sizes = np.abs(values).max(axis=1, initial=0)
            sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        values = values / sizes[:, None]
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, ratio(values, np.abs(values).max(axis=0)).T]), "r"))
    assert sizes is not None
    moved = np.array([[(k == target) - (k == source) for k in species] for source, target in pulses]).reshape(-1, count)
    moved = moved / sizes
    _, lengths, directions = np.linalg.svd(
        np.vstack([triangle, ratio(moved, np.abs(moved).max(axis=1, keepdims=True))])
    )
    return _reduced(directions[lengths <= CANCELS * lengths[0]]) / sizes


def _reduced(rows: Array) -> Array:
    """Gauss–Jordan elimination, with complete pivoting."""
    rows = rows.copy()
    for row in rows:
        column = np.abs(row).argmax()
        pivot = row / row[column]
        rows -= np.outer(rows[:, column], pivot)
        row[:] = pivot
    return np.where(np.abs(rows) > 1e3 * CANCELS, rows, 0.0)
