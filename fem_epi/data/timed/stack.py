"""Rasters that follow time: the steps of NetCDF files, or twelve months. Frames are read as they are used."""

import glob
import re
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import lru_cache
from os import PathLike
from os.path import commonprefix
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.calendar import NO_CALENDAR, months_later
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.data.maps import netcdf
from fem_epi.data.maps.map import MAP_KEYS, STACK_KEYS, Map, Raster, map_from
from fem_epi.data.maps.raster import LikeBands, on_nodes
from fem_epi.data.maps.raster_file import open_dataset
from fem_epi.data.maps.sites import Sites
from fem_epi.data.tables.dates import month_called
from fem_epi.data.timed.axis import TimeAxis, Timed, TimeKeys
from fem_epi.mesh.gis.reader import gis_package
from fem_epi.mesh.mesh import Mesh

# For each mesh, the bytes of the frames on its nodes that are kept.
KEPT_BYTES = 256e6
REMEMBERED_FILES = 256


class FileSteps(NamedTuple):
    """A file's number of `bands` and, if it has a time axis, the moment of each. Some give their `bounds` too."""

    bands: int
    moments: Sequence[datetime] = ()
    bounds: Sequence[tuple[datetime, datetime]] = ()


class _OnMesh:
    """What has been read for one mesh. It serves every model of a study."""

    def __init__(self) -> None:
        self.frames, self.size = OrderedDict[object, Array](), 0
        self.readers: dict[object, LikeBands | None] = {}
        self.notes: dict[object, list[str]] = {}

    def keep(self, key: object, values: Array) -> None:
        self.size += values.nbytes * (key not in self.frames)
        self.frames[key] = values
        while self.size > KEPT_BYTES and len(self.frames) > 1:
            self.size -= self.frames.popitem(last=False)[1].nbytes


_on_meshes: WeakKeyDictionary[Mesh, _OnMesh] = WeakKeyDictionary()


class Stack(Timed):
    """Each of its `frames` is a band of a raster."""

    follows_place = True

    def __init__(self, frames: Sequence[tuple[Raster, int]], axis: TimeAxis, keys: TimeKeys) -> None:
        super().__init__(frames[0][0].path.name, axis, keys)
        self.frames, self._notes = frames, list[str]()
        # What tells the files apart, as text, which is quick to look up.
        self._files = {raster: repr((raster.path, raster.version, raster.keys)) for raster in dict(frames)}

    def notes(self) -> list[str]:
        return self._notes

    def frame(self, number: int, sites: Sites | None) -> Array:
        assert sites is not None
        (raster, band), kept = self.frames[number], _on_meshes.setdefault(sites.mesh, _OnMesh())
        file = self._files[raster]
        if (file, band) not in kept.frames:
            self._read(raster, band, sites.mesh, kept)
        kept.frames.move_to_end((file, band))
        # Those of one frame stand for all, which would repeat them with other digits.
        self._notes = self._notes or kept.notes[file]
        return (sites.from_counts if raster.keys.counts else sites.from_nodes)(kept.frames[file, band])[:, 0]

    def _read(self, raster: Raster, band: int, mesh: Mesh, kept: _OnMesh) -> None:
        """The first band of a file is read with every check, and those that are like it many at a time."""
        file, keys = self._files[raster], replace(raster.keys, band=band)
        if file in kept.notes and file not in kept.readers:
            kept.readers[file] = LikeBands.of(raster.path, mesh, keys)
        # A stack that is too large to keep is read ahead only while it is gone through in order.
        reads_ahead = (file, band - 1) in kept.frames or 8 * len(mesh.points) * len(self.frames) < KEPT_BYTES
        found = reader.read(band, reads_ahead) if (reader := kept.readers.get(file)) else {}
        if band not in found:
            try:
                read = on_nodes(raster.path, mesh, keys)
            except InputError as error:
                raise InputError(f"{raster.path.name}, band {band}: {error.message}", error.key) from None
            found[band], kept.notes[file] = read.values, kept.notes.get(file) or read.notes
        for each in sorted(found, reverse=True):
            kept.keep((file, each), found[each])


