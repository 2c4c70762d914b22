"""Movement as fluxes between pairs of nodes, each in proportion to `w = u/ρ` at the node that it leaves."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, ratio
from fem_epi.mesh.mesh import components


@dataclass(frozen=True, eq=False)
class Fluxes:
    """For each unit of time, `forward · w` hosts go from the first node of each of the `edges` to the second.

    `backward · w` go the other way, and `outflow · w` leave each node through the boundary. None of the three is
    negative, so densities never are. Any two nodes may be an edge, but only once.
    """

    edges: Array
    forward: Array
    backward: Array
    outflow: Array

    @classmethod
    def mean(cls, parts: Iterable[tuple["Fluxes", float]]) -> "Fluxes":
        """Of some on the same edges, each with its share."""
        sums: list[Array | float] = [0.0] * 3
        for each, share in parts:
            if share == 1:
                return each
            sums = [
                old + share * new for old, new in zip(sums, (each.forward, each.backward, each.outflow), strict=True)
            ]
        return cls(each.edges, *map(np.asarray, sums))

    def leaving(self) -> Array:
        """All that leaves each node: the diagonal of the stiffness."""
        both = np.column_stack([self.forward, self.backward])
        return np.bincount(self.edges.ravel(), both.ravel(), len(self.outflow)) + self.outflow

    def bias(self) -> float:
        """The most by which an edge favours one way: `tanh(P/2)` for a drift with the Péclet number P."""
        return float(ratio(np.abs(self.forward - self.backward), self.forward + self.backward).max(initial=0))

    def stiffness(self) -> sparse.csr_array:
        """The matrix A for which `A w` is the net loss of each node."""
        (heads, tails), shape = self.edges.T, (len(self.outflow),) * 2
        arriving = sparse.csr_array((self.forward, (tails, heads)), shape)
        arriving += sparse.csr_array((self.backward, (heads, tails)), shape)
        return sparse.csr_array(sparse.diags_array(self.leaving(), dtype=float) - arriving)

    def potential(self) -> Array:
        """The φ for which `w = exp(φ)` comes nearest to a balance on every edge. It is exact on a line."""
        from scipy.sparse.linalg import spsolve

        is_open, nodes = (self.forward > 0) & (self.backward > 0), len(self.outflow)
        edges, rises = self.edges[is_open], np.log(self.forward[is_open]) - np.log(self.backward[is_open])
        steps = sparse.csr_array(
            (np.tile([-1.0, 1.0], len(edges)), (np.arange(edges.size) // 2, edges.ravel())), (len(edges), nodes)
        )
        return spsolve(sparse.csc_array(steps.T @ steps + 1e-12 * sparse.eye_array(nodes)), steps.T @ rises)

    def between(self, inhabited: Array) -> "Fluxes":
        """Without those to and from the other nodes."""
        if inhabited.all():
            return self
        is_open = inhabited[self.edges].all(axis=1)
        return Fluxes(self.edges, self.forward * is_open, self.backward * is_open, self.outflow)

    def on(self, nodes: Array) -> "Fluxes":
        """Among those nodes, numbered in their order."""
        places = np.full(len(self.outflow), -1)
        places[nodes] = np.arange(len(nodes))
        inside = (places[self.edges] >= 0).all(axis=1)
        return Fluxes(places[self.edges[inside]], self.forward[inside], self.backward[inside], self.outflow[nodes])


def joined(fluxes: Sequence[Fluxes], links: Sequence[Array] = ()) -> Array:
    """A label for each node, the same for those that any of the fluxes join, in either direction, or any `links`."""
    edges = np.vstack([*(each.edges[(each.forward > 0) | (each.backward > 0)] for each in fluxes), *links])
    return components(len(fluxes[0].outflow), *edges.T)
