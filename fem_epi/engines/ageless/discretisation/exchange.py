"""How movement exchanges a conserved sum between places, where that is far slower than the reactions.

The reactions keep the sum at each node, so only movement settles how it is spread, however slow that is. But beside the
reactions it is then lost in round-off. So its balance is written apart, from the movement alone, where nothing cancels.
"""

import math
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.linalg import SuperLU, splu

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.ageless.discretisation.totals import Invariants, Projection
from fem_epi.solvers.krylov import Root, leading_eigenpair

# A shift of this share of the slowest rate makes the exchange regular, though it keeps a total.
SHIFT = 1e-3
# Reactions hardly feel a movement that passes hosts to the next node at this share of their rate.
APART = 1e-2


class Exchange:
    """Near a state with those `values`, whose shares within each sum are taken as fixed.

    `flux` takes a flat state to the rates at which movement changes each sum at each node. `slowest` is about the rate
    at which the sums even out across the whole piece, and is infinite if none moves, or if `flux` is not all.
    """

    def __init__(self, totals: Invariants, values: Array) -> None:
        self._totals, self._values, self.flux = totals, values, totals.flux
        self._directions = sparse.csr_array((totals.local * totals.shares(values)).T)
        self._stiffness, self._mass = -self.flux @ self._directions, totals.local @ self._directions
        # A mesh is about the root of its nodes across, and diffusion takes the square of that to cross it.
        crossing = values.shape[1] ** (2 / totals.piece.sites.mesh.dimension)
        self._rates = ratio(self._stiffness.diagonal(), self._mass.diagonal()) / crossing
        if not all(each.is_symmetric for each in totals.piece.transports):
            # Few leave the node at which a drift ends, however fast it is. So each sum has one rate, its greatest.
            self._rates = np.repeat(self._rates.reshape(len(totals.weights), -1).max(axis=1), values.shape[1])
        self.slowest = float(self._rates[(self._rates > 0) & totals.has_flux].min(initial=math.inf))

    def is_apart(self, pace: float) -> bool:
        """Whether reactions at that pace hardly feel the exchange, so that each has eigenvalues of its own."""
        return self._totals.move_alike or bool(abs(self.flux).max() < APART * pace * abs(self._totals.weights).max())

    def hastened(self, rate: float) -> sparse.csr_array:
        """A term that makes the exchange at least that fast. It is 0 where the flux is, so it moves no steady state.

        It acts on the largest species of each sum.
        """
        weights, nodes = self._totals.weights, self._values.shape[1]
        largest = qr(weights * (self._values.mean(axis=1) + 1e-9 * self._values.max()), pivoting=True, mode="r")[1]
        shares, largest = np.zeros(weights.T.shape), largest[: len(weights)]
        shares[largest] = np.linalg.pinv(weights[:, largest])
        factors = np.maximum(ratio(np.array(rate), self._rates) - 1, 0)
        spread = sparse.kron(sparse.csr_array(shares), sparse.eye_array(nodes), format="csr")
        return sparse.csr_array(spread * factors * self._totals.free.reshape(-1, 1) @ self.flux)

    def evening(self, flux: Array) -> Array:
        """The change in the state that would about stop that flux."""
        return (self._directions @ self._factors.solve(flux)).reshape(self._values.shape)

    def holder(self, values: Array) -> Projection:
        """The projection onto the sums at each node, in proportion to these values."""
        return self._totals.projection(values, at_each_node=True)

    def growth(self, tolerance: float) -> Root:
        """The rate of the slowest change in how the sums are spread, which is negative."""
        totals, shape = self._totals, self._values.shape
        projection = totals.projection(self._values) if totals else None

        def inverse(values: Array) -> Array:
            for _ in range(2):
                values = values - projection.excess(values) if projection else values
            return self.evening(self.slowest * (totals.local @ values.ravel()))

        start = inverse(np.random.default_rng(0).normal(1, 1, shape) * totals.shares(self._values).reshape(shape))
        pair = leading_eigenpair(inverse, start, tolerance)
        return Root(self.slowest * (SHIFT - (1 / pair.value).real), pair.vector, pair.converged, pair.passes)

    @cached_property
    def _factors(self) -> SuperLU:
        matrix = self._stiffness / self.slowest + SHIFT * self._mass
        return splu(sparse.csc_array(self.slowest * (matrix + sparse.diags_array(1.0 * (matrix.diagonal() == 0)))))