def raster_from(entry: Mapping[str, Any], key: str) -> Map | Timed:
    """From its entry in `[data]`. It follows time if it is of months, or has a time axis and no `band` is chosen."""
    refuse_unknown(entry, MAP_KEYS, key)
    own = {name: value for name, value in entry.items() if name not in STACK_KEYS}
    paths, keys, times = files_of(entry["raster"], f"{key}.raster"), TimeKeys.of(entry, key), entry.get("times")
    rasters: list[Any] = [map_from(own | {"raster": path}, key) for path in paths]
    if times is not None and (not isinstance(times, str) or times != "months"):
        raise InputError(f'must be "months", not {described(times)}; a NetCDF file has its own times', f"{key}.times")
    band, is_one = rasters[0].keys.band, len(rasters) == 1 and times is None
    may_be_timed = not is_one or (band is None and (entry.get("variable") or netcdf.is_netcdf(paths[0])))
    steps = [_steps(each.path, each.version, each.keys.variable) for each in rasters if may_be_timed]
    steps = [FileSteps(1)] * len(rasters) if band else steps
    if is_one and not (steps and len(steps[0].moments) > 1):
        for name in sorted(set(entry) & set(STACK_KEYS)):
            raise InputError('is for a raster that follows time; give times = "months", or remove it', f"{key}.{name}")
        return rasters[0]  # type: ignore[no-any-return]
    frames = [(each, band or k + 1) for each, file in zip(rasters, steps, strict=True) for k in range(file.bands)]
    moments, bounds = ([each for file in steps for each in getattr(file, part)] for part in ("moments", "bounds"))
    if len(bounds) == len(frames):
        moments = [low + (high - low) / 2 for low, high in bounds]
    if times:
        if keys.outside is not None:
            raise InputError("has no meaning for the months of every year; remove it", f"{key}.outside")
        return Stack(_by_month(frames, moments), TimeAxis.of_months(keys), keys)
    if len(moments) < len(frames):
        raise InputError('has several files without times; give times = "months" if they are the months of a year')
    order = sorted(range(len(frames)), key=moments.__getitem__)
    spans = sorted(bounds) if len(bounds) == len(frames) else _spans(sorted(moments))
    return Stack([frames[k] for k in order], _axis(sorted(moments), spans, keys), keys)


def files_of(given: Any, key: str) -> list[Path]:
    """A path, a list of them, or a pattern with `*`, whose files come in the order of their numbers or months."""
    listed = list(given) if isinstance(given, list | tuple) else [given]
    if not listed or not all(isinstance(each, str | PathLike) for each in listed):
        raise InputError(f"must be a path in quotes, or a list of them, not {described(given)}", key)
    if len(listed) > 1 or "*" not in str(listed[0]) or Path(listed[0]).exists():
        return [Path(each) for each in listed]
    pattern = "*".join(map(glob.escape, str(listed[0]).split("*")))
    names = [
        each
        for each in glob.glob(pattern)
        if not re.search(r"\.(?:xml|prj|tfw|hdr|ovr|txt)$", each) or each.endswith(Path(pattern).suffix or "/")
    ]
    if not names:
        raise InputError(f"no file matches {listed[0]}; check the path", key)
    start = len(re.sub(r"[^\W_]*$", "", commonprefix(names)))
    months = {name: [*filter(None, map(month_called, re.findall("[a-z]+", name[start:].lower())))] for name in names}
    numbers = {name: [int(each) for each in re.findall(r"\d+", name)] for name in names}
    for ranks in (months, numbers):
        if len({tuple(each) for each in ranks.values()}) == len(names):
            return [Path(name) for name in sorted(names, key=ranks.__getitem__)]
    raise InputError(f"the names that match {listed[0]} do not show their order; list the files", key)


