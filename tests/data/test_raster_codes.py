"""Fill values, classes of land, maps that end at the coast, and what a raster's copy keeps."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from helpers import command, raster, sis, summary, write_case

import fem_epi as fe
from fem_epi.cases.portable import packed, unpacked
from fem_epi.data.maps.map import map_from

SQUARE = fe.mesh.rectangle(20, 20, 4)
COVER = np.random.default_rng(0).choice(np.uint8([10, 20, 50]), (20, 20))


def read(mesh=SQUARE, **entry):
    """The values at the nodes, their integral and the warnings."""
    datum, space = map_from(entry, "data.d"), fe.Space(mesh)
    values = datum.on(space.sites)[:, 0]
    return values, space.mass @ values, " ".join(datum.notes())


def with_palette(path):
    with rasterio.open(path, "r+") as file:
        file.write_colormap(1, {10: (0, 99, 0), 20: (99, 99, 0), 50: (99, 0, 0)})
    return path


def copied(entry, mesh=None):
    """The entry as a sweep's worker gets it."""
    Path("far").mkdir(exist_ok=True)
    case = {"mesh": fe.Space(mesh or SQUARE), "data": {"d": entry}}
    return unpacked(*packed(case), Path("far").absolute())["data"]["d"]


@pytest.mark.parametrize("counts", [True, False])
@pytest.mark.parametrize(
    ("kind", "typed"),
    [
        ("int32", "2147483647"),
        ("int32", "-2147483648"),
        ("uint32", "4294967295"),
        ("uint16", "65535"),
        ("int16", "32767"),
        ("int16", "-9999"),
        ("float32", "-99999"),
        ("float32", "1e+20"),
        ("float64", "1e+20"),
        ("float32", "9.96921e+36"),
    ],
)
def test_an_undeclared_fill_is_refused_with_the_key_that_cures_it(kind, typed, counts):
    path = raster(np.array([[1, 2], [3, float(typed)]]).astype(kind), 0, 20, 10)
    with pytest.raises(fe.InputError) as caught:
        read(raster=path, counts=counts)
    assert f"nodata = {typed}," in str(caught.value) and "25% of the domain" in str(caught.value)
    assert read(raster=path, counts=counts, nodata=float(typed), missing=0)[1] == pytest.approx(6 if counts else 600)


def test_several_fills_and_values_that_only_look_like_one():
    path = raster(np.array([[1, 65535], [-9999, 2]], "int32"), 0, 20, 10)
    with pytest.raises(fe.InputError, match=r"nodata = \[65535, -9999\]"):
        read(raster=path, counts=True, nodata=65535)
    assert read(raster=path, counts=True, nodata=[65535, -9999])[1] == pytest.approx(3)
    assert read(raster=path, nodata=[])[1:] == (pytest.approx(100 * (65538 - 9999)), "")
    with pytest.raises(fe.InputError, match="nodata = -9999,"):
        read(raster=raster(np.int16([[-20, 8000], [-9999, 2]]), 0, 20, 10))
    for real in ([[1, 65535], [40000, 2]], [[0, 255], [0, 0]], [[1, 2], [3, 70000]], [[1e20, 3e20], [2e20, 5e20]]):
        assert read(raster=raster(np.array(real, float), 0, 20, 10), counts=True)[1:] == (
            pytest.approx(np.sum(real)),
            "",
        )
    _, total, notes = read(raster=raster(np.uint8([[1, 255], [100, 2]]), 0, 20, 10), counts=True)
    assert total == pytest.approx(358) and "nodata = 255" in notes


@pytest.mark.parametrize("fill", [65535, 1e20])
def test_a_fill_off_the_domain_costs_no_digit(fill):
    pixels = np.array([[fill, 0.1], [0.2, 0.3]])
    land = fe.mesh.from_outline(shapely.box(0, 0, 20, 20) - shapely.box(0, 10, 10, 20), 4)
    assert read(land, raster=raster(pixels, 0, 20, 10), counts=True)[1:] == (pytest.approx(0.6, rel=1e-9), "")


@pytest.mark.parametrize("classes", [[10], [10, 50], 20])
def test_classes_give_the_area_of_their_pixels(classes):
    shares, area, notes = read(raster=with_palette(raster(COVER, 0, 20, 1)), classes=classes)
    assert area == pytest.approx(np.isin(COVER, classes).sum()) and not notes
    assert shares.min() >= 0 and shares.max() <= 1


