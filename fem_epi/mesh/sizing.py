"""Checks on the size of a mesh, before it is made."""

import math
from numbers import Real

from fem_epi.core.errors import InputError
from fem_epi.core.memory import require_memory

# The peak while meshing and assembling.
BYTES_PER_NODE = 3000


def positive_length(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"must be a positive number, not {value!r}", f"mesh.{name}")
    return float(value)


def require_mesh_fits(nodes: float) -> None:
    require_memory(nodes * BYTES_PER_NODE, f"a mesh of about {nodes:.3g} nodes", "use a larger size", "mesh.size")
