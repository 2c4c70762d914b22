"""A column of a table as a datum: by time, by region, or by both."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.calendar import months_later
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError, blame, file_prefix, refuse_unknown
from fem_epi.data.expressions.expression import constant
from fem_epi.data.maps.map import Map, version_of
from fem_epi.data.maps.sites import Sites, regions_on_cells
from fem_epi.data.tables.bands import TOTAL
from fem_epi.data.tables.cells import Row
from fem_epi.data.tables.dates import MONTH_HEADING, WEEK_HEADING, YEAR_HEADING, Times, looks_like_date, read_times
from fem_epi.data.tables.in_memory import sheet_in_memory
from fem_epi.data.tables.numerals import NO_VALUE
from fem_epi.data.tables.region_labels import RegionLabels, label_key
from fem_epi.data.tables.sheet import Sheet, plain, read_sheet
from fem_epi.data.tables.table_keys import parse_keys
from fem_epi.data.timed.axis import NEAREST, TimeAxis, Timed, TimeKeys
from fem_epi.mesh import overlay
from fem_epi.mesh.gis.layer import Layer
from fem_epi.mesh.mesh import Mesh

# The keys that need each of the two.
FORMS = {"time": ("between", "outside", "dates"), "region": ("by", "names", "counts")}
KEYS = (
    "table",
    "column",
    "where",
    "sheet",
    "encoding",
    "thousands",
    "missing",
    "nodata",
    *FORMS,
    *FORMS["time"],
    *FORMS["region"],
)
EVERY_COLUMN = "*"
# What weather stations write for a gap.
FILL_VALUES = (-99, -99.9, -99.99, -999, -999.9, -9999, -9999.9, -99999)
REMEMBERED_TABLES, REMEMBERED_FRAMES = 16, 64


def is_series(entry: Mapping[str, Any]) -> bool:
    """Whether a table is by time or by region, and not by age."""
    return bool(set(entry) & set(FORMS))


class TimeSeries(Timed):
    def __init__(self, name: str, axis: TimeAxis, keys: TimeKeys, values: Array, notes: list[str]) -> None:
        super().__init__(name, axis, keys)
        self._values, self._notes = values, notes

    def notes(self) -> list[str]:
        return self._notes

    def _frames(self, numbers: Array, sites: Sites | None) -> Array:
        outside = self.keys.outside if isinstance(self.keys.outside, float) else 0.0
        return np.where(numbers < 0, outside, self._values[numbers])[:, None]


@dataclass(frozen=True, eq=False)
class RegionTable(Map):
    """`values` has a row for each time and a column for each of the `labels`, each with the number of its first row.

    The labels are the regions' names, or the values of the outline's property `by`. `missing` serves the others.
    """

    name: str
    labels: dict[str, int]
    values: Array
    by: str | None
    counts: bool
    missing: float | None
    _notes: list[str]
    _matched: WeakKeyDictionary[Mesh, Array] = field(default_factory=WeakKeyDictionary)
    _on_cells: WeakKeyDictionary[Mesh, dict[int, Array]] = field(default_factory=WeakKeyDictionary)

    def notes(self) -> list[str]:
        return self._notes

    def on(self, sites: Sites, frame: int = 0) -> Array:
        mesh = sites.mesh
        if self.counts and (census := self._by_feature(mesh, frame)) is not None:
            return sites.from_counts(overlay.density(mesh, census))
        kept = self._on_cells.setdefault(mesh, {})
        if frame not in kept:
            if len(kept) >= REMEMBERED_FRAMES:
                del kept[next(iter(kept))]
            values = self._of_parts(mesh, frame)
            values = values / [mesh.cell_areas[each].sum() for each in mesh.regions.values()] if self.counts else values
            by_name = dict(zip(mesh.regions, values, strict=False))
            kept[frame] = overlay.on_cells(mesh, values) if self.by else regions_on_cells(mesh, by_name)
        return sites.from_cells(kept[frame])

    def census(self, mesh: Mesh) -> Array | None:
        return self._by_feature(mesh, 0) if self.counts else None

    def by_feature(self, mesh: Mesh) -> Array | None:
        return None if self.counts else self._by_feature(mesh, 0)

    def _by_feature(self, mesh: Mesh, frame: int) -> Array | None:
        """Features that share a row have its value, or share its count by their areas."""
        features = overlay.features_of(mesh)
        if not features or not (self.by or set(features.names) <= set(mesh.regions)):
            return None
        values = self._of_parts(mesh, frame)
        parts = self._parts(mesh) if self.by else features.names
        values = values if self.by else values[list(map(list(mesh.regions).index, parts))]
        if not self.counts:
            return values
        owners = np.unique(parts, return_inverse=True)[1]
        return np.asarray(values * features.areas / np.bincount(owners, features.areas)[owners])

    def _parts(self, mesh: Mesh) -> list[str]:
        """The label of each region, or with `by` of each feature."""
        if self.by is None and not mesh.regions:
            raise InputError(f"{self.name} is by region, and the mesh names none; make it from an outline")
        if self.by is None:
            return list(mesh.regions)
        if not (features := overlay.features_of(mesh)):
            raise InputError("`by` is a property of an outline, and this mesh was not made from one; leave it out")
        return features.labels(self.by)

    def _of_parts(self, mesh: Mesh, frame: int) -> Array:
        if mesh not in self._matched:
            self._matched[mesh] = self._columns(mesh)
        return np.append(self.values[frame], self.missing or 0.0)[self._matched[mesh]]

    def _columns(self, mesh: Mesh) -> Array:
        """Of each of the parts; the last, for one that has no row."""
        parts = self._parts(mesh)
        distinct = list(dict.fromkeys(parts))
        known, columns, strays = RegionLabels((each, k) for k, each in enumerate(distinct)), dict[str, int](), []
        for column, label in enumerate(self.labels):
            if (number := known(label)) is None:
                strays.append(label)
            else:
                columns[distinct[number]] = column
        lacking = [each for each in distinct if each not in columns]
        if not columns or (lacking and self.missing is None):
            raise InputError(f"{self.name} has no row for {_some(lacking)}; {self._cure(mesh, lacking, strays)}")
        notes = [f"{self.name}: the mesh has no region {_some(strays)}, so those rows are not used"] * bool(strays)
        notes += [f"{self.name} has no row for {_some(lacking)}, where it is {self.missing:g}"] if lacking else []
        self._notes.extend(note for note in notes if note not in self._notes)
        return np.array([columns.get(each, -1) for each in parts])

    def _cure(self, mesh: Mesh, lacking: list[str], strays: list[str]) -> str:
        features, own = overlay.features_of(mesh), RegionLabels((each, k) for k, each in enumerate(self.labels))
        for name in Layer(list(features.records)).property_names if features else ():
            if features and all(own(each) is not None for each in features.labels(name)):
                return f'its rows are those of the outline\'s property {name}, so give by = "{name}"'
        if not strays:
            return "add them, or give the value to use there as `missing`"
        nearest = RegionLabels((each, 0) for each in lacking).nearest
        pairs = ", ".join(f'"{each}" = "{nearest(each)}"' for each in strays[:5])
        return (
            f"row {self.labels[strays[0]]} has {strays[0]!r}, which is no region of the mesh, so give names = "
            f"{{ {pairs} }} if that is meant, or the value for a region without a row as `missing`"
        )


class RegionSeries(Timed):
    follows_place = True

    def __init__(self, table: RegionTable, axis: TimeAxis, keys: TimeKeys) -> None:
        super().__init__(table.name, axis, keys)
        self._table = table

    def frame(self, number: int, sites: Sites | None) -> Array:
        assert sites is not None
        return self._table.on(sites, number)[:, 0]

    def notes(self) -> list[str]:
        return self._table.notes()


def _some(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:3])) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


@dataclass(frozen=True)
class _Reading:
    """An entry with its checked keys. It is known by its text and the file's version, so that a fit reads it once."""

    identity: object
    entry: Mapping[str, Any] = field(compare=False)
    timing: TimeKeys = field(compare=False)
    missing: float | str | None = field(compare=False)


