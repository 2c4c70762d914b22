from datetime import date

import numpy as np
import pytest
import rasterio
from scipy.io import netcdf_file

import fem_epi as fe
from fem_epi.cases import portable
from fem_epi.data.maps.raster import TRACE, RasterKeys, on_nodes
from fem_epi.data.named import parse_datum
from fem_epi.data.timed import stack

DAYS = fe.Calendar("2030-01-01", "day")
QUICK = {"estimate_error": False, "pictures": False}


def decay(entry, rate="k", calendar=DAYS, **more):
    """Hosts leave S at that rate, so that −log S is its integral."""
    keys = {
        "compartments": ["S", "I", "R"],
        "infected": "I",
        "flows": {"S -> R": rate, "S -> I": "I/1000", "I -> R": 1},
        "diffusion": 0,
    }
    return fe.Compartments(**keys | more, data={"k": entry}, calendar=calendar)


def integral(model, end, space=None, dt=0.25, **keys):
    run = fe.evolve(model, space, 0, end_time=end, dt=dt, **QUICK, **keys)
    return -np.log(run.fields["S"] if space else run.series["S"][-1])


def table(tmp_path, text, **keys):
    (tmp_path / "k.csv").write_text(text)
    return {"table": tmp_path / "k.csv", "column": "k", **keys}


ROWS = "day,k\n2030-01-04,0.03\n2030-01-01,0.01\n2030-01-02,0.02\n"


@pytest.mark.parametrize(
    ("keys", "end", "expected"),
    [
        ({}, 4, 0.08),
        ({"between": "linear"}, 4, 0.095),
        ({"outside": "nearest"}, 6, 0.14),
        ({"outside": 0.1}, 6, 0.28),
        ({"outside": "repeat"}, 10, 0.19),
        ({"outside": "repeat", "between": "linear"}, 8, 0.17),
    ],
)
def test_a_series_holds_from_row_to_row_or_joins_them(tmp_path, keys, end, expected):
    model = decay(table(tmp_path, ROWS, time="day", **keys))
    assert integral(model, end, dt=end / 27) == pytest.approx(expected, rel=1e-5)


def test_cohorts_and_functions_read_a_series_too(tmp_path):
    entry = table(tmp_path, ROWS, time="day")
    assert integral(decay(entry, lambda k, t: k * (t > 1.3)), 4, dt=0.8) == pytest.approx(0.064, rel=1e-5)
    assert integral(decay(0, entry), 4, dt=0.8) == pytest.approx(0.08, rel=1e-5)
    run = fe.evolve(decay(entry, "k*(t > 0.5)", max_age=4000), None, 0, end_time=4, dt=0.8, age_step=8, **QUICK)
    assert run.series["R"][-1] == pytest.approx(1 - np.exp(-0.075), rel=0.002)


def test_a_data_frame_is_a_table_and_travels_with_the_case(tmp_path):
    import pandas

    days = pandas.date_range("2030-01-01", periods=3)
    entry = {"table": pandas.DataFrame({"k": [0.125, 0.25, 0.125]}, days.rename("day")), "column": "k", "time": "day"}
    model = decay(entry, pulses=[{"flow": "S -> R", "share": 0.5, "time": days[1:]}])
    found = integral(model, days[-1] + pandas.Timedelta(hours=12), dt=0.1, out=tmp_path)
    assert found == pytest.approx(0.4375 + np.log(4), rel=1e-5)
    assert -np.log(fe.run(tmp_path / "case.toml").series["S"][-1]) == found


def test_a_threshold_that_a_joined_series_passes_is_found(tmp_path):
    model = decay(table(tmp_path, ROWS, time="day", between="linear"), "0.1*(k > 0.0123)")
    assert integral(model, 4, dt=1) == pytest.approx(0.377, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (ROWS, {}, "covers 2030-01-01 to 2030-01-05.*outside"),
        ("day,k\n2030-01-02,1\n2030-01-20,1\n", {}, "covers 2030-01-02"),
        (ROWS + "2030-01-02,0.5\n", {}, "rows 4 and 5 are for the same time"),
        (ROWS + "2030-01-09,\n", {}, "row 5.*no value.*missing"),
        ("day,k\n01/02/2030,1\n01/03/2030,1\n", {}, "row 2.*day-first"),
        (ROWS, {"outside": "last"}, "outside.*nearest"),
        (ROWS, {"counts": True}, "without `region`"),
    ],
)
def test_a_doubtful_series_is_refused_before_the_run(tmp_path, text, keys, message):
    with pytest.raises(fe.InputError, match=message):
        integral(decay(table(tmp_path, text, time="day", **keys)), 6)


