"""The places on a mesh where a coefficient is evaluated: nodes, or the middles of edges."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, suggest
from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.projection import to_degrees
from fem_epi.mesh.quality import locate

COORDINATES = ("x", "y", "lon", "lat")


class Sites:
    """`corners` holds a node, or the two ends of an edge, in each row. Values come as columns, a row for each site."""

    def __init__(self, mesh: Mesh, corners: Array) -> None:
        self.mesh, self.corners = mesh, corners.reshape(len(corners), -1) if len(corners) else corners.reshape(0, 1)
        self.points = mesh.points[self.corners].mean(axis=1)
        self._fields: dict[object, Array] = {}

    def __len__(self) -> int:
        return len(self.points)

    def coordinate(self, name: str) -> Array:
        axis = COORDINATES.index(name)
        if axis >= 2:
            return self._degrees[:, axis - 2, None]
        if axis >= self.mesh.dimension:
            raise InputError("a 1D mesh has no y; use x alone")
        return self.points[:, axis, None]

    @cached_property
    def _degrees(self) -> Array:
        if self.mesh.centre is not None:
            return to_degrees(self.points, self.mesh.centre)
        if {"lon", "lat"} <= set(self.mesh.point_data):
            return np.hstack([self.field("lon"), self.field("lat")])
        raise InputError("lon and lat exist only on an outline in degrees; use x and y")

    def field(self, name: str) -> Array:
        """The mesh's point data, or its cell data averaged over the cells at each site."""
        if name not in self._fields:
            mesh = self.mesh
            if name in mesh.point_data:
                self._fields[name] = mesh.point_data[name][self.corners].mean(axis=1, keepdims=True)
            elif name in mesh.cell_data:
                self._fields[name] = self._averaged(mesh.cell_data[name])
            else:
                raise InputError(
                    f"the mesh has no field {name!r}; {suggest(name, {**mesh.point_data, **mesh.cell_data})}"
                )
        return self._fields[name]

    def by_region(self, values: Mapping[str, float]) -> Array:
        """Where regions overlap the smaller one counts; `default` serves the cells in none."""
        key = tuple(values.items())
        if key not in self._fields:
            mesh = self.mesh
            for name in values:
                if name not in mesh.regions and name != "default":
                    raise InputError(f"the mesh has no region {name!r}; {suggest(name, mesh.regions)}")
            on_cells = np.full(len(mesh.cells), values.get("default", np.nan))
            named = [name for name in values if name in mesh.regions]
            for name in sorted(named, key=lambda name: -mesh.cell_areas[mesh.regions[name]].sum()):
                on_cells[mesh.regions[name]] = values[name]
            if np.isnan(on_cells).any():
                missing = [name for name, cells in mesh.regions.items() if np.isnan(on_cells[cells]).any()]
                where = locate(mesh.points[mesh.cells[np.isnan(on_cells)]].mean(axis=1), 1)
                raise InputError(f"no value is given at {where}; add one for {', '.join([*missing[:9], 'or default'])}")
            self._fields[key] = self._averaged(on_cells)
        return self._fields[key]

    def _averaged(self, on_cells: Array) -> Array:
        cells = self.mesh.cells
        owners = np.repeat(np.arange(len(cells)), cells.shape[1])
        touches = sparse.csr_array((np.ones(cells.size), (cells.ravel(), owners)))
        weights = touches[self.corners[:, 0]].multiply(touches[self.corners[:, -1]])
        areas = self.mesh.cell_areas
        return ((weights @ (areas * on_cells)) / (weights @ areas))[:, None]
