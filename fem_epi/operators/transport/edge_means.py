"""The diffusion and the hosts' density on the edges of a mesh, where they jump between the nodes."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.mesh.extents import EdgeBreadths, EdgeLengths

# A jump runs beside an edge if it cuts the edge's breadth alike near both ends, to within this share.
PARALLEL = 1e-6
# A node just outside a town holds some of its hosts, who keep this share of their link to it, however empty the land.
LEAST_LINK = 0.25


def harmonic_mean(pairs: Array) -> Array:
    low, high = np.sort(pairs).T
    return low * (2 / (1 + ratio(low, high)))


class _PlainSites(Sites):
    """Edges along which a rate that jumps gives its plain mean."""

    in_series = False


class EdgeMeans:
    """If the `nodes` keep their point values, so do the edges."""

    def __init__(self, nodes: Sites, edges: Array) -> None:
        self._nodes, self._edges, mesh = nodes, edges, nodes.mesh
        self._along = Sites(mesh, edges, nodes.extents and EdgeLengths(mesh, edges))
        places = (0.25, 0.75) if nodes.extents and mesh.dimension == 2 else ()
        self._across = [EdgeBreadths(mesh, edges, along) for along in places]

    def __call__(self, rate: Coefficient, at: Mapping[str, Any]) -> Array:
        """The harmonic mean along an edge that a jump crosses, and the plain mean across one that it runs beside."""
        return self._means(rate, self._along, at)

    def plain(self, rate: Coefficient, at: Mapping[str, Any]) -> Array:
        """The plain mean either way, as for a velocity."""
        return self._means(rate, self._plain, at)

    @cached_property
    def steps(self) -> Array:
        """(dimension, edges): from the first node of each to the second."""
        points = self._nodes.mesh.points
        return np.ascontiguousarray((points[self._edges[:, 1]] - points[self._edges[:, 0]]).T)

    @cached_property
    def _plain(self) -> Sites:
        return _PlainSites(self._nodes.mesh, self._edges, self._along.extents)

    def _means(self, rate: Coefficient, along: Sites, at: Mapping[str, Any]) -> Array:
        values = rate(along, **at)[:, 0]
        if self._across and rate.switches:
            across = [Sites.over(each) for each in self._across]
            crossed, near, far = (_largest_shares(rate, each) for each in (self._along, *across))
            if len(beside := np.flatnonzero(~(crossed < 1) & (np.abs(near - far) < PARALLEL))):
                values = np.array(np.broadcast_to(values, len(self._edges)))
                values[beside] = sum(rate(each.take(beside), **at)[:, 0] for each in across) / 2
        return values

    def past_jumps(self, density: Coefficient) -> Array:
        """Near a jump in the density, its mean on each edge over the harmonic mean of the cells at the ends; else 1."""
        is_near = ~np.isnan(_largest_shares(density, self._nodes))[self._edges].all(axis=1)
        if not is_near.any():
            return np.ones(len(self._edges))
        factors = ratio(self(density, {}), harmonic_mean(density(self._nodes)[self._edges, 0]))
        at_nodes = density.at_points(self._nodes)
        towards, steps = self._towards_hosts(density)
        tails, heads = (towards * ~(at_nodes >= density(self._nodes)))[self._edges.T]
        onwards, backwards = (tails * steps).sum(axis=1) > 0, (heads * steps).sum(axis=1) < 0
        # Two nodes in an empty strip may hold the hosts of opposite sides, who never meet.
        apart = ((tails * heads).sum(axis=1) < 0) & ~(onwards & backwards)
        factors = np.maximum(factors, LEAST_LINK * ((onwards | backwards) & ~apart))
        return np.where(is_near, factors * ~(apart & (at_nodes[self._edges, 0] == 0).all(axis=1)), 1.0)

    def _towards_hosts(self, density: Coefficient) -> tuple[Array, Array]:
        """From each node to where most of its cell's hosts live, and each edge, in the density's coordinates."""
        found = density.switches and density.switches.pieces(self._nodes)
        assert found
        pieces, coordinates = found
        hosts = pieces.shares * density.at_points(self._nodes.take(pieces.sites), **coordinates)[:, 0]
        nodes = np.hstack([self._nodes.coordinate(name) for name in coordinates])
        offsets, towards = np.hstack([*coordinates.values()]) - nodes[pieces.sites], np.zeros(nodes.shape)
        # The last piece counts. Nodes in the middle of an empty strip all take the same side.
        shares = ratio(hosts, np.bincount(pieces.sites, hosts)[pieces.sites])
        order = np.lexsort((offsets.sum(axis=1), np.round(shares, 6)))
        towards[pieces.sites[order]] = offsets[order]
        return towards, nodes[self._edges[:, 1]] - nodes[self._edges[:, 0]]


def _largest_shares(rate: Coefficient, sites: Sites) -> Array:
    """Of each site's largest piece; NaN where it has no jump."""
    shares = np.full(len(sites), np.nan)
    if rate.switches and (found := rate.switches.pieces(sites)):
        np.fmax.at(shares, found[0].sites, found[0].shares)
    return shares
