"""A band of a GeoTIFF, an ESRI grid or a NetCDF file, placed on a mesh and read a strip at a time, through rasterio."""

import json
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.maps import netcdf
from fem_epi.data.maps.text_grid import plain_grid
from fem_epi.mesh.gis.crs import DEGREES, Placement, agreed, crs_called, declared, text_of
from fem_epi.mesh.gis.reader import gis_package, require_file

# Formats that hold their own pixels. GDAL has others, which may point to any file or address.
DRIVERS = ("GTiff", "AAIGrid", "EHdr", "AIG")
SIDECARS = (".prj", ".tfw", ".tifw", ".tiffw", ".wld", ".hdr", ".blw")
STRIP_PIXELS = 2_000_000
# Reading takes some 30 s for each billion.
MOST_PIXELS = 2e10
# Many programs fill with the largest single-precision number, and do not say so.
FILL = 1e37
# The tag of a copy that holds only some windows of the original.
WINDOWS_TAG, EVERY_BAND = "FEM_EPI_WINDOWS", 0
# What such a copy has no other room for: a CRS that GeoTIFF cannot state, and that the original had a palette.
CRS_TAG, PALETTE_TAG = "FEM_EPI_CRS", "FEM_EPI_PALETTE"


@dataclass(frozen=True)
class Window:
    """Pixels from the first column and row up to the last. `shift`, in columns, is a turn of the globe, or none."""

    left: int
    top: int
    right: int
    bottom: int
    shift: float = 0.0

    @property
    def pixels(self) -> int:
        return (self.right - self.left) * (self.bottom - self.top)

    def lies_in(self, other: "Window") -> bool:
        return (
            other.left <= self.left
            and other.top <= self.top
            and self.right <= other.right
            and self.bottom <= other.bottom
        )

    def strips(self) -> Iterator["Window"]:
        rows = max(STRIP_PIXELS // (self.right - self.left), 1)
        for top in range(self.top, self.bottom, rows):
            yield Window(self.left, top, self.right, min(top + rows, self.bottom), self.shift)

    @property
    def ranges(self) -> tuple[tuple[int, int], tuple[int, int]]:
        return (self.top, self.bottom), (self.left, self.right)


@dataclass(frozen=True)
class RasterFile:
    """`crs` is the raster's own; None takes its coordinates for the mesh's."""

    dataset: Any
    band: int
    placement: Placement
    crs: str | None
    notes: list[str]
    path: Path

    def pixel_coordinates(self, points: Array) -> Array:
        """The column and row of points of the mesh."""
        x, y = (points if self.crs is None else self.placement.to_crs(points, self.crs)).T
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            raise InputError("part of the mesh has no place in the raster's CRS; check the raster, and both CRSs")
        if self._turn:
            x = x[0] + (x - x[0] + 180) % 360 - 180 if np.ptp(x) > 340 else x
        inverse = ~self.dataset.transform
        return np.column_stack([inverse.a * x + inverse.b * y + inverse.c, inverse.d * x + inverse.e * y + inverse.f])

    @property
    def _turn(self) -> float:
        """The columns in 360 degrees, for a raster in degrees."""
        grid = self.dataset.transform
        return 360 / abs(grid.a) if self.crs and crs_called(self.crs).is_geographic and not grid.d else 0.0

    def windows(self, pixels: Array, margin: float = 0) -> list[Window]:
        """Those that hold these points: two across the edge of a raster of the globe. `margin` is a share."""
        pad = margin * (np.ptp(pixels, axis=0) + 50)
        (left, top), (right, bottom) = pixels.min(axis=0) - pad, pixels.max(axis=0) + pad
        turn = self._turn
        width = min(self.dataset.width, round(turn) or self.dataset.width)
        rows = max(math.floor(top), 0), min(math.ceil(bottom), self.dataset.height)
        found = [
            Window(max(math.floor(left + shift), 0), rows[0], min(math.ceil(right + shift), width), rows[1], shift)
            for shift in dict.fromkeys((0.0, turn, -turn))
        ]
        found = [each for each in found if each.left < each.right and each.top < each.bottom]
        if not found:
            cure = "check its `crs`" if self.placement.known else "if their CRSs differ, give the mesh its `crs`"
            raise InputError(f"the raster does not reach the mesh; it must cover it, so {cure}")
        if (count := sum(each.pixels for each in found)) > MOST_PIXELS:
            raise InputError(
                f"the mesh spans {count:.3g} pixels, and the limit is {MOST_PIXELS:g}; use a coarser raster"
            )
        return found

    @property
    def is_copy(self) -> bool:
        return WINDOWS_TAG in self.dataset.tags()

    @property
    def has_palette(self) -> bool:
        return self.dataset.colorinterp[self.band - 1].name == "palette" or PALETTE_TAG in self.dataset.tags()

    def require_held(self, windows: list[Window]) -> None:
        held = json.loads(self.dataset.tags().get(WINDOWS_TAG, "null"))
        for each in windows if held else ():
            if not any(band in (self.band, EVERY_BAND) and each.lies_in(Window(*sides)) for band, *sides in held):
                raise InputError("this copy holds only the band and window of an earlier run; name the original raster")

    def stored(self, window: Window, nodata: Sequence[float] = (), bands: list[int] | None = None) -> Array:
        """As in the file, with NaN for no-data. `nodata` are fill values that the file does not declare.

        With other `bands` than its own, those are a first axis.
        """
        masked = self.dataset.read(bands or self.band, window=window.ranges, masked=True)
        values = masked.data.astype(np.result_type(masked.dtype, np.float32))
        values[np.ma.getmaskarray(masked) | ~(np.abs(values) < FILL)] = np.nan
        for fill in (each for each in (*nodata, *netcdf.fill_values(self.dataset)) if abs(each) < FILL):
            # A fill such as 1e20 has often been through single precision, whatever the file holds now.
            rounded = fill if fill.is_integer() and abs(fill) < 2**53 else np.float32(fill)
            values[(values == values.dtype.type(fill)) | (values == rounded)] = np.nan
        return values

    def scaled(self, stored: Array, bands: list[int] | None = None) -> Array:
        rows = np.array(bands or self.band)[..., None, None] - 1
        return np.asarray(
            stored.astype(float) * np.take(self.dataset.scales, rows) + np.take(self.dataset.offsets, rows)
        )

    def copy_windows(self, windows: list[Window], path: Path, is_stack: bool = False) -> None:
        """A GeoTIFF on the very same grid, so that it gives the same figures, in which all other tiles take no room."""
        import rasterio

        source = self.dataset
        grid = {name: getattr(source, name) for name in ("width", "height", "count", "crs", "transform")}
        tile = 1024 if source.width * source.height >= 1e9 else 64 if is_stack and source.count > 12 else 256
        layout = {"tiled": True, "blockxsize": tile, "blockysize": tile, "interleave": "band", "sparse_ok": True}
        dtype = np.result_type(source.dtypes[self.band - 1], np.float32)
        with rasterio.open(
            path, "w", "GTiff", dtype=dtype, nodata=np.nan, compress="deflate", **grid, **layout
        ) as copy:
            copy.scales, copy.offsets = source.scales, source.offsets
            copy.update_tags(**netcdf.tags_for_a_copy(rasterio, source, self.path))
            held = [
                [EVERY_BAND if is_stack else self.band, each.left, each.top, each.right, each.bottom]
                for each in windows
            ]
            copy.update_tags(**{WINDOWS_TAG: json.dumps(held)})
            if self.has_palette:
                copy.update_tags(**{PALETTE_TAG: "yes"})
            for strip in (strip for window in windows for strip in window.strips()):
                every, count = list(source.indexes) if is_stack else [self.band], max(1, STRIP_PIXELS // strip.pixels)
                for bands in (every[first : first + count] for first in range(0, len(every), count)):
                    copy.write(self.stored(strip, (), bands), bands, window=strip.ranges)
        # GDAL puts a CRS that GeoTIFF has no keys for beside the file, where it would be left behind.
        path.with_name(f"{path.name}.aux.xml").unlink(missing_ok=True)
        with rasterio.open(path) as copy:
            stated, kept = _stated_crs(source), _stated_crs(copy)
        if stated is not None and (kept is None or not stated.equals(kept, ignore_axis_order=True)):
            with rasterio.open(path, "r+") as copy:
                copy.update_tags(**{CRS_TAG: stated.to_wkt()})


def sidecars(path: Path) -> list[Path]:
    """The other files that hold some of the raster, or its place."""
    beside = [path.with_suffix(case(each)) for each in SIDECARS for case in (str.lower, str.upper)]
    beside += [path.with_name(path.name + each) for each in (".aux.xml", ".msk")]
    return [each for each in dict.fromkeys([*beside, *_beside_geotiff(path)]) if each.is_file()]


def _beside_geotiff(path: Path) -> list[Path]:
    """The files that GDAL reads with it, which it finds under many suffixes and in any letter case."""
    rasterio = gis_package("rasterio", "a raster")
    with (
        suppress(rasterio.errors.RasterioError),
        rasterio.Env(),
        warnings.catch_warnings(action="ignore"),
        rasterio.io.DatasetReader(str(path.absolute()), driver="GTiff") as dataset,
    ):
        return [Path(name) for name in dataset.files[1:] if not name.lower().endswith(".ovr")]
    return []


@contextmanager
def open_raster(
    path: Path, band: int | None, crs: Any, placement: Placement, variable: str | None = None
) -> Iterator[RasterFile]:
    with open_dataset(path, variable) as dataset:
        if dataset.transform.is_identity or dataset.transform.is_degenerate:
            cure = (
                "save it on evenly spaced coordinates, with time first"
                if netcdf.variable_of(dataset)
                else "keep its world file beside it"
            )
            raise InputError(f"{path.name} does not say where it lies; {cure}")
        notes: list[str] = []
        yield RasterFile(dataset, _band(dataset, band), placement, _crs(dataset, crs, placement, notes), notes, path)


@contextmanager
def open_dataset(path: Path, variable: str | None) -> Iterator[Any]:
    require_file(path)
    rasterio = gis_package("rasterio", "a raster")
    # An ESRI grid of text is otherwise rounded to single precision.
    with rasterio.Env(GDAL_CACHEMAX=256 << 20, AAIGRID_DATATYPE="Float64"), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            is_netcdf = netcdf.is_netcdf(path)
            with netcdf.open_variable(rasterio, path, variable) if is_netcdf else _opened(rasterio, path) as dataset:
                if variable not in (None, netcdf.variable_of(dataset)):
                    raise InputError(f"{path.name} has no variable {variable!r}; `variable` is for NetCDF files")
                yield dataset
        except rasterio.errors.RasterioError as error:
            cause = str(error.__cause__ or error)[:120]
            raise InputError(f"{path.name} is damaged or cut off ({cause}); download it again") from None


@contextmanager
def _opened(rasterio: Any, path: Path) -> Iterator[Any]:
    with plain_grid(path) as plain:
        try:
            dataset = rasterio.io.DatasetReader(str(plain.absolute()), driver=list(DRIVERS))
        except rasterio.errors.RasterioIOError:
            cure = "unpack it" if path.suffix.lower() in (".zip", ".gz") else "export it as GeoTIFF, or copy it again"
            raise InputError(
                f"{path.name} is not a whole GeoTIFF, ESRI grid or NetCDF file, which are what is read; {cure}"
            ) from None
        with dataset:
            yield dataset


def _band(dataset: Any, band: int | None) -> int:
    if band is None and dataset.count > 1:
        raise InputError(
            f"the raster has {dataset.count} bands; choose one with `band`, from 1"
            + ', or give times = "months"' * (dataset.count == 12)
        )
    if (band or 1) > dataset.count:
        raise InputError(f"the raster has no band {band}; its last is {dataset.count}")
    if "complex" in dataset.dtypes[(band or 1) - 1]:
        raise InputError("the raster holds complex numbers; give a band of real ones")
    return band or 1


def _stated_crs(dataset: Any) -> Any:
    text = dataset.tags().get(CRS_TAG) or (dataset.crs and dataset.crs.to_wkt())
    return declared(text) if text else declared(DEGREES) if netcdf.is_in_degrees(dataset) else None


def _crs(dataset: Any, given: Any, placement: Placement, notes: list[str]) -> str | None:
    crs = agreed(_stated_crs(dataset), given, "")
    if crs is not None and not placement.known:
        notes.append(f"is in {crs.name}, and the mesh, which has no `crs`, was taken to be in it too")
    if crs is None and placement.known:
        assumed = placement.crs or DEGREES
        notes.append(f"names no CRS, and was taken to be in the outline's, {crs_called(assumed).name}; else give `crs`")
        return assumed
    return text_of(crs) if crs is not None and placement.known else None
