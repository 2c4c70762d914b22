"""GIS and mesh files that are whole, but awkwardly named, encoded, split or still open in another program."""

import csv
import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
from helpers import command, raster, summary, write_case

import fem_epi as fe
from fem_epi.cases.portable import packed, unpacked
from fem_epi.data.maps.map import map_from

BOXES = [shapely.box(0, 0, 10, 10), shapely.box(10, 0, 30, 10)]
EDITOR = """
import sqlite3, sys
file = sqlite3.connect("a.gpkg", isolation_level=None)
file.execute("PRAGMA journal_mode = WAL")
for edit in sys.stdin:
    print(file.execute(edit).rowcount, flush=True)
"""


def save(path, names=("West", "East"), **options):
    columns = [np.array(names, object), np.array([900, 50])]
    kinds = {"geometry_type": "Polygon", "crs": "EPSG:27700", **options}
    pyogrio.raw.write(path, shapely.to_wkb(BOXES), columns, ["NAME", "POP"], **kinds)
    return path


def shapefile(*names, cpg=None):
    """With these very bytes for names."""
    stand_ins = [letter * len(name) for letter, name in zip("WY", names, strict=True)]
    table = Path(save("a.shp", stand_ins)).with_suffix(".dbf").read_bytes()
    for stand_in, name in zip(stand_ins, names, strict=True):
        table = table.replace(stand_in.encode(), name)
    Path("a.dbf").write_bytes(table)
    Path("a.cpg").write_text(cpg) if cpg else Path("a.cpg").unlink()
    return "a.shp"


def travelled(**recipe):
    Path("far").mkdir(exist_ok=True)
    return unpacked(*packed({"mesh": recipe}), Path("far").absolute())["mesh"]


def regions(outline, **keys):
    return list(fe.mesh.from_outline(outline, 5, **keys).regions)


@pytest.mark.parametrize("cpg", ["UTF-8", None])
@pytest.mark.parametrize(("name", "left"), [("Київська", "Київськ"), ("東京都", "東京"), ("Séné", "Sén")])
def test_a_character_that_a_fields_end_cuts_in_two(name, left, cpg):
    assert regions(shapefile(name.encode()[:-1], b"East", cpg=cpg)) == [left, "East"]


def test_a_last_accent_of_windows_1252_is_no_cut_character_and_a_heading_may_be_cut():
    assert regions(shapefile(b"Lom\xe9", b"East")) == ["Lomé", "East"]
    shapefile(b"West", b"East", cpg="UTF-8")
    Path("a.dbf").write_bytes(Path("a.dbf").read_bytes().replace(b"NAME\0", "Імя".encode()[:-1]))
    assert regions("a.shp", name="Ім") == ["West", "East"]


@pytest.mark.parametrize(("name", "encoding"), [("Київ", "cp1251"), ("Wrocław", "cp1250"), ("北京", "gbk")])
def test_encoding_serves_a_shapefile_that_names_none(name, encoding):
    path = shapefile(name.encode(encoding), b"East")
    assert "encoding =" in " ".join(fe.mesh.from_outline(path, 5).notes)
    assert regions(path, encoding=encoding) == regions(**travelled(outline=path, encoding=encoding)) == [name, "East"]
    fence = {"line": path, "where": {"NAME": name}, "encoding": encoding, "permeability": 0}
    assert fe.Space(fe.mesh.rectangle(20, 9, 9), barriers=[fence]).barriers[0].lines[0].max() == 10
    assert command("mesh", path, "--size", 5, "--encoding", encoding, "--where", f"NAME={name}").code == 0
    Path("a.cpg").write_text(encoding)
    mesh = fe.mesh.from_outline(path, 5)
    assert name in mesh.regions and "encoding" not in " ".join(mesh.notes)


def test_encoding_travels_with_a_saved_case():
    mesh = {"outline": shapefile("Київ".encode("cp1251"), b"East"), "size": 5, "encoding": "cp1251"}
    case = write_case(task="threshold", mesh=mesh, data={"d": {"regions": {"Київ": 1, "East": 2}}})
    assert command("run", case, "--set", "transmission=d", "--out", "out").code == 0
    assert fe.run("out/case.toml").r0 == summary("out")["r0"]


def test_encodings_that_are_refused():
    for path, encoding, cause in [
        (save("a.gpkg"), "cp1251", "always in UTF-8"),
        (shapefile(b"\xff\xff\xff", b"East"), "utf-8", "is not in utf-8"),
        *(("a.shp", each, "unknown encoding") for each in ("klingon", "hex", 1251, "", 10**5000, ["a"])),
    ]:
        with pytest.raises(fe.InputError, match=cause):
            regions(path, encoding=encoding)


