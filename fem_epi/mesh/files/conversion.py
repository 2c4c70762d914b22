"""From the cell blocks of a file to a clean mesh of intervals or triangles, with its tags and data."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.mesh.files.cleaning import clean
from fem_epi.mesh.files.formats import open_mesh
from fem_epi.mesh.files.merging import MOST_TAGS
from fem_epi.mesh.gis.projection import centre_from_fields
from fem_epi.mesh.mesh import Mesh, signed_areas
from fem_epi.mesh.quality import cotangents

# Cell data that `write` uses for names, which these formats have no place for.
BOUNDARY_PREFIX, REGION_PREFIX = "boundary:", "region:"
# An array for each of very many regions would not fit, so one numbers them, and its name lists theirs in JSON.
REGION_LIST_PREFIX = "regions:"


def read_as_saved(path: str | Path, flatten: bool = False) -> Mesh:
    """Clean, but not repaired."""
    opening: list[str] = []
    source = open_mesh(Path(path), opening)
    dimension = max((block.dim for block in source.cells if len(block)), default=0)
    if dimension == 3:
        raise InputError("this is a volume mesh; save a mesh of triangles or quadrilaterals in a plane")
    if dimension == 0:
        raise InputError("the file has no cells, so it may be cut off; in Gmsh, put the surface in a physical group")
    blocks = [k for k, block in enumerate(source.cells) if block.dim == dimension]
    for block in source.cells:
        if len(block) and not 0 <= block.data.min() <= block.data.max() < len(source.points):
            raise InputError("a cell refers to a node that is not in the file; save the mesh again")
    used = np.unique(np.concatenate([source.cells[k].data.ravel() for k in blocks]))
    if not np.isfinite(source.points[used]).all():
        raise InputError("a node has a coordinate that is not finite; save the mesh again")
    points, notes = _flat(np.asarray(source.points, float), used, dimension, flatten)

    simplices = {k: _simplices(source.cells[k], points) for k in blocks}
    cells = np.vstack([corners for corners, _ in simplices.values()]).astype(np.int64)
    curved = dict.fromkeys(source.cells[k].type for k in blocks if source.cells[k].type not in ("line", "triangle"))
    straight = "lines" if dimension == 1 else "triangles"
    notes += [f"{kind} cells were replaced by straight {straight} on their corners" for kind in curved]

    def on_cells(values: list[Array]) -> Array:
        return np.concatenate([np.ravel(values[k])[parents] for k, (_, parents) in simplices.items()])

    marks = _marks(source)
    regions = {name: np.flatnonzero(on_cells(members)) for name, members in marks.items()}
    for name, values in source.cell_data.items():
        if name.startswith(REGION_LIST_PREFIX + '["') and name.endswith('"]'):
            numbers, listed = on_cells(values), json.loads(name.removeprefix(REGION_LIST_PREFIX))
            regions |= {each: np.flatnonzero(numbers == k) for k, each in enumerate(listed, start=1)}
    fields = {name: values for name, values in source.cell_data.items() if _is_field(name, values[blocks[0]])}
    mesh = Mesh(
        points,
        cells,
        _named_facets(source, marks, dimension) | _tagged_by_nodes(source, cells),
        {name: cells for name, cells in regions.items() if len(cells) or _is_our_region(source, name, marks)},
        {name: np.ravel(values).astype(float) for name, values in source.point_data.items() if _is_field(name, values)},
        {name: on_cells(values).astype(float) for name, values in fields.items()},
        notes=(*opening, *notes),
    )
    mesh = clean(mesh)
    return replace(mesh, centre=centre_from_fields(mesh.points, mesh.point_data))


def _is_our_region(source: Any, name: str, marks: dict[str, list[Array]]) -> bool:
    """One that `write` saved is kept even if it was too small for a cell, since a case may name it."""
    return REGION_PREFIX + name in source.cell_data or name not in marks


def _is_field(name: str, values: Array) -> bool:
    bookkeeping = name.startswith((BOUNDARY_PREFIX, REGION_PREFIX, REGION_LIST_PREFIX, "gmsh:", "skfem:", "medit:"))
    return not bookkeeping and np.size(values) == len(values) and np.asarray(values).dtype.kind in "fiub"


def _flat(points: Array, used: Array, dimension: int, flatten: bool) -> tuple[Array, list[str]]:
    """Drops the coordinates that do not vary."""
    spans = np.ptp(points[used], axis=0)
    order = np.argsort(-np.nan_to_num(spans), kind="stable")
    kept, dropped = np.sort(order[:dimension]), order[dimension:]
    notes = []
    if (spans[dropped] > 1e-6 * spans.max()).any():
        if not flatten:
            lying = "in a coordinate plane" if dimension == 2 else "along a coordinate axis (or it lacks its surface)"
            raise InputError(
                f"the mesh does not lie flat {lying}: {'xyz'[dropped[0]]} varies by {spans[dropped[0]]:.4g}; "
                "set flatten = true to use its shadow"
            )
        # Height is z, however steep the ground, unless the mesh has no extent in x or y.
        if (spans[:dimension] > 1e-6 * spans.max()).all() and spans[dimension:].max() <= 10 * spans[:dimension].min():
            kept = np.arange(dimension)
        notes.append("the mesh is not flat and was replaced by its shadow")
    if kept.tolist() != list(range(dimension)):
        notes.append(
            f"the file's {' and '.join('xyz'[axis] for axis in kept)} serve as {' and '.join('xy'[:dimension])}"
        )
    return points[:, kept], notes


def _simplices(block: Any, points: Array) -> tuple[Array, Array]:
    """The block as intervals or triangles, and the cell that each came from."""
    parents = np.arange(len(block))
    if block.type.startswith(("line", "triangle")):
        return block.data[:, : block.dim + 1], parents
    if not block.type.startswith(("quad", "pixel")):
        raise InputError(f"cells of type {block.type!r} are not read; save triangles or quadrilaterals")
    quads = block.data[:, [0, 1, 3, 2] if block.type == "pixel" else [0, 1, 2, 3]]
    cuts = quads[:, [[[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]]]
    areas = signed_areas(points, cuts.reshape(-1, 3)).reshape(-1, 2, 2)
    # Only one cut stays inside a quadrilateral that is not convex. Otherwise take Delaunay's.
    inside = areas.prod(axis=2) > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        facing = cotangents(points, cuts[:, 0, 0])[:, 1] + cotangents(points, cuts[:, 0, 1])[:, 2]
    second = inside[:, 1] & (~inside[:, 0] | (facing < -1e-9))
    return cuts[parents, second.astype(int)].reshape(-1, 3), np.repeat(parents, 2)


def _marks(source: Any) -> dict[str, list[Array]]:
    """For each name or integer tag, which cells of each block have it."""
    marks = {
        name: [
            np.isin(np.arange(len(block)), [] if cells is None else cells)
            for block, cells in zip(source.cells, sets, strict=True)
        ]
        for name, sets in source.cell_sets.items()
    }
    tagged = {}
    for name, values in source.cell_data.items():
        if name.startswith((BOUNDARY_PREFIX, REGION_PREFIX, "skfem:s:")):
            marks[name.removeprefix("skfem:").split(":", 1)[1]] = [np.ravel(block) != 0 for block in values]
        elif (
            values[0].dtype.kind in "iu"
            and np.size(values[0]) == len(values[0])
            and not name.startswith(("skfem:", REGION_LIST_PREFIX))
        ):
            tagged[name] = [np.ravel(block) for block in values]
    if "gmsh:physical" in tagged:
        tagged = {name: values for name, values in tagged.items() if name != "gmsh:geometrical"}
    for name, values in tagged.items():
        tags = np.unique(np.concatenate(values))
        for tag in tags if len(tags) <= MOST_TAGS else []:
            marks.setdefault(str(tag) if len(tagged) == 1 else f"{name}={tag}", [block == tag for block in values])
    return marks


def _named_facets(source: Any, marks: dict[str, list[Array]], dimension: int) -> dict[str, Array]:
    blocks = [k for k, block in enumerate(source.cells) if block.dim == dimension - 1]
    none = np.empty((0, dimension), np.int64)
    named = {
        name: np.vstack([none, *(source.cells[k].data[members[k], :dimension].astype(np.int64) for k in blocks)])
        for name, members in marks.items()
    }
    # scikit-fem saves a boundary as one bit for each side of each triangle.
    for name, values in source.cell_data.items():
        if name.startswith("skfem:b:") and [block.type for block in source.cells] == ["triangle"]:
            bits = np.ravel(values[0]).astype(int)[:, None] >> np.arange(3) & 1
            named[name.removeprefix("skfem:b:")] = source.cells[0].data[:, [[0, 1], [1, 2], [0, 2]]][bits == 1]
    return {name: facets for name, facets in named.items() if len(facets)}


def _tagged_by_nodes(source: Any, cells: Array) -> dict[str, Array]:
    """A Medit file without edges may tag its nodes: an outer edge takes the tag that its two ends share."""
    if "medit:ref" not in source.point_data or any(block.dim == cells.shape[1] - 2 for block in source.cells):
        return {}
    outer = Mesh(np.zeros((len(source.points), cells.shape[1] - 1)), cells).outer_facets
    tags = source.point_data["medit:ref"][outer]
    shared = np.where(tags[:, 0] == tags[:, -1], tags[:, 0], 0)
    return {str(tag): outer[shared == tag] for tag in np.unique(shared[shared != 0])}
