"""Read, generate, check and repair meshes of intervals and triangles."""

from fem_epi.mesh.building.outline import from_outline
from fem_epi.mesh.building.refinement import refine
from fem_epi.mesh.building.repairing import repair
from fem_epi.mesh.building.shapes import disc, interval, rectangle
from fem_epi.mesh.files.reader import read
from fem_epi.mesh.files.writer import write
from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.quality import Quality, quality

__all__ = [
    "Mesh",
    "Quality",
    "disc",
    "from_outline",
    "interval",
    "quality",
    "read",
    "rectangle",
    "refine",
    "repair",
    "write",
]
