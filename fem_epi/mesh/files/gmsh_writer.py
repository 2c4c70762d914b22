"""Writes Gmsh 2.2 text, with groups and data."""

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.text import printable
from fem_epi.mesh.mesh import Mesh


def _groups(named: dict[str, Array]) -> list[tuple[int, str, Array]]:
    """Gmsh groups: a set that has both a name and a number is one group, and numbers are kept."""
    numbered = {int(name): members for name, members in named.items() if name.isdecimal() and int(name) > 0}
    groups, spare = [], max(numbered, default=0)
    for name, members in named.items():
        if not (name.isdecimal() and int(name) > 0):
            tag = next((tag for tag, same in numbered.items() if np.array_equal(same, members)), None)
            if tag is None:
                tag = spare = spare + 1
            numbered.pop(tag, None)
            groups.append((tag, name, members))
    return groups + [(tag, "", members) for tag, members in numbered.items()]


def gmsh_text(mesh: Mesh) -> str:
    """meshio writes one group for each element at most, and spoils data in text files."""
    gmsh_types = (15, 1, 2)
    boundaries, regions = _groups(mesh.boundaries), _groups(mesh.regions)
    names = [
        f'{dimension} {tag} "{printable(name)}"'
        for dimension, groups in ((mesh.dimension - 1, boundaries), (mesh.dimension, regions))
        for tag, name, _ in groups
        if name
    ]
    untagged = np.setdiff1d(np.arange(len(mesh.cells)), np.concatenate([[], *(cells for _, _, cells in regions)]))
    regions.append((0, "", untagged))
    order = np.concatenate([cells for _, _, cells in regions])
    batches = [(tag, mesh.cells[cells]) for tag, _, cells in regions] + [(tag, facets) for tag, _, facets in boundaries]
    elements = [
        " ".join(map(str, [gmsh_types[len(corners) - 1], 2, tag, max(tag, 1), *corners]))
        for tag, batch in batches
        for corners in (batch + 1).tolist()
    ]

    def section(title: str, rows: list[str], head: str = "") -> str:
        numbered = "".join(f"{number} {row}\n" for number, row in enumerate(rows, start=1))
        return f"${title}\n{head}{len(rows)}\n{numbered}$End{title}\n"

    def view(title: str, name: str, values: Array) -> str:
        return section(title, list(map(repr, values.tolist())), f'1\n"{printable(name)}"\n1\n0\n3\n0\n1\n')

    return "".join(
        [
            "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n",
            "\n".join(["$PhysicalNames", str(len(names)), *names, "$EndPhysicalNames\n"]) if names else "",
            section(
                "Nodes",
                [
                    " ".join(map(repr, point))
                    for point in np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension))).tolist()
                ],
            ),
            section("Elements", elements),
            *(view("NodeData", name, values) for name, values in mesh.point_data.items()),
            *(view("ElementData", name, values[order]) for name, values in mesh.cell_data.items()),
        ]
    )