def series_from(entry: Mapping[str, Any], key: str) -> Timed | Map:
    """From its entry in `[data]`."""
    refuse_unknown(entry, KEYS, key)
    is_wide, path = entry.get("column") == EVERY_COLUMN, entry["table"]
    for form, names in FORMS.items():
        for name in names if form not in entry and not (is_wide and form == "region") else ():
            if name in entry:
                raise InputError(f"has no meaning without `{form}`; name that column, or remove it", f"{key}.{name}")
    if "column" not in entry or (is_wide and "region" in entry):
        raise InputError('needs the column = "..." of its values, or column = "*" if each region has a column')
    kinds: dict[str, Any] = {"region": str, "by": str, "names": Mapping, "counts": bool}
    for name, kind in (kinds | {"time": str | list | tuple}).items():
        if name in entry and not isinstance(entry[name], kind):
            rule = {"names": 'a table, as in { "as in the file" = "as on the map" }', "counts": "true or false"}
            raise InputError(f"must be {rule.get(name, 'in quotes')}, not {described(entry[name])}", f"{key}.{name}")
    missing, timing = entry.get("missing"), TimeKeys.of(entry, key)
    with blame(f"{key}.missing"):
        missing = missing if missing is None or (missing == NEAREST and "time" in entry) else constant(missing)
    with blame(f"{key}.nodata"):
        entry = {**entry, "nodata": constant(entry["nodata"])} if "nodata" in entry else entry
    if not isinstance(path, str | PathLike):
        return _read.__wrapped__(_Reading(None, entry, timing, missing))
    try:
        identity = repr(entry), Path(path).absolute(), version_of(Path(path)), timing
        return _read(_Reading(identity, entry, timing, missing))
    except InputError as error:
        raise InputError(file_prefix(error, Path(path)) + error.message, error.key, file=Path(path)) from None


