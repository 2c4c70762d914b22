"""The same domain at half the size, or at twice."""

from dataclasses import replace
from functools import partial

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.mesh.building.repairing import weakly_acute
from fem_epi.mesh.building.sizing import require_mesh_fits
from fem_epi.mesh.mesh import Mesh, cell_facets, facet_keys, origin_of, require_mesh, with_origin

# Two meshes nearer in size than this differ too little for their difference to tell the error.
LEAST_COARSENING = 1.3
# Nearly a half, but no simple fraction.
OUT_OF_STEP = 5**-0.5


def refine(mesh: Mesh) -> Mesh:
    """A weakly acute mesh of half the size, with the same tags and data. A disc gets nearer to its circle.

    Args:
        mesh: Any mesh. New nodes take point data by linear interpolation.

    Example:
        >>> fe.mesh.refine(fe.mesh.interval(1, size=0.25))
        Mesh(1D, 9 nodes, 8 cells, area 1)
    """
    require_mesh(mesh)
    origin = origin_of(mesh)
    if origin and origin.finer:
        return origin.finer()
    require_mesh_fits(len(mesh.points) * 2**mesh.dimension)
    sides = mesh.cells if mesh.dimension == 1 else cell_facets(mesh.cells)
    keys, first, side_edge = np.unique(facet_keys(sides), return_index=True, return_inverse=True)
    edges = sides[first]
    both = np.hstack([mesh.cells, len(mesh.points) + side_edge.reshape(len(mesh.cells), -1)])
    pattern = [[0, 2], [2, 1]] if mesh.dimension == 1 else [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]
    children = len(pattern)

    def with_middles(values: Array) -> Array:
        return np.concatenate([values, values[edges].mean(axis=1)])

    def halved(facets: Array) -> Array:
        if mesh.dimension == 1:
            return facets
        middles = len(mesh.points) + np.searchsorted(keys, facet_keys(facets))
        return np.column_stack([facets[:, 0], middles, middles, facets[:, 1]]).reshape(-1, 2)

    finer = replace(
        mesh,
        points=with_middles(mesh.points),
        cells=both[:, pattern].reshape(-1, mesh.dimension + 1),
        boundaries={name: halved(facets) for name, facets in mesh.boundaries.items()},
        regions={
            name: (children * cells[:, None] + np.arange(children)).ravel() for name, cells in mesh.regions.items()
        },
        point_data={name: with_middles(values) for name, values in mesh.point_data.items()},
        cell_data={name: np.repeat(values, children) for name, values in mesh.cell_data.items()},
    )
    return with_origin(weakly_acute(finer), partial(replace, mesh))


def finer_with_other_nodes(mesh: Mesh) -> Mesh:
    """At about half the size. A shape or outline is meshed afresh, so that it has other nodes and other errors."""
    origin = origin_of(mesh)
    finer = origin.scaled(OUT_OF_STEP) if origin and origin.scaled else None
    return finer if finer and LEAST_COARSENING * finer.size <= mesh.size else refine(mesh)


def coarsen(mesh: Mesh) -> Mesh | None:
    """The same shape or outline at about twice the size, with its names and data; of a refined mesh, its parent.

    None if we did not make the mesh, if it was changed since, or if it would come out hardly coarser. Compare the two
    meshes' `size` for the true ratio.
    """
    origin = origin_of(mesh)
    if origin is None:
        return None
    coarser = origin.coarser()
    keeps_names = set(mesh.boundaries) <= set(coarser.boundaries) and set(mesh.regions) <= set(coarser.regions)
    return coarser if keeps_names and coarser.size >= LEAST_COARSENING * mesh.size else None
