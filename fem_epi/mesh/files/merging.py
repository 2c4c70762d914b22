"""Joins the grids of one file: its pieces, and the grids that only tag some cells or facets of another."""

from collections import Counter
from typing import Any

import numpy as np

# A field of integers with more values than this numbers the cells, and does not tag them.
MOST_TAGS = 1000


def merged(parts: list[Any]) -> Any:
    """Grids on the same points share them, and a cell that is in several is one cell. Integer data become sets."""
    import meshio

    points, starts = parts[0].points, [0]
    for number, part in enumerate(parts[1:], start=1):
        twin = next((k for k in range(number) if np.array_equal(parts[k].points, part.points)), None)
        starts.append(len(points) if twin is None else starts[twin])
        points = np.vstack([points, part.points]) if twin is None else points
    mesh = meshio.Mesh(points, [])
    for part, start in zip(parts, starts, strict=True):
        for name, values in part.point_data.items():
            if values.size == len(values):
                mesh.point_data.setdefault(name, np.full(len(points), np.nan))[start : start + len(values)] = (
                    values.ravel()
                )
    every = [
        (block, part, k, start) for part, start in zip(parts, starts, strict=True) for k, block in enumerate(part.cells)
    ]
    kinds = list(dict.fromkeys(block.type for block, *_ in every))
    tagged = []
    for place, kind in enumerate(kinds):
        same = [each for each in every if each[0].type == kind]
        cells = np.vstack([block.data + start for block, _, _, start in same])
        _, first, twins = np.unique(np.sort(cells, axis=1), axis=0, return_index=True, return_inverse=True)
        mesh.cells.append(meshio.CellBlock(kind, cells[first]))
        cuts = np.cumsum([len(block) for block, *_ in same])[:-1]
        for (block, part, k, _), numbers in zip(same, np.split(twins.ravel(), cuts), strict=True):
            for name, values in part.cell_data.items():
                if values[k].size == len(numbers):
                    column = mesh.cell_data.setdefault(name, [None] * len(kinds))
                    column[place] = np.full(len(first), np.nan) if column[place] is None else column[place]
                    column[place][numbers] = values[k].ravel()
                    tagged += [(name, block.dim)] if values[k].dtype.kind in "iu" else []
    for name, column in mesh.cell_data.items():
        filled = zip(mesh.cells, column, strict=True)
        mesh.cell_data[name] = [np.full(len(block), np.nan) if each is None else each for block, each in filled]
    _add_sets(mesh, list(dict.fromkeys(tagged)))
    return mesh


def _add_sets(mesh: Any, tagged: list[tuple[str, int]]) -> None:
    """A tag is known by its number, or as `name=number` where cells of its dimension have several kinds of tag."""
    kinds = Counter(dimension for _, dimension in tagged)
    for name, dimension in tagged:
        for place, (block, values) in enumerate(zip(mesh.cells, mesh.cell_data[name], strict=True)):
            tags = np.unique(values[~np.isnan(values)]).astype(int)
            for tag in tags if block.dim == dimension and len(tags) <= MOST_TAGS else []:
                sets = mesh.cell_sets.setdefault(
                    f"{name}={tag}" if kinds[dimension] > 1 else str(tag), [None] * len(mesh.cells)
                )
                sets[place] = np.flatnonzero(values == tag)
