"""Solves for movement and the flows together, over one step of age."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.movement import STILL
from fem_epi.kernels import factors
from fem_epi.kernels.compiler import workspace

# Factors that will be needed again are kept up to so many bytes. Diagonals that agree but for so many bits share one.
KEPT_BYTES, IGNORED_BITS = 300e6, 8


class ImplicitStep:
    """`(diagonal + h L) z = right + gains z` for the compartments `names`, where the gains have those `links`."""

    def __init__(
        self, cohorts: Cohorts, names: Sequence[str], links: Sequence[tuple[str, str]], backwards: bool
    ) -> None:
        self._cohorts, place = cohorts, cohorts.place
        assert place.space is not None
        self._space, self._openness = place.space, cohorts.openness(names)[:, 0, 0]
        self._kinds = np.array([cohorts.diffusions.kinds[name] for name in names])
        self._hosts = place.mass * place.density * self._openness
        self._pattern = _pattern(self._space.edges, len(place))
        self._links = np.array([[names.index(end) for end in link] for link in links], np.int64).reshape(-1, 2)
        masses, scale = (
            (self._hosts, np.ones(len(place))) if backwards else (place.mass * self._openness, place.density)
        )
        starts, rows, *_, order = self._pattern
        self._arguments = (starts, rows, order, _turns(self._links, len(names)), self._links, masses, scale)
        self._operators: dict[Any, tuple[Array, Array]] = {}
        self._kept: dict[Any, tuple[Array, Array]] = {}
        self._factors = self._spare = self._empty()

    def factor(self, interval: int, span: float, diagonal: Array, keep: bool = False) -> None:
        """For that interval of age."""
        kinds = tuple(self._kinds[:, interval].tolist())
        key = (kinds, round(span, 12), hash((diagonal.view(np.int64) >> IGNORED_BITS).tobytes())) if keep else None
        if key in self._kept:
            self._factors = self._kept[key]
            return
        self._factors = self._spare
        if keep and len(self._kept) * self._spare[0].nbytes < KEPT_BYTES:
            self._factors = self._empty()
        couplings, degrees = self._operator(kinds)
        # The matrix is divided by the span, which the pivots then make good.
        whole, (entries, pivots) = self._hosts * diagonal / span + degrees, self._factors
        work = workspace(factors.LANES * (entries.shape[1] + 2 * pivots.shape[1]))
        for first in range(0, len(kinds), factors.LANES):
            part = slice(first, first + factors.LANES)
            if not factors.factor[factors.LANES](
                *self._pattern, couplings[part], whole[part], entries[part], pivots[part], work
            ):
                raise ArithmeticError("a compartment grows too fast for the step in age")
        pivots /= span
        if self._factors is not self._spare:
            self._kept[key] = self._factors

    def forget(self) -> None:
        self._kept.clear()

    def solve(self, gains: Array, right: Array, out: Array) -> None:
        if not factors.solve[1](*self._arguments, *self._factors, gains, right, out, workspace(2 * out.shape[1])):
            raise ArithmeticError("hosts go round a circle of flows too often in one step")

    def _empty(self) -> tuple[Array, Array]:
        return np.empty((len(self._kinds), len(self._pattern[1]))), np.empty(self._hosts.shape)

    def _operator(self, kinds: tuple[int, ...]) -> tuple[Array, Array]:
        """The couplings between open nodes, and the diagonal, which is 1 at the others."""
        if kinds not in self._operators:
            edges, density = self._space.edges, self._cohorts.place.density
            couplings, degrees = np.zeros((len(kinds), len(edges))), 1 - self._openness
            for kind in set(kinds) - {STILL}:
                coefficient, at = self._cohorts.diffusions.coefficients[kind]
                weights = self._space.conductances(coefficient, density, **at)
                leaving = (
                    np.bincount(edges.ravel(), np.repeat(weights, 2), len(density)) + self._space.outflow * density
                )
                for row in np.flatnonzero(np.equal(kinds, kind)):
                    couplings[row] = weights * self._openness[row][edges].prod(axis=1)
                    degrees[row] += leaving
            self._operators[kinds] = couplings, degrees
        return self._operators[kinds]


def _pattern(edges: Array, nodes: int) -> tuple[Array, ...]:
    """The first arguments of `factors.factor`, in the order of the nodes that QDLDL finds."""
    links = sparse.csc_matrix((-np.ones(len(edges)), tuple(np.sort(edges).T)), shape=(nodes, nodes))
    diagonal = sparse.diags(1.0 + np.bincount(edges.ravel(), minlength=nodes))
    lower, _, order = qdldl.Solver(sparse.csc_matrix(links + diagonal), upper=True).factors()
    numbered = sparse.csc_array((1 + np.arange(len(lower.indices)), lower.indices, lower.indptr), shape=lower.shape)
    by_rows, ends = numbered.tocsr(), np.sort(np.argsort(order)[edges])
    edge_places = by_rows[ends[:, 1], ends[:, 0]] - 1
    parts = lower.indptr, lower.indices, by_rows.indptr, by_rows.indices, by_rows.data - 1, edge_places, order
    return tuple(np.asarray(part).astype(np.uint32) for part in parts)


def _turns(links: Array, count: int) -> Array:
    """The compartments, each after all that feed it but for those in a circle with it; and each circle's first turn."""
    feeds = sparse.csr_array((np.ones(len(links)), (links[:, 0], links[:, 1])), shape=(count, count))
    circles = connected_components(feeds, connection="strong")[1]
    upstream = np.isfinite(sparse.csgraph.shortest_path(feeds.toarray(), unweighted=True))
    along = np.arange(count) * (
        1 if np.sum(links[:, 0] - links[:, 1] == 1) >= np.sum(links[:, 1] - links[:, 0] == 1) else -1
    )
    order = np.lexsort((along, circles, upstream.sum(axis=1)))
    firsts = [circles[order].tolist().index(circle) for circle in circles[order]]
    return np.column_stack([order, firsts]).astype(np.int64)