def test_a_run_goes_on_when_its_data_have_grown_but_not_when_they_have_changed(tmp_path):
    def run(text, end):
        return integral(decay(table(tmp_path, text, time="day")), end, out=tmp_path / "out", resume=True)

    run(ROWS, 4)
    assert run(ROWS + "2030-01-05,0.1\n", 5) == pytest.approx(0.18, rel=1e-5)
    with pytest.raises(fe.InputError, match="data.k.*differs"):
        run(ROWS.replace("0.02", "0.025") + "2030-01-05,0.1\n2030-01-06,0.1\n", 6)


@pytest.fixture(scope="module")
def land():
    def feature(west, name, code):
        ring = [[west, 50], [west + 1, 50], [west + 1, 51], [west, 51], [west, 50]]
        shape = {"type": "Polygon", "coordinates": [ring]}
        return {"type": "Feature", "properties": {"name": name, "code": code}, "geometry": shape}

    features = [feature(-1, "West", "01"), feature(0, "East", "02")]
    return fe.mesh.from_outline({"type": "FeatureCollection", "features": features}, 25)


def far_sides(mesh, values):
    return values[[mesh.points[:, 0].argmin(), mesh.points[:, 0].argmax()]]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("t,at,k\n0,west,0.1\n0,East,0.2\n2,East,0.05\n", {"time": "t", "region": "at"}),
        ("t,West,East\n0,0.1,0.2\n2,0.1,0.05\n", {"time": "t", "column": "*"}),
        (
            "day,at,k\n2030-01-01T18:00,West,0.1\n2030-01-01T17:00,East,0.125\n2030-01-02T17:00,East,1\n",
            {"region": "at", "where": {"day": date(2030, 1, 1)}},
        ),
        ("at,k\n1,0.1\n2,0.125\n", {"region": "at", "by": "code"}),
        ("at,k\nOuest,0.1\nNord,9\n", {"region": "at", "names": {"Ouest": "West"}, "missing": 0.125}),
    ],
)
def test_a_table_by_region(land, tmp_path, text, keys):
    found = integral(decay(table(tmp_path, text, **keys)), 4, land, dt=0.16)
    assert far_sides(land, found) == pytest.approx([0.4, 0.5], rel=1e-5)


def test_a_census_in_a_table_is_kept_by_region(land, tmp_path):
    text = "at,ages,k\nWest,0-19,300\nWest,20+,700\nEast,0-19,5\nEast,20+,15\n"
    model = decay(table(tmp_path, text, region="at", counts=True), 0.1, density="k")
    run = fe.evolve(model, land, 0, end_time=1, dt=1, **QUICK)
    assert run.tables["regions"]["hosts"] == pytest.approx([1000, 20])
    assert any("differ in ages, are added up" in each for each in run.warnings)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("at,k\nWest,1\nEsat,1\n", {}, 'row 3.*"Esat" = "East"'),
        ("at,k\n01,1\n02,1\n", {}, 'by = "code"'),
        ("at,year,k\nWest,2029,1\nWest,2030,1\nEast,2030,1\n", {"counts": True}, "where = { year"),
        ("at,sex,k\nWest,Women,1\nWest,Total,2\nEast,Total,1\n", {"counts": True}, "where = { sex"),
    ],
)
def test_a_doubtful_table_by_region_is_refused(land, tmp_path, text, keys, message):
    with pytest.raises(fe.InputError, match=message):
        integral(decay(table(tmp_path, text, region="at", **keys)), 1, land)


LON, LAT = np.arange(-1.375, 1.5, 0.25), np.arange(49.625, 51.5, 0.25)


def netcdf(path, times, values, units="days since 2030-01-01", bounds=None, lon=LON, **attributes):
    with netcdf_file(path, "w") as file:
        for name, each, unit in (("time", times, units), ("lat", LAT, "degrees_north"), ("lon", lon, "degrees_east")):
            file.createDimension(name, len(each))
            axis = file.createVariable(name, "d", (name,))
            axis[:], axis.units = each, unit
        for name, value in attributes.items():
            setattr(file.variables["time"], name, value)
        if bounds is not None:
            file.createDimension("nv", 2)
            file.createVariable("time_bnds", "d", ("time", "nv"))[:] = bounds
            file.variables["time"].bounds = "time_bnds"
        for name in ("k", "other"):
            variable = file.createVariable(name, "d", ("time", "lat", "lon"))
            values = values if np.ndim(values) == 3 else np.reshape(values, (-1, 1, 1))
            variable[:], variable._FillValue = np.nan_to_num(values, nan=-999) + 0 * lon, np.float64(-999)
    return {"raster": path, "variable": "k"}


