"""Turns cells as they were saved into a conforming mesh, or refuses them."""

from dataclasses import replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.mesh.mesh import Mesh, cell_facets, components, facet_keys, signed_areas
from fem_epi.mesh.quality import locate

# Nodes are one when they are nearer than this share of the shortest edge at either.
SAME_NODE = 1e-5


def clean(mesh: Mesh) -> Mesh:
    """Without orphan or doubled nodes and repeated cells, and with every cell anticlockwise."""
    mesh = _noting(mesh, compact(mesh), "dropped {} nodes that are in no cell")
    mesh = _noting(mesh, _merge_doubled_nodes(mesh), "merged {} doubled nodes")
    mesh = compact(_distinct_cells(mesh))
    areas = signed_areas(mesh.points, mesh.cells)
    flat = np.abs(areas) <= 1e-13 * np.ptp(mesh.points[mesh.cells], axis=1).max(axis=1) ** mesh.dimension
    if flat.any():
        where = locate(mesh.points[mesh.cells[flat]].mean(axis=1))
        raise InputError(f"{flat.sum()} cells have no area, at {where}; remove them or mesh that part again")
    known = facet_keys(cell_facets(mesh.cells))
    named = {name: facets[np.isin(facet_keys(facets), known)] for name, facets in mesh.boundaries.items()}
    mesh = replace(
        mesh,
        cells=np.where(areas[:, None] > 0, mesh.cells, mesh.cells[:, ::-1]),
        boundaries={name: facets for name, facets in named.items() if len(facets)},
    )
    (_refuse_overlapping_intervals if mesh.dimension == 1 else _refuse_overlapping_triangles)(mesh)
    return mesh


def compact(mesh: Mesh) -> Mesh:
    """Without the nodes that are in no cell."""
    used = np.flatnonzero(np.bincount(mesh.cells.ravel(), minlength=len(mesh.points)))
    numbers = np.full(len(mesh.points), -1)
    numbers[used] = np.arange(len(used))
    return mesh if len(used) == len(numbers) else _renumbered(mesh, used, numbers)


def _renumbered(mesh: Mesh, kept: Array, numbers: Array) -> Mesh:
    named = {name: numbers[facets] for name, facets in mesh.boundaries.items()}
    return replace(
        mesh,
        points=mesh.points[kept],
        cells=numbers[mesh.cells],
        boundaries={name: facets[(facets >= 0).all(axis=1)] for name, facets in named.items()},
        point_data={name: values[kept] for name, values in mesh.point_data.items()},
    )


def _noting(before: Mesh, after: Mesh, note: str) -> Mesh:
    lost = len(before.points) - len(after.points)
    return replace(after, notes=(*after.notes, note.format(lost))) if lost else after


def _merge_doubled_nodes(mesh: Mesh) -> Mesh:
    from scipy.spatial import KDTree

    reach = np.ptp(mesh.points[mesh.cells], axis=1).max(axis=1)
    nearby = np.full(len(mesh.points), np.inf)
    np.minimum.at(nearby, mesh.cells, np.where(reach > 0, reach, np.inf)[:, None])
    # Only a node on the rim of its cells can have a twin, and a sliver's own corners are not twins.
    rim = np.unique(mesh.outer_facets)
    if not len(rim):
        return mesh
    pairs = rim[KDTree(mesh.points[rim]).query_pairs(SAME_NODE * np.median(reach), output_type="ndarray")]
    apart = np.linalg.norm(mesh.points[pairs[:, 0]] - mesh.points[pairs[:, 1]], axis=1)
    sides = mesh.cells if mesh.dimension == 1 else cell_facets(mesh.cells)
    joined = np.isin(facet_keys(pairs), facet_keys(sides))
    pairs = pairs[(apart == 0) | ((apart <= SAME_NODE * nearby[pairs].min(axis=1)) & ~joined)]
    if not len(pairs):
        return mesh
    _, kept, numbers = np.unique(components(len(mesh.points), *pairs.T), return_index=True, return_inverse=True)
    return _renumbered(mesh, kept, numbers)


def _distinct_cells(mesh: Mesh) -> Mesh:
    """Gmsh 2.2 repeats a cell for each of its groups, and a triangle may be saved as a collapsed quadrilateral."""
    corners = np.sort(mesh.cells, axis=1)
    _, first, twin = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    kept = np.sort(first[(np.diff(corners[first], axis=1) > 0).all(axis=1)])
    if len(kept) == len(corners):
        return mesh
    if not len(kept):
        raise InputError("every cell has collapsed to a line or a point; check the mesh's coordinates")
    original = first[twin.ravel()]
    return replace(
        mesh,
        cells=mesh.cells[kept],
        regions={name: np.flatnonzero(np.isin(kept, original[cells])) for name, cells in mesh.regions.items()},
        cell_data={name: values[kept] for name, values in mesh.cell_data.items()},
        notes=(*mesh.notes, f"dropped {len(corners) - len(kept)} repeated or collapsed cells"),
    )


def _refuse_overlapping_intervals(mesh: Mesh) -> None:
    ends = mesh.points[mesh.cells, 0]
    ends = ends[np.argsort(ends[:, 0])]
    overlaps = ends[1:, 0] < ends[:-1, 1]
    if overlaps.any():
        raise InputError(f"cells overlap at {locate(ends[1:, :1][overlaps])}; remove the extra ones")


def _refuse_overlapping_triangles(mesh: Mesh) -> None:
    import shapely

    # Anticlockwise neighbours run along their common edge in opposite directions, unless one is folded over.
    facets = cell_facets(mesh.cells)
    _, first, count = np.unique(
        facets[:, 0].astype(np.int64) << 32 | facets[:, 1], return_index=True, return_counts=True
    )
    places = mesh.points[facets[first[count > 1]]].mean(axis=1)
    if not len(places):
        # Any other overlap, and any hanging node, has just beyond some outer edge a point that is inside the mesh.
        tails, heads = (mesh.points[mesh.outer_facets[:, end]] for end in (0, 1))
        outwards = (heads - tails)[:, ::-1] * [1, -1]
        probes = np.vstack([tails + share * (heads - tails) + 1e-7 * outwards for share in (0.03, 0.47, 0.97)])
        triangles = shapely.STRtree(shapely.polygons(mesh.points[mesh.cells]))
        places = probes[np.unique(triangles.query(shapely.points(probes), predicate="within")[0])]
    if len(places):
        raise InputError(
            f"cells overlap, or meet without sharing their nodes, at {locate(places)}; "
            "mesh the parts together (in Gmsh, with BooleanFragments or Coherence)"
        )