@lru_cache(REMEMBERED_TABLES)
def _read(reading: _Reading) -> Timed | Map:
    entry, timing, is_file = reading.entry, reading.timing, reading.identity is not None
    name = Path(entry["table"]).name if is_file else "the table"
    column, where, encoding, thousands, tab = map(entry.get, ("column", "where", "encoding", "thousands", "sheet"))
    keys = parse_keys(name, column, where, None, None, None, encoding, thousands, tab)
    clock = [entry["time"]] if isinstance(entry.get("time"), str) else list(map(str, entry.get("time", ())))
    headings = [*clock, *filter(None, [entry.get("region"), None if column == EVERY_COLUMN else keys.column])]
    if is_file:
        sheet = read_sheet(entry["table"], headings, keys.where, keys.encoding, keys.sheet, has_sections=False)
    else:
        sheet = sheet_in_memory(entry["table"]).where(keys.where or {})
    # The point in a number that Python has written is a decimal point.
    sheet = _without_footnotes(replace(sheet, thousands=keys.thousands or (None if is_file else ",")), clock)
    notes: set[str] = set()
    times = read_times(sheet, clock, timing.calendar, entry.get("dates")) if clock else None
    starts, moments = np.unique(times.start if times else np.zeros(len(sheet.rows)), return_inverse=True)
    cells = _cells(sheet, str(keys.column), clock, entry)
    labels = {label: 0 for label, _, _ in cells} | {label: sheet.rows[row].number for label, row, _ in cells[::-1]}
    values = _values(sheet, cells, labels, moments, reading, headings, notes)
    axis = _axis(times, starts, values, timing, notes) if times else None
    remarks = [f"{name}: {note}" for note in sorted(notes)]
    if axis and "region" not in entry and column != EVERY_COLUMN:
        return TimeSeries(name, axis, timing, values[:, 0], remarks)
    missing = reading.missing if isinstance(reading.missing, float) else None
    table = RegionTable(name, labels, values, entry.get("by"), entry.get("counts", False), missing, remarks)
    return RegionSeries(table, axis, timing) if axis else table


def _without_footnotes(sheet: Sheet, clock: list[str]) -> Sheet:
    """Lines of text alone below the data, such as a source."""
    rows = list(sheet.rows)
    while clock and rows and rows[-1].filled == 1 and any(map(str.isalpha, text := "".join(rows[-1].cells))):
        if looks_like_date(text):
            break
        rows.pop()
    if not rows:
        raise InputError("has no rows under its headings; check it")
    return replace(sheet, rows=rows)


