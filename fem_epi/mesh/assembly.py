"""The one assembly: P1 mass by vertex quadrature and the unit stiffness, by scikit-fem."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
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


_assembled: WeakKeyDictionary[Mesh, Assembly] = WeakKeyDictionary()


def assemble(mesh: Mesh) -> Assembly:
    """Assembled once for each mesh."""
    if mesh not in _assembled:
        _assembled[mesh] = _assemble(mesh)
    return _assembled[mesh]


def _assemble(mesh: Mesh) -> Assembly:
    import skfem
    from skfem.models.poisson import laplace, unit_load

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