@lru_cache(REMEMBERED_FILES)
def _steps(path: Path, version: object, variable: str | None) -> FileSteps:
    with open_dataset(path, variable) as dataset:
        if not (dimension := netcdf.time_dimension(dataset)):
            return FileSteps(dataset.count)
        tags, bounds = dataset.tags(), netcdf.time_bounds(gis_package("rasterio", "a raster"), dataset, path)
        stamps = netcdf.stamps(dataset, dimension)
        ends, ranks = netcdf.moments(tags, dimension, bounds), np.argsort(np.argsort(stamps)).tolist()
        spans = [(ends[2 * k], ends[2 * k + 1]) for k in ranks if ends and ends[2 * k] < ends[2 * k + 1]]
        return FileSteps(dataset.count, netcdf.moments(tags, dimension, stamps), spans)


def _by_month(frames: list[tuple[Raster, int]], moments: list[datetime]) -> list[tuple[Raster, int]]:
    """January comes first, unless the steps have dates that say otherwise."""
    if len(frames) != 12:
        cure = "leave out `times` to follow their own dates" if moments else "give twelve bands, steps or files"
        raise InputError(f'times = "months" needs 12 maps, and there are {len(frames)}; {cure}')
    months = [each.month for each in moments]
    return [frames[months.index(k + 1)] for k in range(12)] if len(set(months)) == 12 else frames


def _spans(moments: list[datetime]) -> list[tuple[datetime, datetime]]:
    """A step of a day, a month or a year is the one that its stamp lies in, since a mean may be stamped anywhere."""
    gaps = [later - earlier for earlier, later in zip(moments, moments[1:], strict=False)]
    days, dates = min(gaps) / timedelta(1), [datetime(*each.timetuple()[:3]) for each in moments]
    if days == 1:
        return [(each, each + timedelta(1)) for each in dates]
    for months in (1, 12):
        firsts = [each.replace(day=1, month=each.month if months == 1 else 1) for each in dates]
        if (
            abs(days / (30.4 * months) - 1) < 0.09
            and len(set(firsts)) == len(firsts)
            and np.ptp([each.day % 28 for each in dates]) < 5 + 23 * (len(set(gaps)) > 1)
        ):
            return [(each, months_later(each, months)) for each in firsts]
    return list(zip(moments, [*moments[1:], moments[-1] + gaps[-1]], strict=True))


def _axis(moments: list[datetime], spans: list[tuple[datetime, datetime]], keys: TimeKeys) -> TimeAxis:
    if keys.calendar is None:
        raise InputError(
            f"has times, from {moments[0]:%Y-%m-%d} to {moments[-1]:%Y-%m-%d}, and there is no calendar; "
            f'{NO_CALENDAR}; or give times = "months" for the months of every year, or choose one step by `band`'
        )
    starts, ends = (np.array([keys.calendar.time(each) for each in side]) for side in zip(*spans, strict=True))
    if not (np.diff(starts) > 0).all():
        raise InputError(f"has two steps for {moments[int((np.diff(starts) <= 0).argmax())]:%Y-%m-%d %H:%M}; keep one")
    lengths = ends - starts
    if (gaps := starts[1:] - ends[:-1] > np.maximum(1.01 * keys.calendar.day, lengths[:-1] / 2)).any():
        first = int(gaps.argmax())
        if keys.outside is None:
            raise InputError(
                f"has no step from {spans[first][1]:%Y-%m-%d} to {spans[first + 1][0]:%Y-%m-%d}; add it, or give "
                'outside = "nearest" to let the step before hold'
            )
    # A value for a stretch of time stands at its middle, and one for an instant at that.
    are_instants = [each for each, _ in spans] == moments and lengths.max() < 0.99 * keys.calendar.day
    return TimeAxis.of(starts, ends[-1], starts if are_instants else (starts + ends) / 2, keys)
