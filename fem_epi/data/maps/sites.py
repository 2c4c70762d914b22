"""The places on a mesh where a coefficient is evaluated: nodes, or the middles of edges."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, suggest
from fem_epi.mesh import overlay
from fem_epi.mesh.assembly import assemble
from fem_epi.mesh.extents import EdgeLengths, Extents, NodeCells
from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.quality import locate

COORDINATES = ("x", "y", "lon", "lat")


class Sites:
    """`corners` holds a node, or the two ends of an edge, in each row. Values come as columns, a row for each site.

    With `extents`, a rate that jumps gives its mean over what each site stands for, and `numbers` says which of them
    these sites are, unless they are all. Without, every rate gives its value at the point.
    """

    def __init__(
        self, mesh: Mesh, corners: Array, extents: Extents | None = None, numbers: Array | None = None
    ) -> None:
        self.extents, self.numbers = extents, numbers
        self.mesh, self.corners = mesh, corners.reshape(len(corners), -1) if len(corners) else corners.reshape(0, 1)
        self.points = mesh.points[self.corners].mean(axis=1)
        self._fields: dict[object, Array] = {}

    @classmethod
    def over(cls, extents: Extents) -> "Sites":
        return cls(extents.mesh, extents.ends, extents)

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Array) -> "Sites":
        """Some of them, which stand for what they did."""
        return Sites(self.mesh, self.corners[rows], self.extents, rows if self.numbers is None else self.numbers[rows])

    @property
    def in_series(self) -> bool:
        """The pieces of an edge are resistances in series, so their mean is the harmonic one."""
        return isinstance(self.extents, EdgeLengths)

    @property
    def moved_cells(self) -> NodeCells | None:
        """The nodes' cells, if barriers have moved their borders."""
        return self.extents if isinstance(self.extents, NodeCells) and self.extents.follows_barriers else None

    def coordinate(self, name: str) -> Array:
        axis = COORDINATES.index(name)
        if axis >= 2:
            return self._degrees[:, axis - 2, None]
        if axis >= self.mesh.dimension:
            raise InputError("a 1D mesh has no y; use x alone")
        return self.points[:, axis, None]

    @cached_property
    def _degrees(self) -> Array:
        if self.mesh.centre is None and {"lon", "lat"} <= set(self.mesh.point_data):
            return np.hstack([self.field("lon"), self.field("lat")])
        if self.mesh.placement.known:
            return self.mesh.placement.to_crs(self.points)
        raise InputError("lon and lat exist only on an outline in degrees, or with a `crs`; use x and y")

    def field(self, name: str, missing: float | None = None) -> Array:
        """The mesh's point data, or its cell data averaged over the cells at each site. `missing` stands for NaN."""
        if (name, missing) not in self._fields:
            fields = {**self.mesh.cell_data, **self.mesh.point_data}
            if name not in fields:
                raise InputError(f"the mesh has no field {name!r}; {suggest(name, fields)}")
            values = fields[name] if missing is None else np.where(np.isnan(fields[name]), missing, fields[name])
            self._fields[name, missing] = (self.from_nodes if name in self.mesh.point_data else self.from_cells)(values)
        return self._fields[name, missing]

    def by_region(self, values: Mapping[str, float]) -> Array:
        """Where regions overlap the smaller one counts; `default` serves the cells in none."""
        key = tuple(values.items())
        if key not in self._fields:
            self._fields[key] = self.from_cells(regions_on_cells(self.mesh, by_known_names(self.mesh, values)))
        return self._fields[key]

    def from_nodes(self, on_nodes: Array) -> Array:
        values = on_nodes[self.corners]
        return values if values.shape[1] == 1 and values.dtype == float else values.mean(axis=1, keepdims=True)

    def from_counts(self, density: Array) -> Array:
        """Of a density that keeps some counts by the plain lumped mass. They go with the land that a barrier moves."""
        moved = self.moved_cells
        return self.from_nodes(moved.handover @ (assemble(self.mesh).mass * density) / moved.mass if moved else density)

    def from_cells(self, on_cells: Array) -> Array:
        """The mean by area over the cells at each site."""
        if moved := self.moved_cells:
            return self.from_nodes((on_cells @ moved.areas / moved.mass).clip(np.nanmin(on_cells), np.nanmax(on_cells)))
        areas = self.mesh.cell_areas
        return ((self._cells @ (areas * on_cells)) / (self._cells @ areas))[:, None]

    @cached_property
    def _cells(self) -> sparse.csr_array:
        cells = self.mesh.cells
        owners = np.repeat(np.arange(len(cells)), cells.shape[1])
        touches = sparse.csr_array((np.ones(cells.size), (cells.ravel(), owners)))
        return touches[self.corners[:, 0]].multiply(touches[self.corners[:, -1]])


def by_known_names(mesh: Mesh, values: Mapping[str, float]) -> dict[str, float]:
    """A feature may also be called by its place in the file, if its region has no other feature."""
    features, known = mesh._features, {}
    for name, value in values.items():
        if name not in mesh.regions and features and name.isdecimal() and int(name[:9]) in features.places:
            region = features.names[features.places.index(int(name))]
            name = region if features.names.count(region) == 1 and region not in values else name
        if name not in mesh.regions and name != "default":
            raise InputError(f"the mesh has no region {name!r}; {suggest(name, mesh.regions)}")
        known[name] = value
    return known


def regions_on_cells(mesh: Mesh, values: dict[str, float]) -> Array:
    default = values.get("default", np.nan)
    if features := overlay.unfollowed_features(mesh):
        lacking = [name for name in mesh.regions if np.isnan(values.get(name, default))]
        if lacking:
            raise InputError(
                f"no value is given in some regions; add one for {', '.join([*lacking[:9], 'or default'])}"
            )
        return overlay.on_cells(mesh, np.array([values.get(name, default) for name in features.names]))
    on_cells = np.full(len(mesh.cells), default)
    named = [name for name in values if name in mesh.regions]
    for name in sorted(named, key=lambda name: -mesh.cell_areas[mesh.regions[name]].sum()):
        on_cells[mesh.regions[name]] = values[name]
    if np.isnan(on_cells).any():
        lacking = [name for name, cells in mesh.regions.items() if np.isnan(on_cells[cells]).any()]
        where = locate(mesh.points[mesh.cells[np.isnan(on_cells)]].mean(axis=1), 1)
        raise InputError(f"no value is given at {where}; add one for {', '.join([*lacking[:9], 'or default'])}")
    return on_cells
