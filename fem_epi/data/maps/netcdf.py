"""What the CF conventions add to a raster: its variables, and the times of its steps."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.calendar import months_later
from fem_epi.core.errors import InputError, suggest

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# In a copy as GeoTIFF, the variable and the bounds of its times.
VARIABLE_TAG, BOUNDS_TAG = "FEM_EPI_VARIABLE", "FEM_EPI_BOUNDS"
UNITS = re.compile(
    r"\s*([a-z]+?)s? +since +(\d{1,4})-(\d\d?)(?:-(\d\d?))?(?:[ t]+(\d\d?)(?::(\d\d?)(?::(\d\d?))?)?)?", re.IGNORECASE
)
EASTWARD = re.compile(r"x|lon(?:gitude)?|degrees?_?e(?:ast)?|projection_x_coordinate", re.IGNORECASE)
DAYS_IN = {"day": 1, "d": 1, "hour": 1 / 24, "hr": 1 / 24, "h": 1 / 24, "week": 7}
DAYS_IN |= {"minute": 1 / 1440, "min": 1 / 1440, "second": 1 / 86400, "sec": 1 / 86400, "s": 1 / 86400}
NO_LEAP = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
# The calendars of climate models, by the lengths of their months.
MODEL_MONTHS: dict[str, tuple[int, ...]] = {"360_day": (30,) * 12}
MODEL_MONTHS |= dict.fromkeys(("noleap", "365_day", "no_leap"), NO_LEAP)
MODEL_MONTHS |= dict.fromkeys(("all_leap", "366_day"), (31, 29, *NO_LEAP[2:]))


def is_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in SIGNATURES


def open_variable(rasterio: Any, path: Path, variable: str | None) -> Any:
    """It may be left out if the file has only one map."""
    with rasterio.io.DatasetReader(str(path.absolute()), driver="netCDF") as whole:
        names = [each.rpartition(":")[2] for each in whole.subdatasets] or [variable_of(whole)]
    maps = [name for name in names if name and not re.search(r"(?:bnds|bounds)$", name)]
    if variable is None and len(maps) != 1:
        raise InputError(f"{path.name} has the variables {', '.join(maps) or 'none'}; choose one with `variable`")
    if variable is not None and variable not in names:
        raise InputError(f"{path.name} has no variable {variable!r}; {suggest(variable, maps)}")
    *_, rows, _ = ["", "", *_dimensions(path, variable or maps[0])]
    dataset = _opened(rasterio, path, variable or maps[0])
    said = [rows, *(dataset.tags().get(f"{rows}#{part}", "") for part in ("units", "axis", "standard_name"))]
    return Transposed(dataset) if any(EASTWARD.fullmatch(each) for each in said) else dataset


def _dimensions(path: Path, variable: str) -> list[str]:
    """Their names, which GDAL does not give. It would also read the missing end of a classic file as zeros."""
    with path.open("rb") as file:
        signature = file.read(4)
    if signature == SIGNATURES[-1]:
        import h5py

        with suppress(OSError, KeyError, RuntimeError), h5py.File(path, "r", locking=False) as file:
            return [each[0].name.rpartition("/")[2] if len(each) else "" for each in file[variable].dims]
    if signature not in SIGNATURES[:2]:
        return []
    from scipy.io import netcdf_file

    try:
        with netcdf_file(path, mmap=True) as file:
            return list(file.variables[variable].dimensions)
    except (ValueError, TypeError, LookupError):
        raise InputError(f"{path.name} is damaged or cut off; download it again") from None


class Transposed:
    """A variable whose rows run east, as some satellite products have it, shown with its rows running north."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.width, self.height, grid = dataset, dataset.height, dataset.width, dataset.transform
        self.transform = grid if grid.is_identity else type(grid)(grid.e, 0, grid.f, 0, grid.a, grid.c)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._dataset, name)

    def __enter__(self) -> "Transposed":
        return self

    def __exit__(self, *fault: object) -> None:
        self._dataset.close()

    def read(self, bands: Any, window: Any, masked: bool) -> Any:
        return self._dataset.read(bands, window=window[::-1], masked=masked).swapaxes(-1, -2)


def _opened(rasterio: Any, path: Path, variable: str) -> Any:
    return rasterio.io.DatasetReader(f'NETCDF:"{path.absolute()}":{variable}', driver="netCDF")


def variable_of(dataset: Any) -> str:
    """Empty for a raster that has none."""
    return str(dataset.tags().get(VARIABLE_TAG) or (dataset.count and dataset.tags(1).get("NETCDF_VARNAME")) or "")


def is_in_degrees(dataset: Any) -> bool:
    """By the units of its coordinates, which is all that many files say."""
    return any(
        name.endswith("#units") and re.fullmatch(r"degrees?_?e(?:ast)?", value.lower())
        for name, value in dataset.tags().items()
    )


