"""The one assembly: P1 mass by vertex quadrature and the unit stiffness, by scikit-fem."""

from dataclasses import dataclass
from weakref import finalize

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.mesh.mesh import Mesh

# Entries are cotangents, so this is an angle in radians: what round-off leaves of a right angle.
RIGHT_ANGLE_SLACK = 1e-8


@dataclass(frozen=True)
class Assembly:
    """The mass at each node, and minus the stiffness entry of each edge for a diffusion of 1."""

    mass: Array
    edges: Array
    conductances: Array

    @property
    def bad_edges(self) -> Array:
        """The edges whose stiffness entry is positive."""
        return self.edges[self.conductances < 0]


_assembled: dict[tuple[int, int], Assembly] = {}


def assemble(mesh: Mesh) -> Assembly:
    """Assembled once for all meshes that share their points and cells, and kept while those last."""
    key = id(mesh.points), id(mesh.cells)
    if key not in _assembled:
        _assembled[key] = _assemble(mesh)
        for array in (mesh.points, mesh.cells):
            finalize(array, _assembled.pop, key, None)
    return _assembled[key]


def _assemble(mesh: Mesh) -> Assembly:
    import skfem
    from skfem.models.poisson import laplace, unit_load

    if not mesh.cell_areas.min() > 0 or not np.isfinite(mesh.area):
        cell = int(np.argmin(np.where(np.isfinite(mesh.cell_areas), mesh.cell_areas, 0)))
        raise InputError(f"cell {cell} has an area of {mesh.cell_areas[cell]:g}; remove it, or mend its nodes", "mesh")
    kind, element = (
        (skfem.MeshLine1, skfem.ElementLineP1) if mesh.dimension == 1 else (skfem.MeshTri1, skfem.ElementTriP1)
    )
    grid = kind(np.ascontiguousarray(mesh.points.T), np.ascontiguousarray(mesh.cells.T))
    corners = element.doflocs.T
    weights = np.full(corners.shape[1], 1 / 2 if mesh.dimension == 1 else 1 / 6)
    basis = skfem.Basis(grid, element(), quadrature=(corners, weights))
    upper = sparse.triu(laplace.assemble(basis), k=1).tocoo()
    coupled = np.abs(upper.data) > (RIGHT_ANGLE_SLACK if mesh.dimension == 2 else 0)
    edges = np.column_stack([upper.row, upper.col]).astype(np.int64)
    return Assembly(unit_load.assemble(basis), edges[coupled], -upper.data[coupled])
