"""Lays the features of an outline, as they were drawn, over a mesh of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, ratio
from fem_epi.mesh.assembly import assemble
from fem_epi.mesh.extents import NodeCells
from fem_epi.mesh.features import Features
from fem_epi.mesh.mesh import Mesh

# An overlap below this share of both the cell and the feature is round-off along a common border.
TRACE = 1e-9


@dataclass(frozen=True)
class Overlay:
    """`cell_shares[c, f]` is the share of cell c that is feature f, where the smaller of two features lies on top.

    `node_shares[n, f]` is the share of feature f that goes to node n: the mean over it of that node's hat function.
    """

    cell_shares: sparse.csr_array
    node_shares: sparse.csr_array


def features_of(mesh: Mesh) -> Features | None:
    """Those of the outline that it was made from, unless its points have been moved since."""
    features = mesh._features
    if features is None or abs(features.land.area - mesh.area) > 0.05 * mesh.area:
        return None
    low, high = np.reshape(features.land.bounds, (2, 2))
    inside = (mesh.points.min(axis=0) > low - 0.1 * mesh.size) & (mesh.points.max(axis=0) < high + 0.1 * mesh.size)
    return features if inside.all() else None


def on_cells(mesh: Mesh, values: Array) -> Array:
    """The mean in each cell of a value for each feature."""
    # A mean lies between the values; only round-off could take a share of 1 past it.
    return np.clip(overlay(mesh).cell_shares @ values, values.min(), values.max())


def density(mesh: Mesh, counts: Array) -> Array:
    """At the nodes, of a count for each feature. Its integral by the lumped mass keeps every count."""
    return overlay(mesh).node_shares @ counts / assemble(mesh).mass


def unfollowed_features(mesh: Mesh) -> Features | None:
    """The features, where they tell more of the mesh's regions than its cells do."""
    if mesh._features is None or mesh._features.followed:
        return None
    return features_of(mesh) if list(mesh.regions) == list(dict.fromkeys(mesh._features.names)) else None


def region_weights(mesh: Mesh, moved: NodeCells | None = None, groups: Sequence[str] | None = None) -> sparse.csr_array:
    """A row for each region: times values at the nodes, it gives their integral there, even if it has no cell.

    `moved` has the nodes' cells, if barriers have moved their borders. `groups` has a label for each feature, and
    then there is a row for each label instead.
    """
    if features := (unfollowed_features(mesh) if groups is None else mesh._features):
        members = _members(mesh, features, groups)
        areas = members @ overlay(mesh).cell_shares.T
        # A feature that the mesh misses has the node that its counts went to.
        missed = np.where(overlay(mesh).cell_shares.sum(axis=0) > 0, 0, features.areas)
        stray = members @ sparse.diags_array(missed) @ overlay(mesh).node_shares.T
    else:
        owners = np.repeat(np.arange(len(mesh.regions)), [len(cells) for cells in mesh.regions.values()]).tolist()
        cells = np.concatenate([np.empty(0, int), *mesh.regions.values()])
        areas = sparse.csr_array((np.ones(len(cells)), (owners, cells)), shape=(len(mesh.regions), len(mesh.cells)))
        stray = 0
    return sparse.csr_array(areas @ (moved or NodeCells(mesh)).areas + stray)


def census_weights(
    mesh: Mesh, counts: Array, moved: NodeCells | None = None, groups: Sequence[str] | None = None
) -> sparse.csr_array:
    """As `region_weights`, but a node is shared among regions as its hosts are, given a count for each feature.

    By area, a small town would lose most of its people to the country round it.
    """
    assert mesh._features is not None
    people = _members(mesh, mesh._features, groups) @ sparse.diags_array(counts) @ overlay(mesh).node_shares.T
    people, mass = (people @ moved.handover.T, moved.mass) if moved else (people, assemble(mesh).mass)
    on_nodes = people.sum(axis=0)
    by_people = people @ sparse.diags_array(ratio(mass, on_nodes))
    return sparse.csr_array(by_people + region_weights(mesh, moved, groups) @ sparse.diags_array(1.0 * (on_nodes == 0)))


