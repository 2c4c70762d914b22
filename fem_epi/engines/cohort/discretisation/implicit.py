"""Solves for movement and the flows together, over one step of age."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.kernels.compiling.compiler import workspace
from fem_epi.kernels.movement import factors
from fem_epi.operators.transport.operator import Elimination
from fem_epi.solvers.krylov import solve_linear

# Factors that will be needed again are kept up to so many bytes. Diagonals that agree but for so many bits share one.
KEPT_BYTES, IGNORED_BITS = 300e6, 8
# What GMRES aims at for the hosts who land from a leap, and what is still good enough where round-off stops it.
AIM, ENOUGH = 1e-13, 1e-9
# They are few if each further leap is made by less than this share.
FEW_LEAP = 0.3
# Up to so many nodes, full factors that hold the leaps cost less than either.
FEW_NODES = 150


class ImplicitStep:
    """`(diagonal + h L) z = right + gains z` for the compartments `names`, where the gains have those `links`."""

    def __init__(
        self, cohorts: Cohorts, names: Sequence[str], links: Sequence[tuple[str, str]], backwards: bool
    ) -> None:
        movements, place, self._openness = cohorts.movement_kinds, cohorts.place, cohorts.openness(names)[:, 0, 0]
        self._kinds = np.array([movements.kinds[name] for name in names])
        self._transports = {kind: movements.transport(kind, backwards) for kind in np.unique(self._kinds).tolist()}
        if len(place) <= FEW_NODES:
            self._transports = {kind: each.written_out for kind, each in self._transports.items()}
        self._hosts = place.mass * place.density * self._openness
        self._edges, self._places = _all_edges([each.fluxes.edges for each in self._transports.values()], len(place))
        self._pattern = Elimination(
            self._edges, len(place), all(each.is_symmetric for each in self._transports.values())
        )
        self._links = np.array([[names.index(end) for end in link] for link in links], np.int64).reshape(-1, 2)
        pattern, one = self._pattern, next(iter(self._transports.values()))
        self._arguments = (pattern.starts, pattern.rows, pattern.order, _turns(self._links, len(names)), self._links)
        self._scales = (one.mass * self._openness, one.density)
        self._operators: dict[Any, tuple[Array, Array]] = {}
        self._kept: dict[Any, tuple[Array, Array]] = {}
        self._factors = self._spare = self._pattern.empty(len(self._kinds))

    def factor(self, interval: int, span: float, diagonal: Array, keep: bool = False) -> None:
        """For that interval of age."""
        kinds = tuple(self._kinds[:, interval].tolist())
        self._leaping = [(row, each) for row, kind in enumerate(kinds) if (each := self._transports[kind]).leaps]
        self._span = span
        key = (kinds, round(span, 12), hash((diagonal.view(np.int64) >> IGNORED_BITS).tobytes())) if keep else None
        if key in self._kept:
            self._factors = self._kept[key]
            return
        self._factors = self._spare
        if keep and len(self._kept) * self._spare[0].nbytes < KEPT_BYTES:
            self._factors = self._pattern.empty(len(self._kinds))
        couplings, degrees = self._operator(kinds)
        # The matrix is divided by the span, which the pivots then make good.
        whole, (entries, pivots) = self._hosts * diagonal / span + degrees, self._factors
        if not self._pattern.factor(couplings, whole, entries, pivots):
            raise ArithmeticError("a compartment grows too fast for the step in age")
        pivots /= span
        if self._factors is not self._spare:
            self._kept[key] = self._factors

    def forget(self) -> None:
        self._kept.clear()

    def solve(self, gains: Array, right: Array, out: Array) -> None:
        """Of leaps that the factors lack, those who make one, two and so on are added up while they are few.

        Otherwise GMRES finds them, and a last solve for those who land keeps the signs.
        """
        self._solve_locally(gains, right, out)
        if not self._leaping or not out.any():
            return

        def landed(z: Array, right: Array) -> Array:
            right, image = right.copy(), np.empty_like(z)
            for row, transport in self._leaping:
                right[row] += self._span * transport.arrivals(z[row])
            self._solve_locally(gains, right, image)
            return image

        sizes = np.abs(out).max(axis=1, keepdims=True)
        sizes, nobody, term, before = np.maximum(sizes, 1e-30 * sizes.max()), np.zeros_like(right), out, 1.0
        total = out.copy()
        while (size := float(np.abs((term := landed(term, nobody)) / sizes).max())) < FEW_LEAP * before:
            total += term
            if size * size <= AIM * before:
                out[:] = total
                return
            before = size
        z, is_solved = solve_linear(lambda z: z - landed(z * sizes, nobody) / sizes, out / sizes, AIM, 2000, ENOUGH)
        if not is_solved:
            raise ArithmeticError("hosts leap too often in one step of age")
        out[:] = landed(sizes * (np.abs(z) if min(right.min(), gains.min(initial=0)) >= 0 else z), right)

    def _solve_locally(self, gains: Array, right: Array, out: Array) -> None:
        triangles = self._pattern.triangles(*self._factors)
        if not factors.solve[1](
            *self._arguments, *self._scales, *triangles, gains, right, out, workspace(2 * out.shape[1])
        ):
            raise ArithmeticError("hosts go round a circle of flows too often in one step")

    def _operator(self, kinds: tuple[int, ...]) -> tuple[Array, Array]:
        """The couplings between open nodes, and the diagonal, which is 1 at the others."""
        if kinds not in self._operators:
            couplings, degrees = np.zeros((2, len(kinds), len(self._edges))), 1 - self._openness
            for row, transport in enumerate(self._transports[kind] for kind in kinds):
                places, is_reversed = self._places[id(transport.fluxes.edges)]
                couplings[:, row, places] = np.where(is_reversed, transport.couplings[::-1], transport.couplings)
                couplings[:, row] *= self._openness[row][self._edges].prod(axis=1)
                degrees[row] += transport.fluxes.leaving() + (transport.leaps.leaving if transport.leaps else 0)
            self._operators[kinds] = self._pattern.couplings(couplings[0].copy(), couplings[1]), degrees
        return self._operators[kinds]


def _all_edges(lists: Sequence[Array], nodes: int) -> tuple[Array, dict[int, tuple[Array, Array]]]:
    """Each edge once, ascending. For each list, by its id: where its edges are among those, and which are reversed."""
    distinct = {id(each): each for each in lists}
    keys = {name: np.sort(each) @ [nodes, 1] for name, each in distinct.items()}
    every = np.unique(np.concatenate(list(keys.values())))
    places = {name: (np.searchsorted(every, keys[name]), each[:, 0] > each[:, 1]) for name, each in distinct.items()}
    return np.column_stack(np.divmod(every, nodes)), places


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