@pytest.mark.parametrize("mark", "!;#?{%")
def test_any_sign_may_stand_in_a_path(mark):
    folder = Path(f"new{mark} maps")
    folder.mkdir()
    for each in ("a.shp", "a.gpkg", "a.fgb"):
        save(each)
    raster(np.ones((1, 3)), 0, 10, 10, path="a.tif")
    for part in Path().glob("a.*"):
        shutil.copy(part, folder / f"a{mark}b{part.suffix}")
    shutil.move(shutil.make_archive("all", "zip", folder), folder / f"a{mark}b.zip")
    for suffix in ("shp", "gpkg", "fgb"):
        path = folder / f"a{mark}b.{suffix}"
        assert sorted(regions(path)) == sorted(regions(**travelled(outline=path))) == ["East", "West"]
    mesh = fe.mesh.from_outline(folder / f"a{mark}b.zip", 5, layer=f"a{mark}b.shp")
    assert regions(folder / f"a{mark}b.shp", layer=f"a{mark}b") == list(mesh.regions)
    assert (map_from({"raster": folder / f"a{mark}b.tif"}, "d").on(fe.Space(mesh).sites) == 1).all()


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.geojson"])
def test_a_zip_with_backslashes(name):
    save(name)
    with zipfile.ZipFile("download.zip", "w") as archive:
        for part in Path().glob("a.*"):
            archive.writestr(f"maps\\2031\\{part.name}", part.read_bytes())
            archive.writestr(f"__MACOSX\\maps\\._{part.name}", "x")
    assert regions("download.zip") == ["West", "East"]


@pytest.mark.slow
def test_a_geopackage_travels_with_the_edits_in_its_log():
    save("a.gpkg", SPATIAL_INDEX="NO")
    case = write_case(
        task="threshold",
        mesh={"outline": "a.gpkg", "size": 5},
        data={"people": {"field": "POP", "counts": True}},
        parameters={"density": "people"},
    )
    # SQLite's locks hold only between processes.
    with subprocess.Popen(
        [sys.executable, "-c", EDITOR], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as editor:
        for east in (100, 200):
            print(f"UPDATE a SET POP = {east} WHERE NAME = 'East'", file=editor.stdin, flush=True)
            assert editor.stdout.readline() and Path("a.gpkg-wal").stat().st_size
            assert command("run", case, "--out", "out", "--overwrite").code == 0
            assert summary("out")["population"] == pytest.approx(900 + east)
            assert fe.run("out/case.toml").summary["population"] == pytest.approx(900 + east)
        assert command("sweep", case, "--vary", "mesh.size=4", "--workers", 1, "--out", "swept").code == 0
    with open("swept/sweep.csv", encoding="utf-8-sig") as file:
        assert float(next(csv.DictReader(file))["population"]) == pytest.approx(1100)
    assert [each.name for each in Path("out/inputs").iterdir()] == ["a.gpkg"]


def named(name):
    return {"type": "name", "properties": {"name": name}}


@pytest.mark.parametrize(
    "crs",
    [
        named("http://www.opengis.net/def/crs/EPSG/0/27700"),
        named("https://www.opengis.net/def/crs/EPSG/9.9.1/27700"),
        named("urn:ogc:def:crs:EPSG::27700"),
        named("urn:ogc:def:crs:EPSG:6.6:27700"),
        named("http://www.opengis.net/gml/srs/epsg.xml#27700"),
        named(pyproj.CRS(27700).to_wkt()),
        {"type": "link", "properties": {"href": "http://spatialreference.org/ref/epsg/27700/proj4/"}},
        {"type": "EPSG", "properties": {"code": 27700}},
        "EPSG:27700",
    ],
)
def test_every_way_to_name_the_crs_of_geojson(crs):
    shape = BOXES[0].__geo_interface__
    for document in ({**shape, "crs": crs}, [{"type": "Feature", "geometry": {**shape, "crs": crs}}]):
        Path("a.json").write_text(json.dumps(document))
        mesh = fe.mesh.from_outline("a.json", 5)
        assert mesh.crs == "EPSG:27700" and mesh.area == pytest.approx(100)


def test_a_crs_that_is_not_known_is_not_dropped_in_silence():
    document = {**BOXES[0].__geo_interface__, "crs": named("the grid of our farm")}
    assert "the grid of our farm" in fe.mesh.from_outline(document, 5, projected=True).notes[0]


SELECTION = '<DataItem Dimensions="3 3" Format="XML">1 0 0  1 1 1  1 4 3</DataItem>'


@pytest.mark.parametrize("arrays", ["slab.h5", "heavy/slab.he5"])
@pytest.mark.parametrize(
    "points",
    [
        'Format="HDF">{}:/g|1 0 0:1 1 1:1 4 3:2 4 3',
        'Format="HDF">{0}:/g|1 0 0:1 1 1:1 1 3:2 4 3|{0}:/g|1 1 0:1 1 1:1 3 3:2 4 3',
        'Format="HDF">{}:/wide|0 0:2 1:4 3:8 3',
        f'ItemType="HyperSlab">{SELECTION}<DataItem Dimensions="2 4 3" Format="HDF">{{}}:/g</DataItem>',
    ],
    ids=["second time", "chained", "strided", "as an item"],
)
def test_hyperslabs_of_xdmf(points, arrays):
    corners = np.array([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]], float)
    Path("heavy").mkdir()
    with h5py.File(arrays, "w") as file:
        file.update(g=[9 * corners, corners], wide=corners.repeat(2, axis=0), t=[[4, 0, 1, 2, 4, 0, 2, 3]])
    Path("slab.xdmf").write_text(
        f'<Xdmf Version="3.0"><Domain><Grid><Geometry Type="XYZ"><DataItem Dimensions="4 3" {points.format(arrays)}'
        f'</DataItem></Geometry><Topology Type="Mixed"><DataItem Dimensions="8" Format="HDF">'
        f"{arrays}:/t|0 0:1 1:1 8:1 8</DataItem></Topology></Grid></Domain></Xdmf>"
    )
    assert fe.mesh.read("slab.xdmf").area == fe.mesh.read(travelled(file=Path("slab.xdmf"))["file"]).area == 2
