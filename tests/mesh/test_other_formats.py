"""FreeFEM, XDMF of several grids, VTK of every kind, and meshes with a CRS."""

from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
from helpers import command

import fem_epi as fe
from fem_epi.cases.portable import packed

INPUTS = Path(__file__).parent / "inputs"


@pytest.mark.parametrize(
    ("name", "area"),
    [("two_pieces.vtu", 1), ("freefem.msh", 2), ("polydata.vtk", 2), ("series.xdmf", 2), ("mesh_and_tags.xdmf", 2)],
)
def test_the_whole_mesh_is_read(name, area):
    mesh = fe.mesh.read(INPUTS / name)
    assert mesh.area == pytest.approx(area) and fe.mesh.quality(mesh).pieces == 1


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(("name", "tag", "axis"), [("mesh_and_tags.xdmf", "5", 0), ("freefem.msh", "1", 1)])
def test_tags_name_the_sides_however_the_text_was_saved(name, tag, axis, encoding):
    Path(name).write_bytes((INPUTS / name).read_text().replace("\n", "\r\n").encode(encoding))
    mesh = fe.mesh.read(name)
    assert mesh.points[mesh.boundaries[tag], axis].tolist() == [[0, 0]]


def test_cell_tags_in_a_grid_of_their_own_find_their_cells():
    tags = """<Grid Name="t"><Topology TopologyType="Triangle"><DataItem Dimensions="1 3" NumberType="Int">3 0 2
    </DataItem></Topology><Attribute Name="soil" Center="Cell"><DataItem Dimensions="1" NumberType="Int">8</DataItem>
    </Attribute></Grid></Domain>"""
    Path("m.xdmf").write_text((INPUTS / "mesh_and_tags.xdmf").read_text().replace("</Domain>", tags))
    mesh = fe.mesh.read("m.xdmf")
    assert mesh.area == pytest.approx(2) and list(mesh.boundaries) == ["5"]
    np.testing.assert_allclose(mesh.points[mesh.cells[mesh.regions["8"]]].mean(axis=1), [[2 / 3, 2 / 3]])


def test_a_series_in_hdf5_gives_its_first_time():
    square = fe.mesh.rectangle(2, 1, 0.5)
    with meshio.xdmf.TimeSeriesWriter("s.xdmf") as series:
        series.write_points_cells(square.points, [("triangle", square.cells)])
        for time in (1, 2):
            series.write_data(time, point_data={"u": time * square.points[:, 0]})
    mesh = fe.mesh.read("s.xdmf")
    assert mesh.area == pytest.approx(2) and "series of 2 times" in mesh.notes[0]
    np.testing.assert_array_equal(mesh.point_data["u"], mesh.points[:, 0])
    Path("s.h5").unlink()
    with pytest.raises(fe.InputError, match="s.h5, which is not beside it"):
        fe.mesh.read("s.xdmf")


def test_blocks_of_pixels_and_polygons_are_joined_and_travel_as_one_file():
    image = pyvista.ImageData(dimensions=(2, 2, 1))
    house = pyvista.PolyData(np.array([[0, 1, 0], [1, 1, 0], [1, 2, 0], [0.5, 3, 0], [0, 2, 0]]), [5, 0, 1, 2, 3, 4])
    image.cell_data["soil"], house.cell_data["soil"] = [2.0], [4.0]
    pyvista.MultiBlock([image, house]).save("m.vtm")
    ((name, contents),) = packed({"mesh": {"file": "m.vtm"}})[1].items()
    Path("copy.vtu").write_bytes(contents)
    mesh = fe.mesh.read("copy.vtu")
    assert name == "inputs/m.vtu" and mesh.area == pytest.approx(2.5) and fe.mesh.quality(mesh).pieces == 1
    assert mesh.cell_areas @ mesh.cell_data["soil"] == pytest.approx(2 + 1.5 * 4)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("m.msh", '(0 "Fluent")\n(2 2)\n', "Fluent mesh, which is not read"),
        ("m.msh", "$NOD\n1\n", "format 1, which is not read"),
        ("m.mesh", "MFEM mesh v1.0\n", "MFEM mesh, which is not read"),
        ("m.vtu", "<!DOCTYPE html><html>", "web page"),
        ("m.msh", "some words\n", "some other format"),
        ("m.stl", "solid", "not a mesh format that is read"),
        ("m.msh", "4 1 0\n0 0 0 1\n1 0 0 1\n", "volume mesh"),
        ("m.msh", "4 2 4\n0 0 1\n2 0 1\n", "cut off"),
    ],
)
def test_a_format_that_is_not_read_is_named(name, text, cause):
    Path(name).write_text(text)
    with pytest.raises(fe.InputError, match=cause):
        fe.mesh.read(name)


def test_a_mesh_in_degrees_is_projected_once():
    mesh = fe.mesh.read(INPUTS / "degrees.vtu", crs="EPSG:4326")
    assert mesh.area == pytest.approx(6123, rel=1e-3)
    assert command("mesh", INPUTS / "degrees.vtu", "--crs", "EPSG:4326", "-o", "km.vtu").code == 0
    assert fe.mesh.read("km.vtu", crs=4326).area == pytest.approx(mesh.area)


def test_a_projected_mesh_keeps_its_unit_unless_reprojected():
    square = fe.mesh.rectangle(2e4, 1e4, 5e3)
    fe.mesh.write(replace(square, points=square.points + [5e5, 5e6]), "utm.vtu")
    kept = fe.mesh.read("utm.vtu", crs="EPSG:32632")
    assert kept.area == pytest.approx(2e8) and len(kept.notes) == 1 and "metre" in kept.notes[0]
    assert fe.Space(kept).sites.coordinate("lon").min() == pytest.approx(9)
    # UTM shrinks its central meridian by 0.9996.
    assert fe.mesh.read("utm.vtu", crs="EPSG:32632", reproject=True).area == pytest.approx(200 / 0.9996**2, rel=1e-5)


@pytest.mark.parametrize("suffix", [".msh", ".vtu", ".vtk", ".xdmf"])
def test_an_interval_is_read_back(suffix):
    fe.mesh.write(replace(fe.mesh.interval(2, 0.5), regions={"wood": [0, 1]}), f"m{suffix}")
    mesh = fe.mesh.read(f"m{suffix}")
    assert mesh.area == 2 and mesh.cell_areas[mesh.regions["wood"]].sum() == 1
    assert mesh.points[mesh.boundaries["right"]].item() == 2


@pytest.mark.parametrize("suffix", [".vtk", ".vtu"])
def test_vtk_itself_sees_the_regions(suffix):
    fe.mesh.write(replace(fe.mesh.rectangle(1, 1, 0.5), regions={"wood": [0, 1, 2], "town": [3]}), f"m{suffix}")
    data = pyvista.read(f"m{suffix}").cell_data
    assert (data["region:wood"].sum(), data["region:town"].sum(), data["boundary:top"].sum()) == (3, 1, 2)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_very_many_regions_share_one_array(suffix, monkeypatch):
    monkeypatch.setattr("fem_epi.mesh.files.writer.MOST_ENTRIES", 10)
    regions = {'Å "a"': [0, 1, 2], "tiny": [], "b": [5]}
    fe.mesh.write(replace(fe.mesh.rectangle(1, 1, 0.5), regions=regions), f"m{suffix}")
    assert b"region:" not in Path(f"m{suffix}").read_bytes()
    assert {name: cells.tolist() for name, cells in fe.mesh.read(f"m{suffix}").regions.items()} == regions
