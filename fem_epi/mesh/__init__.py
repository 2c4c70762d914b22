"""Read, generate, check and repair meshes of intervals and triangles."""

from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.outline import from_outline
from fem_epi.mesh.quality import Quality, quality
from fem_epi.mesh.reader import read
from fem_epi.mesh.refinement import refine
from fem_epi.mesh.repairing import repair
from fem_epi.mesh.shapes import disc, interval, rectangle
from fem_epi.mesh.writer import write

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