# A value's region, and its row and column in the sheet.
Cell = tuple[str, int, int]


def _cells(sheet: Sheet, column: str, clock: list[str], entry: Mapping[str, Any]) -> list[Cell]:
    rows = range(len(sheet.rows))
    if column == EVERY_COLUMN:
        taken = {sheet.column(name) for name in (*clock, *map(str, entry.get("where") or ()))}
        headed = [(label, k) for k, label in enumerate(sheet.header.cells) if label and k not in taken]
        cells = [(label, row, k) for label, k in headed for row in rows]
    else:
        labels = sheet.cells(sheet.column(entry["region"])) if "region" in entry else [""] * len(rows)
        if "region" in entry and "" in labels:
            raise InputError(
                f"{sheet.place(sheet.rows[labels.index('')], sheet.column(entry['region']))} is empty; name its region"
            )
        cells = list(zip(labels, rows, [sheet.column(column)] * len(rows), strict=True))
    given = {str(name): str(region) for name, region in entry.get("names", {}).items()}
    renamed, regions = RegionLabels((name, k) for k, name in enumerate(given)), list(given.values())
    used = {renamed(label) for label, _, _ in cells}
    for name in (name for k, name in enumerate(given) if k not in used):
        nearest = RegionLabels((label, 0) for label, _, _ in cells).nearest(name)
        raise InputError(f"names has {name!r}, which no row has; did you mean {nearest!r}?")
    spellings: dict[str, str] = {}
    named = (label if (k := renamed(label)) is None else regions[k] for label, _, _ in cells)
    return [(spellings.setdefault(label_key(name), name), *cell[1:]) for name, cell in zip(named, cells, strict=True)]


def _values(
    sheet: Sheet,
    cells: list[Cell],
    labels: Mapping[str, int],
    moments: Array,
    reading: _Reading,
    headings: list[str],
    notes: set[str],
) -> Array:
    """(times, labels), with NaN where a region has no row. Only counts may have several rows, which are added up."""
    for row in sheet.rows:
        sheet.check_width(row)
    texts = [sheet.rows[row].cell(column) for _, row, column in cells]
    places = [sheet.place(sheet.rows[row], column) for _, row, column in cells]
    blank, numbers = np.isin(texts, ["", "-", "N/A", "n/a", "#N/A", "nan", "null", *NO_VALUE]), np.zeros(len(cells))
    if len(filled := np.flatnonzero(~blank)):
        numbers[filled] = sheet.parse([texts[k] for k in filled], [places[k] for k in filled], notes)
    if "nodata" in reading.entry:
        blank |= numbers == reading.entry["nodata"]
    elif len(fills := np.flatnonzero(np.isin(numbers, FILL_VALUES))):
        fill = f"{numbers[fills[0]]:g}"
        notes.add(f"{places[fills[0]]} has {fill}, which is used as a value; if it marks a gap, give nodata = {fill}")
    if blank.all() or (blank.any() and reading.missing is None):
        bridge = f', or missing = "{NEAREST}" to bridge the gap' * ("time" in reading.entry)
        raise InputError(f"{places[blank.argmax()]} has no value; give the one to use there as `missing`{bridge}")
    numbers[blank] = reading.missing if isinstance(reading.missing, float) else np.nan
    if blank.any():
        others = f", nor have {blank.sum() - 1} more of the cells" * int(blank.sum() > 1)
        notes.add(f"{places[blank.argmax()]} has no value{others}, so `missing` serves")
    if reading.entry.get("counts") and (numbers < 0).any():
        raise InputError(f"{places[int((numbers < 0).argmax())]} is negative, which a count cannot be; correct it")
    order = {label: k for k, label in enumerate(labels)}
    slots = np.array([moments[row] * len(order) + order[label] for label, row, _ in cells])
    repeats = np.bincount(slots, minlength=(moments.max() + 1) * len(order))
    if repeats.max() > 1:
        rows = [sheet.rows[cells[k][1]] for k in np.flatnonzero(slots == slots[(repeats[slots] > 1).argmax()])]
        notes.add(_on_repeats(sheet, rows, [*headings, *(reading.entry.get("where") or ())], reading.entry))
    return np.where(repeats > 0, np.bincount(slots, numbers, len(repeats)), np.nan).reshape(-1, len(order))