def fill_values(dataset: Any) -> list[float]:
    """A variable may have a `missing_value` beside its `_FillValue`."""
    return _numbers(dataset.tags().get(f"{variable_of(dataset)}#missing_value", ""))


def _numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in text.strip("{}").split(",") if each]
    except ValueError:
        return []


def time_dimension(dataset: Any) -> str | None:
    """Refuses a variable that has another dimension too, such as levels."""
    tags = dataset.tags()
    names = list(filter(None, tags.get("NETCDF_DIM_EXTRA", "").strip("{}").split(",")))
    time = next((name for name in names if UNITS.match(tags.get(f"{name}#units", ""))), None)
    sizes = {name: (_numbers(tags.get(f"NETCDF_DIM_{name}_DEF", "")) or [1])[0] for name in names}
    if len(long := [name for name in names if sizes[name] > 1]) > 1:
        raise InputError(f"the variable runs over {' and '.join(long)}; save it for a single one of all but time")
    return time if time in long or not long else None


def time_bounds(rasterio: Any, dataset: Any, path: Path) -> list[float]:
    """Where each step opens and then where it closes, in the file's units, if it says."""
    tags = dataset.tags()
    if BOUNDS_TAG in tags:
        return list(json.loads(tags[BOUNDS_TAG]))
    name = next(
        (
            value
            for key, value in tags.items()
            if key.endswith("#bounds") and UNITS.match(tags.get(key[:-6] + "units", ""))
        ),
        None,
    )
    if name is None:
        return []
    try:
        with _opened(rasterio, path, name) as variable:
            bounds = np.sort(variable.read(1).astype(float), axis=1)
    except rasterio.errors.RasterioError:
        return []
    return bounds[np.argsort(bounds[:, 0])].ravel().tolist() if bounds.shape == (dataset.count, 2) else []


def tags_for_a_copy(rasterio: Any, dataset: Any, path: Path) -> dict[str, str]:
    """What a GeoTIFF needs to be read as this variable is."""
    if not (variable := variable_of(dataset)):
        return {}
    kept = {
        name: value
        for name, value in dataset.tags().items()
        if name.startswith("NETCDF_DIM") or name.endswith(("#units", "#calendar"))
    }
    return kept | {VARIABLE_TAG: variable, BOUNDS_TAG: json.dumps(time_bounds(rasterio, dataset, path))}


def stamps(dataset: Any, dimension: str) -> list[float]:
    return _numbers(dataset.tags().get(f"NETCDF_DIM_{dimension}_VALUES", ""))


def moments(tags: Mapping[str, str], dimension: str, values: list[float]) -> list[datetime]:
    """A climate model's day is the real day of the same date; a month of 30 days is stretched over the real one."""
    found, calendar = UNITS.match(tags[f"{dimension}#units"]), tags.get(f"{dimension}#calendar", "standard").lower()
    assert found
    unit, (year, month, day, *clock) = found[1].lower(), (int(each or 0) for each in found.groups()[1:])
    late = max(day, 1) - 1 + (clock[0] + (clock[1] + clock[2] / 60) / 60) / 24
    try:
        if unit in ("month", "year"):
            months = (divmod(each * (12 if unit == "year" else 1) + 1e-9, 1) for each in values)
            return [_within(datetime(max(year, 1), month, 1), int(whole), late + 28 * part) for whole, part in months]
        days = late + np.array(values) * DAYS_IN[unit]
        if calendar in MODEL_MONTHS:
            return [_of_model(year, month, each, MODEL_MONTHS[calendar]) for each in days.tolist()]
        if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
            raise KeyError(calendar)
        # Before 1582 the standard calendar is Julian, and some reanalyses count from the year 1.
        early = year - (month < 3)
        days += (early // 100 - early // 400 - 2) * (year < 1583 and calendar != "proleptic_gregorian")
        return [_within(datetime(year, month, 1), 0, each) for each in days.tolist()]
    except (KeyError, ValueError, OverflowError):
        raise InputError(
            f"its times, in {tags[f'{dimension}#units']!r} of the {calendar} calendar, cannot be read as dates; save "
            "them in days since a date, in the standard calendar"
        ) from None


def _within(opening: datetime, months: int, days: float) -> datetime:
    return months_later(opening, months) + timedelta(seconds=round(days * 86400))


def _of_model(year: int, month: int, days: float, lengths: tuple[int, ...]) -> datetime:
    starts = np.cumsum([0, *lengths])
    years, rest = divmod(days + starts[month - 1] + 1e-7, starts[-1])
    month = int(np.searchsorted(starts, rest, "right")) - 1
    opening = datetime(year + int(years), month + 1, 1)
    real = (months_later(opening, 1) - opening).days
    is_stretched = real < lengths[month] or lengths[1] == 30
    return _within(opening, 0, (rest - starts[month]) * (real / lengths[month] if is_stretched else 1))
