"""How good a mesh is."""

from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.mesh.assembly import assemble
from fem_epi.mesh.mesh import Mesh


@dataclass(frozen=True)
class Quality:
    """A mesh's figures. `bad_edges` holds the node pairs with a positive stiffness entry; angles are in degrees."""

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
            "regions": ", ".join(self.regions) or "none named",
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
    """Counts, angles, bad edges, pieces and names."""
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
        bad_edges=assemble(mesh).bad_edges,
        boundaries=list(mesh.boundaries),
        regions=list(mesh.regions),
        fields=list({**mesh.point_data, **mesh.cell_data}),
    )


def locate(points: Array, most: int = 3) -> str:
    """The first few points, for a message."""
    shown = ["(" + ", ".join(f"{value:.8g}" for value in point) + ")" for point in points[:most]]
    return ", ".join(shown) + (" and elsewhere" if len(points) > most else "")


def describe_bad_edges(mesh: Mesh) -> str:
    """How many edges are bad, and where."""
    bad = assemble(mesh).bad_edges
    return f"{len(bad)} bad edges (positive stiffness entries), at {locate(mesh.points[bad].mean(axis=1))}"