@pytest.mark.parametrize(
    ("times", "keys"),
    [
        ([30, 58, 89], {}),
        ([15.5, 45, 74.5], {}),
        ([0, 1, 2], {"units": "months since 2030-01-01"}),
        ([31, 59, 90], {"bounds": [[0, 31], [31, 59], [59, 90]]}),
        (np.array([0, 31, 59]) + 365 * 180, {"units": "days since 1850-1-1 00:00:00", "calendar": "noleap"}),
        (np.array([15, 45, 75]) + 360 * 30, {"units": "days since 2000-01-01", "calendar": "360_day"}),
        (24 * (np.array([0, 31, 59]) + date(2030, 1, 1).toordinal() + 1), {"units": "hours since 1-1-1 00:00:0.0"}),
    ],
)
def test_a_months_mean_holds_for_its_month_however_it_is_stamped(land, tmp_path, times, keys):
    model = decay(netcdf(tmp_path / "k.nc", times, [0.001, 0.003, 0.002], **keys))
    assert integral(model, 70, land, dt=7) == pytest.approx(0.031 + 0.084 + 0.022, rel=1e-6)
    with pytest.raises(fe.InputError, match="covers 2030-01-01 to 2030-04-01"):
        integral(model, 91, land)


@pytest.mark.parametrize(
    "keys",
    [
        {"missing": "nearest"},
        {"missing": 0.5, "nodata": (7.0,)},
        {"missing": "nearest", "classes": (1.0, 3.0)},
        {"missing": 0.0, "counts": True},
    ],
)
def test_later_steps_are_read_as_the_first_is(land, tmp_path, keys, monkeypatch):
    values = np.random.default_rng(0).integers(5, size=(20, len(LAT), len(LON))) * 1.0
    values[:, 4, 8] = 7
    values[:, :, :4], values[7, 3, 6] = np.nan, np.nan
    entry = netcdf(tmp_path / "k.nc", np.arange(20), values) | keys
    monkeypatch.setattr(stack, "KEPT_BYTES", 8 * 5 * len(land.points))
    datum, sites = decay(entry).data["k"], fe.Space(land).sites
    for day in range(20):
        alone = on_nodes(entry["raster"], land, RasterKeys(day + 1, variable="k", **keys)).values
        assert datum.at(day + 0.5, sites)[:, 0] == pytest.approx(alone, rel=1e-9, abs=TRACE)
    assert len(stack._on_meshes[land].frames) == 5


def test_steps_may_be_joined_by_lines_and_lie_in_several_files(land, tmp_path):
    for part in (0, 1):
        entry = netcdf(
            tmp_path / f"k{part}.nc", 2 * part + np.arange(2), [[0.01, 0.03], [0.02, 0.06]][part], lon=LON + 360
        )
    model = decay(entry | {"raster": tmp_path / "k*.nc", "between": "linear"})
    assert integral(model, 3, land, dt=0.12) == pytest.approx(0.005 + 0.02 + 0.025 + 0.015, rel=1e-6)


@pytest.mark.parametrize("order", [("time", "lon", "lat"), ("time", "lat", "lon")])
def test_longitudes_may_come_first_and_a_file_that_is_cut_off_is_refused(land, tmp_path, order):
    axes = {"time": np.arange(3), "lat": LAT, "lon": LON}
    with netcdf_file(path := tmp_path / "k.nc", "w") as file:
        for name, unit in zip(axes, ("days since 2030-01-01", "degrees_north", "degrees_east"), strict=True):
            file.createDimension(name, None if name == "time" else len(axes[name]))
            axis = file.createVariable(name, "d", (name,))
            axis[:], axis.units = axes[name], unit
        at = dict(zip(order, np.meshgrid(*map(axes.get, order), indexing="ij"), strict=True))
        file.createVariable("k", "d", order)[:] = at["time"] + 10 * (at["lat"] > 50.5) + 100 * (at["lon"] > 0)
    datum, sites = decay({"raster": path}).data["k"], fe.Space(land).sites
    lon, lat = sites.coordinate("lon")[:, 0], sites.coordinate("lat")[:, 0]
    corners = [np.argmin(lon + lat), np.argmax(lat - lon), np.argmax(lon + lat)]
    assert datum.at(np.array([[0.5, 2.5]]), sites)[corners] == pytest.approx(np.array([[0, 2], [10, 12], [110, 112]]))
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(fe.InputError, match="cut off"):
        decay({"raster": path})


def geotiff(path, bands):
    grid = {"width": 12, "height": 8, "crs": "EPSG:4326", "transform": rasterio.Affine(0.25, 0, -1.5, 0, -0.25, 51.5)}
    with rasterio.open(path, "w", "GTiff", count=len(bands), dtype="float64", **grid) as file:
        file.write(np.multiply.outer(bands, np.ones((8, 12))))
    return path


MONTHS = np.arange(1, 13) / 1000


