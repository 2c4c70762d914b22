"""Checks on the arguments and the size of a mesh, before it is made."""

import math
from numbers import Real
from typing import Any

import numpy as np

from fem_epi.core.checks import described
from fem_epi.core.errors import InputError
from fem_epi.core.memory import require_memory

# The peak while meshing and assembling.
BYTES_PER_NODE = 3000
# The fourth powers of lengths, which geometric tests form, must neither overflow nor vanish.
SHORTEST, LONGEST = 1e-30, 1e30
# The rows of a lattice are laid across the whole box round an outline, land or not.
LARGEST_BOX = 2e9


def positive_length(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < value < math.inf:  # type: ignore[operator]
        raise InputError(f"must be a positive number, not {described(value)}", f"mesh.{name}")
    if not SHORTEST <= value <= LONGEST:  # type: ignore[operator]
        raise InputError(f"must lie between {SHORTEST:g} and {LONGEST:g}; use another unit of length", f"mesh.{name}")
    return float(value)


def require_flags(**flags: object) -> None:
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"must be true or false, not {described(value)}", f"mesh.{name}")


def require_mesh_fits(nodes: float) -> None:
    require_memory(nodes * BYTES_PER_NODE, f"a mesh of about {nodes:.3g} nodes", "use a larger size", "mesh.size")


def require_outline_fits(shapes: list[Any], size: float) -> None:
    import shapely

    require_mesh_fits(1.2 * shapely.area(shapes).sum() / size / size + shapely.length(shapes).sum() / size)
    if shapely.area(shapes).sum() < SHORTEST**2:
        raise InputError(f"the outline is less than {SHORTEST:g} across; use another unit of length")
    west, south, east, north = shapely.total_bounds(shapes)
    across, up = (east - west) / size, (north - south) / size
    if (across + 1000) * (up + 1) > LARGEST_BOX:
        raise InputError(
            f"the outline spans {across:.3g} by {up:.3g} edges, mostly empty; use a larger size, or fewer pieces",
            "mesh.size",
        )
