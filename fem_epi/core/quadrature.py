"""Gauss panels that resolve given functions, jumps and end singularities included, for use in many integrals."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from fem_epi.core.arrays import Array

ORDER, DEEPEST, MOST_PANELS = 12, 36, 20_000


@cache
def _rule(order: int) -> tuple[Array, Array, Array]:
    """Nodes and weights on [0, 1], and the matrix from values to Legendre coefficients."""
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2, np.linalg.inv(legendre.legvander(nodes, order - 1))


class Panels:
    """`nodes` and `weights` are flat, panel by panel."""

    def __init__(self, edges: Array, order: int = ORDER) -> None:
        self.edges, self._order = edges, order
        nodes, weights, _ = _rule(order)
        self._widths = np.diff(edges)
        self.nodes = (edges[:-1, None] + self._widths[:, None] * nodes).ravel()
        self.weights = (self._widths[:, None] * weights).ravel()

    def running_integral(self, values: Array) -> tuple[Array, Array]:
        """From the first edge to each node, and to each edge, along the last axis."""
        nodes, weights, to_series = _rule(self._order)
        within = legendre.legval(2 * nodes - 1, legendre.legint(to_series, lbnd=-1, scl=0.5))
        by_panel = np.broadcast_to(values, (*values.shape[:-1], len(self.nodes))).reshape(
            *values.shape[:-1], -1, self._order
        )
        totals = np.cumsum(by_panel @ weights * self._widths, axis=-1)
        at_edges = np.concatenate([np.zeros((*totals.shape[:-1], 1)), totals], axis=-1)
        at_nodes = at_edges[..., :-1, None] + by_panel @ within * self._widths[:, None]
        return at_nodes.reshape(*values.shape[:-1], -1), at_edges


def resolving_edges(function: Callable[[Array], Array], edges: Array, tolerance: float = 1e-11) -> Array:
    """Halves each panel until its polynomial predicts the function at both ends. `function` returns (count, points)."""
    nodes, _, to_series = _rule(ORDER)
    ends = np.array([1e-4, 1 - 1e-4])
    predict = legendre.legvander(2 * ends - 1, ORDER - 1) @ to_series
    found, lower, upper, scale = [edges], edges[:-1], edges[1:], None
    for _ in range(DEEPEST):
        width = upper - lower
        points = lower[:, None] + width[:, None] * np.concatenate([nodes, ends])
        values = function(points.ravel()).reshape(-1, *points.shape)
        scale = (np.abs(values).mean(axis=2) @ width)[:, None] if scale is None else scale
        misfit = np.abs(values[..., :ORDER] @ predict.T - values[..., ORDER:]).max(axis=2)
        rough = (misfit * width > tolerance * scale).any(axis=0) & (width > 1e-10 * np.abs(upper))
        if not rough.any() or sum(map(len, found)) > MOST_PANELS:
            break
        middle = (lower + upper)[rough] / 2
        found.append(middle)
        lower, upper = np.concatenate([lower[rough], middle]), np.concatenate([middle, upper[rough]])
    return merged(*found)


def merged(*edges: Array) -> Array:
    """In order, without those that only round-off tells apart."""
    every = np.unique(np.concatenate(edges))
    return every[np.diff(every, prepend=-np.inf) > 1e-12 * np.abs(every)]