@pytest.mark.parametrize("form", ["bands", "numbers", "names", "steps"])
def test_twelve_maps_are_the_months_of_every_year(land, tmp_path, form, monkeypatch):
    names = range(1, 13) if form == "numbers" else [f"{date(2030, k, 1):%b}" for k in range(1, 13)]
    if form == "steps":
        entry = netcdf(tmp_path / "k.nc", np.arange(12), np.roll(MONTHS, -6), "months since 1999-07-01")
    elif form == "bands":
        entry = {"raster": geotiff(tmp_path / "k.tif", MONTHS)}
    else:
        for name, value in zip(names, MONTHS, strict=True):
            geotiff(tmp_path / f"k_2.5m_{name}.tif", [value])
        entry = {"raster": tmp_path / "k_*.tif"}
    entry |= {"times": "months"}
    assert integral(decay(entry, calendar=None), 1.25, land, dt=0.25) == pytest.approx(0.084 / 12, rel=1e-6)
    monkeypatch.setattr(portable, "SMALL_RASTER_BYTES", 0)
    leap = decay(entry, calendar=fe.Calendar("2031-12-22", "day"))
    found = integral(leap, 72, land, dt=2, out=tmp_path / "out")
    assert found == pytest.approx(0.12 + 0.031 + 0.058 + 0.006, rel=1e-5)
    for path in tmp_path.glob("k*"):
        path.unlink()
    assert -np.log(fe.run(tmp_path / "out" / "case.toml").fields["S"]) == pytest.approx(found, rel=1e-9)


def test_a_stored_case_keeps_the_times_of_a_large_stack(land, tmp_path, monkeypatch):
    monkeypatch.setattr(portable, "SMALL_RASTER_BYTES", 0)
    entry = netcdf(tmp_path / "k.nc", [31, 59, 90], [0.001, 0.003, 0.002], bounds=[[0, 31], [31, 59], [59, 90]])
    found = integral(decay(entry), 70, land, dt=7, out=tmp_path / "out")
    entry["raster"].unlink()
    assert -np.log(fe.run(tmp_path / "out" / "case.toml").fields["S"]) == pytest.approx(found, rel=1e-9)


@pytest.mark.parametrize(("calendar", "period"), [(None, 1), (DAYS, 365), (fe.Calendar("2032-07-01", "week"), 52)])
def test_months_repeat_with_the_models_year(land, tmp_path, calendar, period):
    entry = {"raster": geotiff(tmp_path / "k.tif", 1000 * MONTHS), "times": "months"}
    flows = {"S -> I": f"k*I/{period}", "I -> S": 2 / period}
    model = decay(entry, calendar=calendar, period=period, flows=flows, diffusion=1)
    assert fe.threshold(model, land, dt=period / 48, **QUICK).r0 == pytest.approx(3.25, rel=0.005)


@pytest.mark.parametrize(
    ("keys", "calendar", "message"),
    [
        ({}, None, "no calendar"),
        ({"variable": None}, DAYS, "k, other; choose one"),
        ({"variable": "kk"}, DAYS, "no variable 'kk'"),
        ({"times": "months"}, DAYS, "needs 12 maps"),
        ({"band": 1, "between": "linear"}, DAYS, "follows time"),
    ],
)
def test_a_doubtful_stack_is_refused(tmp_path, keys, calendar, message):
    with pytest.raises(fe.InputError, match=message):
        decay(netcdf(tmp_path / "k.nc", [0, 1], [1, 2]) | keys, calendar=calendar)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"max_age": 20},
        {"flows": {"S -> I": "contact*sick", "I -> R": {"after": 2}}},
    ],
)
def test_a_peak_at_a_jump_is_the_same_whether_or_not_errors_are_estimated(keys):
    """Without them the incidence beside each jump is not worked out."""
    contact = {"table": {"t": [0, 3.1, 4], "c": [2, 0, 0.2]}, "column": "c", "time": "t", "outside": "nearest"}
    sir = {"compartments": ["S", "I", "R"], "infected": ["I"], "flows": {"S -> I": "contact*sick", "I -> R": 0.5}}
    model = fe.Compartments(**sir | keys, sums={"sick": {"of": "I"}}, data={"contact": contact})
    plain, estimated = (
        fe.evolve(model, initial=1e-3, end_time=6, dt=0.25, estimate_error=each) for each in (False, True)
    )
    assert plain.prevalence_max == pytest.approx(estimated.prevalence_max, rel=1e-12)
    assert plain.prevalence_max > 1.002 * plain.series["prevalence"].max()


def test_a_number_may_mark_a_gap_in_a_series():
    def warmth(**keys):
        entry = {"table": {"t": [0, 1, 2], "c": [10, -9999, 20]}, "column": "c", "time": "t", "between": "linear"}
        return parse_datum(entry | keys, "data.warmth")

    assert "give nodata = -9999" in warmth().notes()[0]
    assert warmth(nodata=-9999, missing="nearest").at(1.0, None) == 15
    with pytest.raises(fe.InputError, match="row 3, column 'c' has no value"):
        warmth(nodata=-9999)
