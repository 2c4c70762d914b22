"""A mesh with its boundary conditions and barriers, and the matrices M and A on it."""

import copy
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, digest
from fem_epi.core.errors import InputError, blame, suggest
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.mesh.assembly import Assembly, assemble
from fem_epi.mesh.extents import NodeCells
from fem_epi.mesh.files.cleaning import clean, compact
from fem_epi.mesh.files.reader import made_acute
from fem_epi.mesh.mesh import Mesh, fingerprint, from_skfem
from fem_epi.operators.transport.barriers import Barrier, cells_between, parse_barriers, resistances
from fem_epi.operators.transport.boundaries import Conditions, names_in, outward_normals
from fem_epi.operators.transport.edge_means import EdgeMeans, harmonic_mean
from fem_epi.operators.transport.fluxes import Fluxes


class SkfemMesh(Protocol):
    """What is read of a scikit-fem mesh: its points and cells."""

    @property
    def p(self) -> Any: ...

    @property
    def t(self) -> Any: ...


class Space:
    """Where a model lives: a weakly acute mesh with its boundary conditions and barriers, as P1 with lumped mass.

    Args:
        mesh: One from `fem_epi.mesh`, or a scikit-fem `MeshTri` or `MeshLine`. Its coordinates set the unit L.
        boundary: `"no-flux"`, `"dirichlet"`, `"outflow"`, `{"robin": r}` with r in L/T, or a mapping from boundary
            names to those, in which `"default"` serves the rest (no-flux if left out). Within that mapping a condition
            may be a mapping by compartment or population, again with a `"default"`.
        barriers: Rivers, roads and fences, each as `{"line": ..., "permeability": p}`. The line is a list of points
            in the mesh's coordinates, a point on an interval, or a GIS file of lines. The flux across it is p, in L/T,
            times the jump in the hosts; 0 is a wall. p may be a mapping by compartment or population.
        repair: Whether a mesh that is not weakly acute is repaired. If not, it is refused.

    Attributes:
        mass: The length or area that each node stands for.
        fixed: Whether each node lies on a Dirichlet boundary.
        barriers: Each with its `lines` in the mesh's coordinates, and its `permeability`.
        notes: Warnings about the barriers. A result repeats them.

    Example:
        >>> river = {"line": [[1, -1], [1, 2]], "permeability": 0.1}
        >>> space = fe.Space(fe.mesh.rectangle(2, 1, size=0.25), {"left": "dirichlet"}, barriers=[river])
        >>> space.nodes, round(float(space.mass.sum()), 6), space.notes
        (45, 2.0, [])
    """

    is_one_place = False
    # The compartments and populations that have conditions or barriers of their own, each with a key that gives one.
    named: Mapping[str, str] = {}

    def __init__(
        self,
        mesh: Mesh | SkfemMesh,
        boundary: str | Mapping[Any, Any] = "no-flux",
        *,
        barriers: Sequence[Mapping[str, Any] | Barrier] = (),
        repair: bool = True,
    ) -> None:
        if not isinstance(repair, bool | np.bool_):
            raise InputError("must be true or false", "mesh.repair")
        with blame("mesh"):
            self.mesh = made_acute(_as_mesh(mesh), repair)
        self.boundary = boundary
        self._assembly = assemble(self.mesh)
        self.barriers = parse_barriers(barriers, self.mesh)
        self._take_conditions(())
        self.named = names_in(boundary) | {
            name: f"mesh.barriers[{number}].permeability"
            for number, each in enumerate(self.barriers)
            for name in each.by_name
        }
        self._views: dict[tuple[str, ...], Space] = {}
        self._cells = cells_between(self.barriers, self.mesh)
        self.mass = self._cells.mass if self._cells.follows_barriers else self._assembly.mass

    def __repr__(self) -> str:
        barriers = f", {len(self.barriers)} barriers" if self.barriers else ""
        return f"Space({self.mesh!r}, boundary={self.boundary!r}{barriers})"

    def _take_conditions(self, names: Sequence[str]) -> None:
        with blame("mesh.boundary"):
            conditions = Conditions.on(self.mesh, self.boundary, names)
        self.fixed, self.outflow, self.outlets = conditions.fixed, conditions.outflow, conditions.outlets
        if self.fixed.all():
            raise InputError("every node lies on a Dirichlet boundary; use a smaller size", "mesh.size")
        self._resistances, self._barrier_places, self.notes = resistances(self.barriers, self.mesh, self.edges, names)

    def seen_by(self, names: Sequence[str]) -> "Space":
        """With the conditions and barriers of hosts that go by those names: a compartment's, then its population's."""
        if not (own := tuple(name for name in names if name in self.named)):
            return self
        if own not in self._views:
            view = copy.copy(self)
            vars(view).pop("_outlet_normals", None)
            view.named, view.sites, view._edge_means = {}, self.sites, self._edge_means
            view._take_conditions(own)
            self._views[own] = view
        return self._views[own]

    def require_names(self, known: Collection[str]) -> None:
        """Refuses a condition or a permeability for a compartment or population that the model does not have."""
        for name, key in self.named.items():
            if not known:
                raise InputError("cannot be a table by compartment for this model; give one value for all hosts", key)
            if name not in known:
                raise InputError(f"{name!r} is no compartment or population; {suggest(name, [*known, 'default'])}", key)

    def on(self, mesh: Mesh) -> "Space":
        """The same conditions and barriers on another mesh in the same coordinates, such as a finer one."""
        return Space(mesh, self.boundary, barriers=self.barriers)

    def fingerprint(self) -> str:
        """Equal for two spaces with the same mesh, conditions and barriers."""
        return self.conditions_fingerprint() + fingerprint(self.mesh)

    def conditions_fingerprint(self) -> str:
        """Of the boundary conditions and the barriers, as they act on this mesh."""
        own = digest(self.fixed, self.outflow, self._resistances if self._resistances.any() else (), self.outlets)
        return "".join(
            ["#", own, *(name + self.seen_by([name]).conditions_fingerprint() for name in sorted(self.named))]
        )

    def barrier_entries(self) -> list[dict[str, Any]]:
        """The value of `[mesh] barriers` that makes the barriers again, with no file."""
        return [barrier.entry for barrier in self.barriers]

    @property
    def edges(self) -> Array:
        """The pairs of nodes that the stiffness couples."""
        return self._assembly.edges

    @property
    def nodes(self) -> int:
        return len(self.mesh.points)

    @property
    def closed(self) -> bool:
        """Nobody diffuses out through the boundary. A drift may still carry hosts out by the `outlets`."""
        return not any(each.fixed.any() or each.outflow.any() for each in (self, *map(self.seen_by, zip(self.named))))

    @cached_property
    def sites(self) -> Sites:
        return Sites.over(self._cells)

    @cached_property
    def _edge_means(self) -> EdgeMeans:
        return EdgeMeans(self.sites, self.edges)

    @cached_property
    def _outlet_normals(self) -> tuple[Sites, Array]:
        return outward_normals(self.mesh, self.outlets)

    def _apart(self) -> "Space":
        """The same nodes, each a well-mixed place of its own."""
        space = copy.copy(self)
        space.is_one_place, space.named, space.sites = True, {}, self.sites
        space.fixed, space.outflow = np.zeros(self.nodes, bool), np.zeros(self.nodes)
        return space

    def _for_order(self, order: int) -> "Space":
        """As a scheme of that order sees it. The first-order one is Kim's, which keeps its point values."""
        return self._pointwise if order < 2 else self

    @cached_property
    def _pointwise(self) -> "Space":
        """With every rate taken at the nodes and the middles of the edges, and the plain lumped mass."""
        space = copy.copy(self)
        space.sites = Sites(self.mesh, np.arange(self.nodes))
        space._cells, space.mass = NodeCells(self.mesh), self._assembly.mass
        space._edge_means = EdgeMeans(space.sites, self.edges)
        return space

    def conductances(self, diffusion: Coefficient | float = 1.0, density: Array | None = None, **at: Any) -> Array:
        """Minus the stiffness entry of each of `edges`.

        The unit entry is weighted by the diffusion on the edge, in series with the barriers across it, and by
        the harmonic mean of the density at its ends. That keeps every sign.
        """
        edges = self.edges
        k = self._edge_means(diffusion, at) if isinstance(diffusion, Coefficient) else diffusion
        if self.barriers:
            with np.errstate(divide="ignore", over="ignore"):
                k = np.where(self._resistances > 0, 1 / (np.divide(1.0, k) + self._resistances), k)
        if density is not None:
            k = k * harmonic_mean(density[edges])
            if isinstance(diffusion, Coefficient) and diffusion.hosts:
                k = k * np.where(self._resistances > 0, 1.0, self._edge_means.past_jumps(diffusion.hosts))
        return self._assembly.conductances * k

    def diffusive_fluxes(self, diffusion: Coefficient | float, density: Array | None, **at: Any) -> Fluxes:
        """The `conductances` in both directions, and the Robin outflow."""
        weights = self.conductances(diffusion, density, **at)
        return Fluxes(self.edges, weights, weights, self.outflow if density is None else self.outflow * density)

    def stiffness(
        self, diffusion: Coefficient | float = 1.0, density: Array | None = None, **at: Any
    ) -> sparse.csr_array:
        """A on all nodes, with the barriers and the Robin outflow. The caller strikes out the `fixed` nodes."""
        return self.diffusive_fluxes(diffusion, density, **at).stiffness()


class OnePlace(Space):
    """What stands in for a missing mesh: one well-mixed node of mass 1, so that its densities are numbers of hosts."""

    is_one_place = True

    def __init__(self, site: Sites | None = None) -> None:
        """It may have the rates of one `site` of a mesh."""
        self.mesh, self.boundary = Mesh(np.zeros((1, 1)), np.zeros((1, 2), int)), "no-flux"
        self.mass, self.fixed, self.outflow = np.ones(1), np.zeros(1, bool), np.zeros(1)
        self.outlets = np.empty((0, 1), int)
        self._assembly = Assembly(self.mass, np.empty((0, 2), int), np.empty(0))
        self.barriers, self._resistances, self.notes = parse_barriers((), self.mesh), np.empty(0), []
        self.sites = site or Sites(self.mesh, np.zeros(1, int))

    def _for_order(self, order: int) -> Space:
        return self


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
