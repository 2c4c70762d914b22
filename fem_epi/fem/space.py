"""A mesh with its boundary conditions, and the matrices M and A on it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, blame, suggest
from fem_epi.data.coefficient import Coefficient
from fem_epi.data.settings import not_negative
from fem_epi.data.sites import Sites
from fem_epi.mesh.assembly import assemble
from fem_epi.mesh.cleaning import clean, compact
from fem_epi.mesh.mesh import Mesh, facet_keys, from_skfem
from fem_epi.mesh.reader import made_acute

DIRICHLET = np.inf


class Space:
    """P1 elements with lumped mass on a weakly acute mesh.

    `mesh` is one of ours, or a scikit-fem `MeshTri` or `MeshLine`; if it is not weakly acute it is repaired, or refused
    with `repair=False`. `boundary` is `"no-flux"`, `"dirichlet"`, `{"robin": r}`, or a mapping from boundary names to
    those, in which `"default"` serves the rest (no-flux if left out).
    """

    def __init__(self, mesh: Any, boundary: Any = "no-flux", *, repair: bool = True) -> None:
        with blame("mesh"):
            self.mesh = made_acute(_as_mesh(mesh), repair)
        self.boundary = boundary
        self._assembly = assemble(self.mesh)
        self.mass = self._assembly.mass
        with blame("mesh.boundary"):
            facets, rates = _outflow_rates(self.mesh, boundary)
        self.fixed = np.isin(np.arange(self.nodes), facets[rates == DIRICHLET])
        facets, rates = facets[rates < DIRICHLET], rates[rates < DIRICHLET]
        if self.mesh.dimension == 2:
            rates = rates * np.linalg.norm(np.subtract(*self.mesh.points[facets.T]), axis=1) / 2
        self.outflow = np.bincount(facets.ravel(), np.repeat(rates, self.mesh.dimension), self.nodes)
        if self.fixed.all():
            raise InputError("every node lies on a Dirichlet boundary; use a smaller size", "mesh.size")

    def __repr__(self) -> str:
        return f"Space({self.mesh!r}, boundary={self.boundary!r})"

    @property
    def nodes(self) -> int:
        return len(self.mesh.points)

    @property
    def closed(self) -> bool:
        """Nothing leaves through the boundary."""
        return not (self.fixed.any() or self.outflow.any())

    @cached_property
    def sites(self) -> Sites:
        return Sites(self.mesh, np.arange(self.nodes))

    def stiffness(self, diffusion: Coefficient | float = 1.0) -> sparse.csr_array:
        """A on all nodes, with the Robin outflow. Dirichlet nodes are `fixed`, and left for the caller to strike out.

        Each edge's unit entry is weighted by the diffusion at its middle, which keeps every sign.
        """
        edges, weights = self._assembly.edges, self._assembly.conductances
        on_edges = diffusion(Sites(self.mesh, edges))[:, 0] if isinstance(diffusion, Coefficient) else diffusion
        weights = weights * on_edges
        couplings = sparse.csr_array((weights, tuple(edges.T)), shape=(self.nodes, self.nodes))
        diagonal = np.bincount(edges.ravel(), np.repeat(weights, 2), self.nodes) + self.outflow
        return sparse.csr_array(sparse.diags_array(diagonal) - couplings - couplings.T)


def _as_mesh(mesh: Any) -> Mesh:
    if isinstance(mesh, Mesh):
        return compact(mesh)
    corners, dimension = len(getattr(mesh, "t", ())), len(getattr(mesh, "p", ()))
    if dimension not in (1, 2) or corners != dimension + 1:
        raise InputError(
            f"a {type(mesh).__name__} is not a mesh of intervals or triangles; "
            "use fem_epi.mesh.read or another maker there, or a scikit-fem MeshTri or MeshLine"
        )
    # A second-order mesh keeps its corners only, which is no news.
    return clean(compact(from_skfem(mesh)))


def _outflow_rate(condition: Any) -> float:
    if isinstance(condition, Mapping) and set(condition) == {"robin"}:
        return not_negative(condition["robin"], "", {})
    rates = {"no-flux": 0.0, "dirichlet": DIRICHLET}
    if not isinstance(condition, str) or condition not in rates:
        raise InputError(f"{condition!r} is not a boundary condition; {suggest(condition, [*rates, '{ robin = r }'])}")
    return rates[condition]


def _outflow_rates(mesh: Mesh, boundary: Any) -> tuple[Array, Array]:
    """Facets, each once, and the Robin rate on them. Where named boundaries overlap, the shorter one counts."""
    if not isinstance(boundary, Mapping) or set(boundary) == {"robin"}:
        boundary = {"default": boundary}
    conditions = {str(name): condition for name, condition in boundary.items()}
    default = conditions.pop("default", "no-flux")
    for name in conditions:
        if name not in mesh.boundaries:
            raise InputError(f"the mesh has no boundary {name!r}; {suggest(name, [*mesh.boundaries, 'default'])}")
    named = sorted(conditions, key=lambda name: len(mesh.boundaries[name]))
    parts = [(mesh.boundaries[name], conditions[name]) for name in named] + [(mesh.outer_facets, default)]
    facets = np.vstack([part for part, _ in parts])
    rates = np.concatenate([np.full(len(part), _outflow_rate(condition)) for part, condition in parts])
    first = np.unique(facet_keys(facets), return_index=True)[1]
    return facets[first], rates[first]