def _members(mesh: Mesh, features: Features, groups: Sequence[str] | None) -> sparse.csr_array:
    """A row for each region or group, with a 1 for each of its features."""
    numbers = {name: number for number, name in enumerate(dict.fromkeys(groups or mesh.regions))}
    owners = [numbers[name] for name in groups or features.names]
    return sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))), (len(numbers), len(owners)))


_overlays: WeakKeyDictionary[Mesh, Overlay] = WeakKeyDictionary()


def overlay(mesh: Mesh) -> Overlay:
    """Made once for each mesh."""
    if mesh not in _overlays:
        assert mesh._features is not None
        feature, cell, areas, middles = _pieces(mesh, mesh._features)
        _overlays[mesh] = Overlay(
            _cell_shares(mesh, mesh._features, feature, cell, areas),
            _node_shares(mesh, mesh._features, feature, cell, areas, middles),
        )
    return _overlays[mesh]


def _pieces(mesh: Mesh, features: Features) -> tuple[Array, Array, Array, Array]:
    """The feature, cell, area and centroid of each overlap."""
    import shapely

    triangles, shapes = shapely.polygons(mesh.points[mesh.cells]), features.shapes
    shapely.prepare(shapes)
    feature, cell = shapely.STRtree(triangles).query(shapes, predicate="intersects")
    areas, middles = mesh.cell_areas[cell], mesh.points[mesh.cells[cell]].mean(axis=1)
    cut = np.flatnonzero(~shapely.contains_properly(shapes[feature], triangles[cell]))
    pieces = shapely.intersection(shapes[feature[cut]], triangles[cell[cut]])
    areas[cut] = shapely.area(pieces)
    solid = areas > TRACE * np.minimum(mesh.cell_areas[cell], features.areas[feature])
    middles[cut[solid[cut]]] = shapely.get_coordinates(shapely.centroid(pieces[solid[cut]]))
    return feature[solid], cell[solid], areas[solid], middles[solid]


def _cell_shares(mesh: Mesh, features: Features, feature: Array, cell: Array, areas: Array) -> sparse.csr_array:
    import shapely

    # Each cell is filled from its smallest feature up, until it is full.
    order = np.lexsort((features.areas[feature], cell))
    feature, cell, shares = feature[order], cell[order], (areas / mesh.cell_areas[cell])[order]
    before = np.cumsum(shares) - shares
    room = 1 - (before - before[np.searchsorted(cell, cell)])
    shares = np.where(room > TRACE, np.minimum(shares, room), 0)
    totals = np.bincount(cell, shares, len(mesh.cells))
    bare = np.flatnonzero(totals == 0)
    nearest = shapely.STRtree(features.shapes).nearest(shapely.points(mesh.points[mesh.cells[bare]].mean(axis=1)))
    entries = np.append(shares / totals[cell], np.ones(len(bare))), (np.append(cell, bare), np.append(feature, nearest))
    return sparse.csr_array(entries, shape=(len(mesh.cells), len(features.names)))


def _node_shares(
    mesh: Mesh, features: Features, feature: Array, cell: Array, areas: Array, middles: Array
) -> sparse.csr_array:
    import shapely
    from scipy.spatial import KDTree

    # A hat function is linear in a cell, so its mean over a piece is the centroid's barycentric coordinate.
    spokes = mesh.points[mesh.cells[cell]] - middles[:, None]
    ahead, behind = np.roll(spokes, -1, axis=1), np.roll(spokes, 1, axis=1)
    hats = np.abs(ahead[..., 0] * behind[..., 1] - ahead[..., 1] * behind[..., 0])
    covered = np.bincount(feature, areas, len(features.names))
    shares = hats * (areas / covered[feature] / hats.sum(axis=1))[:, None]
    missed = np.flatnonzero(covered == 0)
    nearest = KDTree(mesh.points).query(shapely.get_coordinates(shapely.centroid(features.shapes[missed])))[1]
    where = np.append(mesh.cells[cell], nearest), np.append(np.repeat(feature, 3), missed)
    entries = np.append(shares, np.ones(len(missed))), where
    return sparse.csr_array(entries, shape=(len(mesh.points), len(features.names)))
