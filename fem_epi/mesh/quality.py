"""How good a mesh is."""

from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.mesh.assembly import assemble
from fem_epi.mesh.mesh import Mesh, require_mesh


@dataclass(frozen=True)
class Quality:
    """A mesh's figures, as `quality` gives them. Printing it gives a table.

    Args:
        nodes: How many nodes it has.
        cells: How many intervals or triangles.
        area: Its area, or its length in 1D, in the mesh's unit.
        pieces: How many connected parts it has.
        smallest_angle: Of any triangle, in degrees; None in 1D.
        largest_angle: Likewise.
        bad_edges: The pairs of nodes with a positive stiffness entry. A weakly acute mesh has none.
        boundaries: The names that boundary conditions can use.
        regions: The names that `{"regions": ...}` data can use.
        fields: The names that `{"field": ...}` data can use.

    Example:
        >>> round(fe.mesh.quality(fe.mesh.rectangle(1, 1, size=0.5)).smallest_angle)
        45
    """

    nodes: int
    cells: int
    area: float
    pieces: int
    smallest_angle: float | None
    largest_angle: float | None
    bad_edges: Array
    boundaries: list[str]
    regions: list[str]
    fields: list[str]

    def __str__(self) -> str:
        angles = (
            "none in 1D"
            if self.smallest_angle is None
            else f"{self.smallest_angle:.1f} to {self.largest_angle:.1f} degrees"
        )
        rows = {
            "nodes": self.nodes,
            "cells": self.cells,
            "area": f"{self.area:.9g}",
            "pieces": self.pieces,
            "angles": angles,
            "bad edges": len(self.bad_edges),
            "boundaries": ", ".join(self.boundaries) or "none named",
            "regions": ", ".join(self.regions[:20]) + f", ... ({len(self.regions)} in all)" * (len(self.regions) > 20)
            or "none named",
            "fields": ", ".join(self.fields) or "none",
        }
        return "\n".join(f"  {name:<12}{value}" for name, value in rows.items())


def cotangents(points: Array, triangles: Array) -> Array:
    """The cotangent of the angle at each corner of each triangle."""
    corners = points[triangles]
    ahead, behind = np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
    cross = ahead[..., 0] * behind[..., 1] - ahead[..., 1] * behind[..., 0]
    return (ahead * behind).sum(axis=2) / np.abs(cross)


def quality(mesh: Mesh) -> Quality:
    """Counts, angles, bad edges, pieces and names.

    Args:
        mesh: Any mesh, repaired or not.

    Example:
        >>> figures = fe.mesh.quality(fe.mesh.disc(1, size=0.25))
        >>> figures.nodes, len(figures.bad_edges), figures.boundaries
        (61, 0, ['rim'])
    """
    require_mesh(mesh)
    bad_edges = assemble(mesh).bad_edges
    smallest = largest = None
    if mesh.dimension == 2:
        angles = np.degrees(np.arctan2(1, cotangents(mesh.points, mesh.cells)))
        smallest, largest = float(angles.min()), float(angles.max())
    return Quality(
        nodes=len(mesh.points),
        cells=len(mesh.cells),
        area=mesh.area,
        pieces=int(mesh.pieces.max()) + 1,
        smallest_angle=smallest,
        largest_angle=largest,
        bad_edges=bad_edges,
        boundaries=list(mesh.boundaries),
        regions=list(mesh.regions),
        fields=list({**mesh.point_data, **mesh.cell_data, **(mesh._features.numbers if mesh._features else {})}),
    )


def locate(points: Array, count: int = 3) -> str:
    """The first few points, for a message."""
    shown = ["(" + ", ".join(f"{value:.8g}" for value in point) + ")" for point in points[:count]]
    return ", ".join(shown) + (" and elsewhere" if len(points) > count else "")


def describe_bad_edges(mesh: Mesh) -> str:
    """How many edges are bad, and where."""
    bad = assemble(mesh).bad_edges
    return f"{len(bad)} bad edges (positive stiffness entries), at {locate(mesh.points[bad].mean(axis=1))}"
