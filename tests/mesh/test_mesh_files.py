from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import ROOT, command, scattered_mesh, summary, write_case

import fem_epi as fe

SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 0]], float)
FAN = np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])
# Version 4.1 with SaveAll: the surface and one side are in groups, and a corner and another side are not.
SAVE_ALL = """$MeshFormat\n4.1 0 8\n$EndMeshFormat
$PhysicalNames\n2\n1 1 "south side"\n2 1 "land"\n$EndPhysicalNames
$Entities\n1 2 1 0\n1 0 0 0 0\n1 0 0 0 1 0 0 1 1 0\n2 1 0 0 1 1 0 0 0\n1 0 0 0 1 1 0 1 1 0\n$EndEntities
$Nodes\n1 5 1 5\n2 1 0 5\n1\n2\n3\n4\n5\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n0.5 0.5 0\n$EndNodes
$Elements\n4 7 1 7\n0 1 15 1\n1 1\n1 1 1 1\n2 1 2\n1 2 1 1\n3 2 3
2 1 2 4\n4 1 2 5\n5 2 3 5\n6 3 4 5\n7 4 1 5\n$EndElements
"""


def saved(points, cells, name="m.vtu", **data):
    meshio.write(name, meshio.Mesh(points, cells, **data))
    return name


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("m.msh", {"file_format": "gmsh22", "binary": False}),
        ("m.msh", {"file_format": "gmsh22", "binary": True}),
        ("m.vtk", {"binary": False}),
        ("m.vtk", {"binary": True}),
        ("m.vtu", {}),
        ("m.xdmf", {}),
        ("m.mesh", {}),
    ],
)
@pytest.mark.slow
def test_integer_tags_become_boundaries_and_regions_and_cut_files_are_refused(name, options):
    tags = [np.array([7], np.int32), np.array([1, 1, 2, 2], np.int32)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags} if name == "m.msh" else {"tag": tags}
    meshio.write(name, meshio.Mesh(SQUARE, [("line", [[0, 1]]), ("triangle", FAN)], cell_data=data), **options)
    mesh = fe.mesh.read(name)
    assert mesh.area == pytest.approx(1)
    assert {key: len(each) for key, each in (mesh.regions | mesh.boundaries).items()} == {"1": 2, "2": 2, "7": 1}
    assert fe.Space(mesh, {"7": "dirichlet"}).fixed.sum() == 2
    whole = Path(name).read_bytes()
    for share in (0.3, 0.55, 0.75):
        Path(name).write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(fe.InputError, match=name):
            fe.mesh.read(name)


@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_4(binary):
    meshio.write("m.msh", meshio.Mesh(SQUARE, [("triangle", FAN)]), file_format="gmsh", binary=binary)
    assert fe.mesh.read("m.msh").area == pytest.approx(1)


@pytest.mark.parametrize(("encoding", "ending"), [("utf-8", "\n"), ("utf-8-sig", "\r\n")])
def test_save_all_and_a_wrong_name(encoding, ending):
    Path("m.msh").write_bytes(SAVE_ALL.replace("\n", ending).encode(encoding))
    mesh = fe.mesh.read("m.msh")
    assert mesh.boundaries["south side"].tolist() == [[0, 1]] and len(mesh.regions["land"]) == 4
    with pytest.raises(fe.InputError, match="no boundary 'south'.*south side"):
        fe.Space(mesh, {"south": "dirichlet"})