def test_classes_that_are_absent_or_without_data():
    path = raster(COVER, 0, 20, 1)
    assert "class 11 near the mesh; the values there are 10, 20, 50" in read(raster=path, classes=[10, 11])[2]
    assert read(raster=path, classes=[10], nodata=50, missing=1)[1] == pytest.approx((COVER != 20).sum())
    assert read(raster=path, classes=[10, 20], nodata=50, missing="nearest")[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("pixels", "rate", "warned"),
    [
        (COVER, "1 + (d == 10)", True),
        (COVER // 10, "where(1 != d, 1, 2)", True),
        (COVER, "1 + (5 < d < 15)", True),
        (COVER, lambda d: 1 + np.isin(d, [10, 20]), True),
        (COVER, lambda d: 2 if d == 10 else 1, True),
        (np.uint8(COVER == 10), "1 + (d == 1)", True),
        (np.uint8(COVER == 10), "1 + (d > 0.5)", False),
        (COVER, "d/10 + (a == 1)", False),
        (np.arange(400).reshape(20, 20), "1 + (d > 100)", False),
    ],
)
def test_a_test_of_averaged_classes_gets_a_warning(pixels, rate, warned):
    model = sis(transmission=rate, data={"d": {"raster": raster(pixels, 0, 20, 1)}})
    result = fe.threshold(model, fe.Space(SQUARE), dt=0.25, estimate_error=False)
    assert any("classes = [" in each for each in result.summary["warnings"]) == warned


def test_a_palette_marks_classes_in_a_copy_too(monkeypatch):
    monkeypatch.setattr("fem_epi.cases.portable.SMALL_RASTER_BYTES", 0)
    entry = {"raster": with_palette(raster(COVER, 0, 20, 1))}
    assert "classes = [10]" in read(**entry)[2] and "classes = [10]" in read(**copied(entry))[2]


def test_nearest_takes_the_mean_of_the_data_or_else_the_nearest_pixel(monkeypatch):
    monkeypatch.setattr("fem_epi.data.maps.raster_file.STRIP_PIXELS", 100)
    pixels = np.full((40, 40), np.nan)
    pixels[:, :7], pixels[:, 31:] = 15, -4
    mesh = fe.mesh.rectangle(20, 20, 1)
    values, _, notes = read(mesh, raster=raster(pixels, 0, 20, 0.5), missing="nearest")
    assert values == pytest.approx(np.where(mesh.points[:, 0] < 9.5, 15, -4)) and not notes
    values, _, notes = read(mesh, raster=raster(pixels[:, :7], 0, 20, 0.5), missing="nearest")
    assert (values == 15).all() and "82.5% of the domain, where it is taken as the nearest value" in notes
    with pytest.raises(fe.InputError, match='missing = "nearest"'):
        read(raster="r.tif")


def test_nearest_is_by_distance_on_the_ground():
    pixels = np.full((41, 41), np.nan)
    pixels[20, 35], pixels[10, 20] = 1, 2  # At 70° N, 15 pixels east are nearer than 10 pixels north.
    mesh = fe.mesh.from_outline(shapely.box(0, 69.8, 0.4, 70.2), 2, projected=False)
    values = read(mesh, raster=raster(pixels, -0.005, 70.205, 0.01, "EPSG:4326"), missing="nearest")[0]
    assert values[np.hypot(*mesh.points.T).argmin()] == 1


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"missing": "nearest", "counts": True}, "nobody counted"),
        ({"missing": "closest"}, '"nearest"'),
        ({"missing": "nearest", "nodata": [10, 20, 50]}, "no data anywhere"),
        ({"classes": []}, "empty"),
        ({"classes": ["forest"]}, "must be a number"),
        ({"classes": [10], "counts": True}, "no count"),
        ({"classes": [10], "missing": 10}, "share"),
        ({"nodata": True}, "must be a number"),
    ],
)
def test_keys_that_make_no_sense(entry, cause):
    with pytest.raises(fe.InputError, match=cause):
        read(raster=raster(COVER, 0, 20, 1), **entry)


@pytest.mark.slow
@pytest.mark.parametrize("whole", [True, False])
def test_the_keys_travel_with_a_saved_case_and_a_sweep(whole, monkeypatch):
    monkeypatch.setattr("fem_epi.cases.portable.SMALL_RASTER_BYTES", 1e6 * whole)
    path = raster(np.where(COVER == 20, 65535, COVER.astype("uint16")), 0, 1, 0.05)
    forest = {"raster": path, "nodata": 65535, "classes": [10], "missing": "nearest"}
    case = write_case(task="threshold", data={"d": forest}, parameters={"transmission": "4*d"})
    assert command("run", case, "--out", "out").code == 0
    assert command("sweep", case, "--vary", "data.d.classes.0=10,50", "--workers", 1, "--out", "swept").code == 0
    Path(path).unlink()
    assert command("run", "out/case.toml", "--out", "again").code == 0
    with open("swept/sweep.csv", encoding="utf-8-sig") as file:
        first, second = (float(row["r0"]) for row in csv.DictReader(file))
    assert summary("out")["r0"] == summary("again")["r0"] == pytest.approx(first) != second


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("name", "world"), [("r.tiff", "r.tiffw"), ("r.tif", "r.tfw"), ("R.TIF", "r.Tfw"), ("r.gtif", "r.gtifw")]
)
def test_a_copy_keeps_the_place_that_a_world_file_gave(name, world):
    with rasterio.open(name, "w", "GTiff", 20, 20, 1, dtype="uint8") as file:
        file.write(COVER, 1)
    Path(world).write_text("1\n0\n0\n-1\n0.5\n19.5\n")
    assert read(**copied({"raster": name, "counts": True}))[1] == pytest.approx(COVER.sum())


@pytest.mark.parametrize("crs", ["EPSG:3035", "EPSG:8857", "+proj=eqearth +lon_0=20", "+proj=hammer +R=6371000"])
def test_a_copy_keeps_a_crs_from_beside_the_raster(crs):
    mesh = fe.mesh.from_outline(shapely.box(10, 50, 10.1, 50.1), 2, projected=False)
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(10.05, 50.05)
    Path("given").mkdir()
    entry = {"raster": raster(np.arange(400.0).reshape(20, 20), x - 2e4, y + 2e4, 2e3, path="given/r.tif")}
    Path("given/r.tif.aux.xml").write_text(f"<PAMDataset><SRS>{pyproj.CRS(crs).to_wkt()}</SRS></PAMDataset>")
    original, copy = read(mesh, **entry)[0], copied(entry, mesh)
    shutil.rmtree("given")
    assert read(mesh, **copy)[0] == pytest.approx(original, rel=1e-9) and np.ptp(original) > 50
    assert read(mesh, **copied(copy, mesh))[0] == pytest.approx(original, rel=1e-9)
