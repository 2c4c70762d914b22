"""Reads a table of observations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_epi.core.checks import as_path
from fem_epi.core.errors import InputError, blame, suggest
from fem_epi.data.bands import parse_band, upper_ends
from fem_epi.data.cells import Row
from fem_epi.data.numerals import parse_numbers
from fem_epi.data.sheet import Sheet, plain, read_sheet

TEXTS, NUMBERS = ("quantity", "region", "age"), ("value", "sd", "positive", "tested", "x", "y", "lon", "lat", "time")
OTHER_HEADINGS = {"longitude": "lon", "latitude": "lat"}
# Cells that stand for nothing given.
EMPTY = {"", "na", "n/a", "nan", "none", "-"}


@dataclass(frozen=True)
class Observation:
    """`value` has the error `sd`, or is the share of `tested` that were positive. `place` holds coordinates by name."""

    row: int
    quantity: str
    value: float
    sd: float | None
    tested: float | None
    region: str | None
    place: dict[str, float]
    ages: tuple[float, float] | None
    time: float | None

    @property
    def is_arrival(self) -> bool:
        return plain(self.quantity) == "arrival time"

    def refusal(self, message: str) -> InputError:
        return InputError(f"row {self.row}: {message}", "observations")


def read_observations(source: str | Path | Mapping[str, Any]) -> tuple[list[Observation], list[str]]:
    """From a file, or from columns by name; and notes on what was passed over."""
    with blame("observations"):
        sheet = (
            _sheet_of(source) if hasattr(source, "keys") else read_sheet(as_path(source, "observations"), ["quantity"])
        )
        headings = [OTHER_HEADINGS.get(plain(cell), plain(cell)) for cell in sheet.header.cells]
        if "quantity" not in headings:
            raise InputError(f"no column is headed 'quantity'; {suggest('quantity', filter(None, sheet.header.cells))}")
        for name in {name for name in (*TEXTS, *NUMBERS) if headings.count(name) > 1}:
            raise InputError(f"row {sheet.header.number}: two columns are headed {name!r}; rename one")
        for row in sheet.rows:
            sheet.check_width(row)
        # Lines of text under the table are footnotes.
        rows = sheet.rows[: max((k + 1 for k, row in enumerate(sheet.rows) if row.filled > 1), default=0)]
        if not rows:
            raise InputError("has no rows under its headings; add one for each observation")
        columns = {name: _column(sheet, rows, k, name) for k, name in enumerate(headings) if name in (*TEXTS, *NUMBERS)}
        ages = _age_bands(columns.get("age", {}))
        found = [
            _observation(
                row.number, {name: each[row.number] for name, each in columns.items() if row.number in each}, ages
            )
            for row in rows
        ]
    others = [cell for cell, name in zip(sheet.header.cells, headings, strict=True) if cell and name not in columns]
    notes = [f"the observations' columns {', '.join(others)} are not used; those read are {', '.join(TEXTS + NUMBERS)}"]
    return found, notes if others else []


def _sheet_of(columns: Any) -> Sheet:
    """Rows are numbered as in a file, with the headings as row 1."""
    names = list(columns.keys())
    cells = [
        [each] if isinstance(each := columns[name], str) or not hasattr(each, "__len__") else list(each)
        for name in names
    ]
    count = max(map(len, cells), default=0)
    if any(len(each) not in (1, count) for each in cells):
        raise InputError("its columns differ in length; give each one value, or one for every row")
    rows = [
        Row(k + 2, ["" if (cell := each[k % len(each)]) is None else str(cell) for each in cells]) for k in range(count)
    ]
    return Sheet([], Row(1, list(map(str, names))), rows, ",", [0] * len(names))


def _column(sheet: Sheet, rows: list[Row], column: int, name: str) -> dict[int, Any]:
    """The cells that hold something, by row. A region may well be called NA."""
    filled = [row for row in rows if row.cell(column).casefold() not in (EMPTY - {"na"} if name == "region" else EMPTY)]
    cells: list[Any] = [row.cell(column) for row in filled]
    if name in NUMBERS:
        cells = parse_numbers(cells, [sheet.place(row, column) for row in filled], sheet.separator)
    return {row.number: cell for row, cell in zip(filled, cells, strict=True)}


def _age_bands(labels: Mapping[int, str]) -> dict[str, tuple[float, float] | None]:
    """As in other tables, `0-4, 5-9` include their last year and `0-5, 5-10` do not. A bare age is one year."""
    bands = {}
    for row, label in labels.items():
        if plain(label) not in ("all", "all ages", "total"):
            if (band := parse_band(label)) is None or (band.upper is not None and band.upper < band.lower):
                raise InputError(
                    f"row {row}: {label!r} is not an age band; write it as in 0-4 or 85+ (as text, not as a date)"
                )
            bands[label] = band
    ordered = sorted(bands, key=lambda label: bands[label].lower)
    ranges = [label for label in ordered if bands[label].unit]
    ends = dict(zip(ranges, upper_ends([bands[label] for label in ranges]), strict=True)) if ranges else {}
    spans = {label: (band.lower, ends.get(label) or band.upper or band.lower + 1) for label, band in bands.items()}
    return {label: spans.get(label) for label in labels.values()}


def _observation(row: int, cells: dict[str, Any], ages: Mapping[str, tuple[float, float] | None]) -> Observation:
    def refuse(message: str) -> InputError:
        return InputError(f"row {row}: {message}")

    if "quantity" not in cells:
        raise refuse("the quantity is empty; name one, such as prevalence")
    given = {name for name in ("value", "sd", "positive", "tested") if name in cells}
    if given not in ({"value", "sd"}, {"positive", "tested"}):
        raise refuse(f"has {' and '.join(sorted(given)) or 'no number'}; give value and sd, or positive and tested")
    if "sd" in given and not 0 < cells["sd"] < math.inf:
        raise refuse(f"sd is {cells['sd']:g}; it must be positive")
    if "tested" in given and not (0 <= cells["positive"] <= cells["tested"] and cells["tested"] > 0):
        counts = f"positive is {cells['positive']:g} and tested is {cells['tested']:g}"
        raise refuse(f"{counts}; tested must be above 0, and positive from 0 to tested")
    place: dict[str, float] = {name: cells[name] for name in ("x", "y", "lon", "lat") if name in cells}
    if place and "region" in cells:
        raise refuse("has both a region and a point; leave one of them empty")
    value = cells["value"] if "value" in given else cells["positive"] / cells["tested"]
    return Observation(
        row,
        cells["quantity"],
        value,
        cells.get("sd"),
        cells.get("tested"),
        cells.get("region"),
        place,
        ages.get(cells.get("age", "")),
        cells.get("time"),
    )
