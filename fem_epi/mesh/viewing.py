"""A mesh as a pyvista data set."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from fem_epi.mesh.mesh import Mesh


def as_pyvista(mesh: "Mesh") -> Any:
    """A copy, with the mesh's data. The cell array `region` counts along `regions`, and is -1 outside them all."""
    import pyvista

    kind = pyvista.CellType.LINE if mesh.dimension == 1 else pyvista.CellType.TRIANGLE
    grid = pyvista.UnstructuredGrid(
        {kind: np.array(mesh.cells)}, np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension)))
    )
    if mesh.regions:
        numbers = np.full(len(mesh.cells), -1)
        for number, cells in enumerate(mesh.regions.values()):
            numbers[np.asarray(cells, int)] = number
        grid.cell_data["region"] = numbers
    for target, given in ((grid.cell_data, mesh.cell_data), (grid.point_data, mesh.point_data)):
        for name, values in given.items():
            target[name] = np.array(values)
    return grid
