"""Rivers, roads and fences: lines that hosts cross slowly or not at all, and that the mesh need not follow.

The flux across a line is its permeability p times the jump in the hosts' level. An edge that crosses it gains the
resistance `1 / (p ℓ)` in series with `1 / k`, where ℓ is the edge's length along the line's normal. The line
also becomes the border between the cells of the nodes on either side, so that each side has its true area.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError, blame, refuse_unknown
from fem_epi.data.expressions.expression import constant
from fem_epi.mesh.extents import NodeCells, sides_of
from fem_epi.mesh.gis.lines import read_lines
from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.quality import locate
from fem_epi.operators.transport.boundaries import chosen
from fem_epi.operators.transport.crossings import Crossings

KEY = "mesh.barriers"
FORM = "{ line = [[0, 1], [2, 1]], permeability = 0.1 }"
FILE_KEYS = ("layer", "where", "crs", "encoding")
# Far beyond any map, and small enough that products of coordinates do not overflow.
LARGEST_COORDINATE = 1e100
# A node keeps this share of an edge that is crossed, so that one between a barrier and the boundary has some mass.
LEAST_SHARE = 1e-5


@dataclass(frozen=True, eq=False)
class Barrier:
    """Each of `lines` is (points, dimension), in the mesh's coordinates. On an interval each is one point.

    `permeability` is for all but the compartments and populations `by_name`. Where it is infinite, hosts pass freely.
    """

    lines: tuple[Array, ...]
    permeability: float
    by_name: Mapping[str, float] = field(default_factory=dict)

    @property
    def entry(self) -> dict[str, Any]:
        """The entry of `[mesh] barriers` that makes it again, in plain values."""
        lines = [line.tolist() for line in self.lines]
        permeability = {**self.by_name, "default": self.permeability} if self.by_name else self.permeability
        return {"line": lines[0] if len(lines) == 1 else lines, "permeability": permeability}


def parse_barriers(given: Any, mesh: Mesh) -> tuple[Barrier, ...]:
    """From a list of entries, or one entry."""
    given = [given] if isinstance(given, Mapping | Barrier) else () if given is None else given
    if isinstance(given, str) or not isinstance(given, Sequence):
        raise InputError(f"must be a list such as [{FORM}]", KEY)
    return tuple(_barrier(entry, mesh, f"{KEY}[{number}]") for number, entry in enumerate(given))


def resistances(
    barriers: Sequence[Barrier], mesh: Mesh, edges: Array, names: Sequence[str] = ()
) -> tuple[Array, Array, list[str]]:
    """For each edge, `Σ 1 / (p ℓ)` over its crossings and how far along it they lie in the mean; and warnings.

    The sum is infinite at a wall. p is that of hosts who go by those `names`.
    """
    total, places, counts = np.zeros((3, len(edges)))
    notes: list[str] = []
    if not barriers:
        return total, places, notes
    crossings = Crossings(mesh, edges)
    for number, barrier in enumerate(barriers):
        crossed, lengths, along = crossings.of(barrier.lines)
        if (permeability := chosen(barrier.by_name, names, barrier.permeability)) < math.inf:
            with np.errstate(divide="ignore", over="ignore"):
                np.add.at(total, crossed, 1 / (permeability * lengths))
            np.add.at(places, crossed, along)
            np.add.at(counts, crossed, 1)
        if not len(crossed):
            low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
            notes.append(
                f"{KEY}[{number}], which starts at {locate(barrier.lines[0][:1])}, crosses no edge of the mesh and has "
                f"no effect; check its coordinates (the mesh reaches from {locate(low[None])} to "
                f"{locate(high[None])}), or use a smaller size"
            )
        elif len(ends := crossings.ends_short_of_boundary(barrier.lines)):
            notes.append(
                f"{KEY}[{number}] ends less than a cell short of the boundary, at {locate(ends)}, so hosts pass round "
                "it; if it is meant to reach the boundary, draw it past"
            )
    return total, ratio(places, counts), notes


def cells_between(barriers: Sequence[Barrier], mesh: Mesh) -> NodeCells:
    """The nodes' cells. Where several lines cross one edge, the border lies at their mean."""
    if not barriers:
        return NodeCells(mesh)
    sides = sides_of(mesh)
    crossed, _, along = Crossings(mesh, sides.reshape(-1, 2)).of([line for each in barriers for line in each.lines])
    sums, counts = (np.bincount(crossed, each, sides.size // 2).reshape(sides.shape[:2]) for each in (along, None))
    with np.errstate(invalid="ignore"):
        return NodeCells(mesh, (sums / counts).clip(LEAST_SHARE, 1 - LEAST_SHARE) if len(crossed) else None)


def _barrier(entry: Any, mesh: Mesh, key: str) -> Barrier:
    entry = entry.entry if isinstance(entry, Barrier) else entry
    if not isinstance(entry, Mapping):
        raise InputError(f"must be a table such as {FORM}", key)
    refuse_unknown(entry, ("line", "permeability", *FILE_KEYS), key)
    for name in ("line", "permeability"):
        if name not in entry:
            raise InputError(f"is missing; write a barrier as in {FORM}, where 0 is a wall", f"{key}.{name}")
    by_name = _permeabilities(entry["permeability"], f"{key}.permeability")
    with blame(f"{key}.line"):
        line = entry["line"]
        choice = {name: entry[name] for name in FILE_KEYS if entry.get(name) is not None}
        if mesh.dimension == 2 and isinstance(line, str | Path):
            lines = _polylines([each for each in read_lines(line, mesh, **choice) if np.ptp(each, axis=0).any()])
        elif choice:
            raise InputError("is for a file of lines; remove it", f"{key}.{next(iter(choice))}")
        else:
            lines = _points(line) if mesh.dimension == 1 else _polylines(line)
    return Barrier(tuple(lines), by_name.pop("default", math.inf), by_name)


def _permeabilities(given: Any, key: str) -> dict[str, float]:
    """By name. Only in a table may one be infinite, since a barrier must hold somebody back."""
    table = given if isinstance(given, Mapping) else {"default": given}
    values = {}
    for name, each in table.items():
        with blame(f"{key}.{name}" if table is given else key):
            values[str(name)] = value = constant(each) + 0.0
            if not (0 <= value < math.inf or (value > 0 and len(table) > 1)):
                raise InputError(f"is {value:g}, but must be finite and not negative; 0 is a wall")
    if not values:
        raise InputError("is an empty table; give a number, or one by compartment, as in { S = 0, default = 1 }", key)
    return values


def _coordinates(given: Any) -> Array | None:
    """None unless they are numbers, nested evenly."""
    try:
        points = np.array(given)
    except (ValueError, TypeError):
        return None
    if points.dtype.kind not in "fiu" or not points.size:
        return None
    if not (np.abs(points) < LARGEST_COORDINATE).all():
        raise InputError("has a coordinate that is not finite, or far too large; check it")
    return points.astype(float)


def _points(given: Any) -> list[Array]:
    points = _coordinates(constant(given) if isinstance(given, str) else given)
    if points is None or points.size != len(np.atleast_1d(points)):
        raise InputError("on an interval a barrier is a point; give its x, as in line = 0.5")
    return list(points.reshape(-1, 1, 1))


def _polylines(given: Any) -> list[Array]:
    whole = _coordinates(given)
    several = isinstance(given, list | tuple | np.ndarray) and (whole is None or whole.ndim == 3)
    lines = [_coordinates(line) for line in given] if several else [whole]
    drawn = [line for line in lines if line is not None and line.shape[1:] == (2,) and np.ptp(line, axis=0).any()]
    if not drawn or len(drawn) < len(lines):
        raise InputError("must be two or more different points, as in [[0, 1], [2, 1]], or a GIS file of lines")
    return drawn