def _on_repeats(sheet: Sheet, rows: list[Row], headings: list[str], entry: Mapping[str, Any]) -> str:
    """Refuses rows for the same time and region, unless they are parts of a count."""
    taken = {sheet.column(str(name)) for name in headings}
    others = [k for k in range(sheet.header.width) if k not in taken and len({row.cell(k) for row in rows}) > 1]
    words = [k for k in others if not all(row.cell(k).replace(".", "").isdecimal() for row in rows)]
    are_times = any(
        looks_like_date(rows[0].cell(k)) or any(each.search(plain(sheet.header.cell(k))) for each in TIME_HEADINGS)
        for k in others
    )
    is_merger = "region" not in entry or len({row.cell(sheet.column(entry["region"])) for row in rows}) == len(rows)
    if entry.get("counts") and entry.get("names") and is_merger:
        return "the counts of the regions that `names` gives one name are added up"
    has_total = any(TOTAL.match(row.cell(k)) for row in rows for k in words)
    if entry.get("counts") and others and not are_times and not has_total:
        apart = " and ".join(sheet.header.cell(k) for k in (words or others)[:2])
        return f"the rows of one region, which differ in {apart}, are added up"
    what = " and ".join(form for form in FORMS if form in entry)
    cure = sheet.ask_where(rows, words or others, len(rows)) or "keep one of them"
    raise InputError(f"rows {rows[0].number} and {rows[1].number} are for the same {what}; {cure}")


TIME_HEADINGS = (YEAR_HEADING, MONTH_HEADING, WEEK_HEADING)


def _axis(times: Times, starts: Array, values: Array, keys: TimeKeys, notes: set[str]) -> TimeAxis:
    """It fills in the `values` that a region lacks, from its other rows."""
    ends, known = times.end[np.unique(times.start, return_index=True)[1]], ~np.isnan(values)
    points = starts if times.kind == "day" else (starts + ends) / 2
    if not known.any(axis=0).all():
        raise InputError("a region has no value at any time; give the one to use there as `missing`")
    for column, has in zip(values.T, known.T, strict=True):
        held = column[has][np.maximum(np.cumsum(has) - 1, 0)]
        column[:] = np.interp(points, points[has], column[has]) if keys.is_linear else held
        column[: has.argmax()] = keys.outside if isinstance(keys.outside, float) else column[has.argmax()]
    if values.shape[1] > 1 and (lacking := int((~known).any(axis=0).sum())):
        bridged = "are joined across the gaps" if keys.is_linear else "keep their last value there"
        notes.add(f"{lacking} of its {values.shape[1]} regions lack some of its times, and {bridged}")
    end = ends[-1] if keys.is_linear and keys.outside != "repeat" else max(ends[-1], _next_time(starts, keys))
    axis, latest = TimeAxis.of(starts, end, points, keys), starts[known.argmax(axis=0).max()]
    return axis if keys.outside is not None else replace(axis, covered=(latest, end))


def _next_time(starts: Array, keys: TimeKeys) -> float:
    """Where a next row would be, if they are evenly spaced in time or in months. Otherwise the last."""
    gaps, calendar = np.diff(starts), keys.calendar
    if len(gaps) and calendar and gaps.min() >= 27 * calendar.day:
        months = np.diff(calendar.stamps(starts).astype("datetime64[M]")).astype(int)
        if not np.ptp(months) and months[0] and np.ptp(gaps) <= 3.01 * calendar.day and np.ptp(gaps):
            return calendar.time(months_later(calendar.moment(starts[-1]), int(months[0])))
    is_even = len(gaps) and np.ptp(gaps) <= 0.05 * gaps.mean()
    return float(starts[-1] + (gaps.mean() if is_even else 0))