@pytest.mark.parametrize(
    ("points", "cells", "nodes", "area"),
    [
        (SQUARE, [("triangle", np.vstack([FAN[:2], FAN[2:, ::-1]]))], 5, 1),
        (SQUARE, [("quad", [[0, 1, 2, 3]])], 4, 1),
        (SQUARE, [("quad", [[0, 1, 2, 4]]), ("triangle", FAN[2:])], 5, 1),
        (SQUARE[FAN].reshape(-1, 3), [("triangle", np.arange(12).reshape(4, 3))], 5, 1),
        (np.vstack([SQUARE, [[0.5, -0.1, 0], [0, 0.5, 0]]]), [("triangle6", [[0, 1, 3, 5, 4, 6]])], 3, 0.5),
        (SQUARE[:, [0, 2, 1]] + [0, 3, 0], [("triangle", FAN)], 5, 1),
        (SQUARE + [4e6, 6e6, 812], [("triangle", FAN)], 5, 1),
        (np.array([[0, 0, 1], [0, 2, 1], [0, 0.5, 1]], float), [("line", [[0, 2], [1, 2]])], 3, 2),
    ],
    ids=["either way round", "quad and orphan", "mixed", "doubled", "six nodes", "upright", "millions", "line"],
)
def test_meshes_as_they_come(points, cells, nodes, area):
    mesh = fe.mesh.read(saved(points, cells))
    assert (len(mesh.points), mesh.area) == (nodes, pytest.approx(area))
    assert fe.mesh.quality(mesh).pieces == 1


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (SQUARE + [0, 0, 0.2] * (np.arange(5) == 4)[:, None], [("triangle", FAN)], "flatten = true"),
        (np.vstack([SQUARE, [0, 0, 1]]), [("tetra", [[0, 1, 3, 5]])], "volume mesh"),
        (SQUARE, [("triangle", [[0, 1, 2], [0, 1, 3]])], "overlap"),
        (np.vstack([SQUARE, SQUARE * 0.2 + [0.3, 0.1, 0]]), [("triangle", np.vstack([FAN, FAN + 5]))], "overlap"),
        (SQUARE, [("triangle", [[0, 1, 2], [0, 4, 2]])], "no area"),
    ],
)
def test_meshes_that_are_refused(points, cells, cause):
    with pytest.raises(fe.InputError, match=cause):
        fe.mesh.read(saved(points, cells))


def test_flatten_takes_the_shadow():
    hill = saved(SQUARE + [0, 0, 3] * (np.arange(5) == 4)[:, None], [("triangle", FAN)])
    assert fe.mesh.read(hill, flatten=True).area == pytest.approx(1)


@pytest.mark.parametrize("suffix", [".msh", ".vtu", ".vtk", ".xdmf"])
def test_what_is_written_is_read_back(suffix):
    mesh = fe.mesh.from_outline(ROOT / "meshes" / "island.geojson", 25)
    mesh = replace(mesh, point_data={"<b>&é": mesh.points[:, 0]}, cell_data={"soil": mesh.cell_areas})
    fe.mesh.write(mesh, f"m{suffix}")
    back = fe.mesh.read(f"m{suffix}", repair=False)
    np.testing.assert_array_equal(back.point_data["<b>&é"], mesh.points[:, 0])
    np.testing.assert_allclose(back.cell_data["soil"], back.cell_areas)
    assert back.centre == pytest.approx(mesh.centre) and len(back.regions["island"]) == len(mesh.cells)
    assert len(back.boundaries["holes"]) == len(mesh.boundaries["holes"])


def test_a_run_says_what_repair_changed_or_refuses_with_the_place():
    fe.mesh.write(scattered_mesh(1), "m.vtu")
    assert command("run", write_case(mesh={"file": "m.vtu"}), "--out", "out").code == 0
    assert "repaired by" in summary("out")["warnings"][0]
    refused = command("run", write_case(mesh={"file": "m.vtu", "repair": False}))
    assert refused.code == 2 and "4 bad edges" in refused.err and "(0.5, 0)" in refused.err


def test_the_mesh_command():
    fe.mesh.write(scattered_mesh(1), "m.vtu")
    run = command("mesh", "m.vtu", "-o", "fixed.msh")
    assert run.code == 0 and "had 4 bad edges" in run.out and "angles" in run.out
    assert fe.mesh.read("fixed.msh", repair=False).area == pytest.approx(1)
    assert "holes" in command("mesh", ROOT / "meshes" / "island.geojson", "--size", 20).out
    for words in (
        ["m.vtu", "-o", "m.vtu"],
        ["m.vtu", "-o", "m.stl"],
        [ROOT / "meshes" / "island.geojson"],
        ["none.msh"],
    ):
        assert command("mesh", *words).code == 2
