"""`python -P vtk_child.py FILE OUT.npz` reads any VTK file into plain arrays.

It runs in a process of its own, since VTK may crash on a file that is cut off.
"""

import sys
from typing import Any

import numpy as np

# Poly-vertices, polylines, strips and polygons.
COMPOSITE_CELLS = (2, 4, 6, 7)


def arrays_of(path: str) -> dict[str, Any]:
    import pyvista

    # VTK only logs what goes wrong, and hands over what it got.
    log = pyvista.VtkErrorCatcher(send_to_logging=False)
    with log:
        reader = pyvista.get_reader(path)
        data = reader.read()
    if log.events:
        sys.exit(" ".join(str(log.events[0].alert).split()))
    notes = []
    if (count := getattr(reader, "number_time_points", 1)) > 1:
        notes.append(f"the file is a series of {count} times, and the first was read")
    grid = data.combine() if isinstance(data, pyvista.MultiBlock) else data.cast_to_unstructured_grid()
    if not grid.n_cells or not 0 <= grid.cell_connectivity.min() <= grid.cell_connectivity.max() < grid.n_points:
        sys.exit("it has no cells, or they refer to nodes that it lacks")
    if "vtkGhostType" in grid.cell_data and grid.cell_data["vtkGhostType"].any():
        grid = grid.extract_cells(np.flatnonzero(grid.cell_data["vtkGhostType"] == 0))
    if np.isin(grid.celltypes, COMPOSITE_CELLS).any():
        notes.append("polygons, strips and polylines were cut into triangles and lines")
        grid = grid.triangulate()
    kinds = [grid.get_cell(first) for first in np.unique(grid.celltypes, return_index=True)[1]]
    arrays = {
        "notes": np.array(notes, str),
        "dimension": max(cell.dimension for cell in kinds),
        "points": grid.points,
        "types": grid.celltypes,
        "starts": grid.GetCells().GetOffsetsArray(),
        "nodes": grid.cell_connectivity,
    }
    for part, data in (("point", grid.point_data), ("cell", grid.cell_data)):
        names = [name for name in data if not name.startswith("vtk") and data[name].dtype.kind in "fiub"]
        arrays |= {part: np.array(names, str), **{f"{part}_{k}": data[name] for k, name in enumerate(names)}}
    return {name: np.asarray(values) for name, values in arrays.items()}


if __name__ == "__main__":
    np.savez(sys.argv[2], **arrays_of(sys.argv[1]))
