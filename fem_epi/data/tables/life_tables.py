"""A rate by age from a sheet: down a column, or along one row under a row of bands."""

import math
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.tables.age_column import EARLIEST_YEAR, age_labels, find_age_column
from fem_epi.data.tables.bands import TOTAL, UNKNOWN, Band, Bands, join_bands, parse_band
from fem_epi.data.tables.cells import Row
from fem_epi.data.tables.numerals import NO_VALUE, is_numeral
from fem_epi.data.tables.sheet import Sheet, plain

# The bands, and the value in each; NaN where the table marks it as missing.
Reading = tuple[tuple[Bands, ...], Array]


def down_column(sheet: Sheet, target: int, ages: str | None, outside: float | None, notes: set[str]) -> Reading:
    column = find_age_column(sheet, target, ages, notes)
    body, bands = banded_rows(sheet, age_labels(sheet, column, target), target, notes)
    repeats = max(Counter(band.lower for band in bands).values())
    others = [k for k in range(sheet.header.width) if k not in (column, target)]
    if repeats > 1 and (cure := sheet.ask_where(body, others, repeats)):
        raise InputError(f"the column {sheet.header.cell(column)!r} has an age {repeats} times: {cure}")
    cells, places = [row.cell(target) for row in body], [sheet.place(row, target) for row in body]
    axis = _joined(bands, [f"row {row.number}" for row in body], outside, notes)
    return (axis,), _by_band(axis, cells, places, sheet, outside, notes)


def band_columns(header: Row) -> list[int]:
    """The columns that are headed by an age band, and not by a year."""
    bands = map(parse_band, header.cells)
    return [k for k, band in enumerate(bands) if band and band.lower < EARLIEST_YEAR]


def rows_named(sheet: Sheet, name: str) -> Sheet | None:
    """For a table on its side, in which the name starts a row and the ages run along one above."""
    rows = [*sheet.titles, sheet.header, *sheet.rows]
    for top, header in enumerate(rows[: len(sheet.titles) + 1]):
        columns = band_columns(header)
        if len(columns) > 1 and plain(name) not in map(plain, header.cells):
            named = [row for row in rows[top + 1 :] if plain(name) in map(plain, row.cells[: columns[0]])]
            if named and all(is_numeral(row.cell(columns[0])) for row in named):
                return replace(sheet, titles=rows[:top], header=header, rows=named)
    return None


def along_row(sheet: Sheet, outside: float | None, notes: set[str]) -> Reading:
    """The sheet must be left with one row of numbers."""
    columns = band_columns(sheet.header)
    rows = [row for row in sheet.rows if any(is_numeral(row.cell(k)) for k in columns)]
    if len(rows) != 1:
        cure = sheet.ask_where(rows, range(columns[0]), len(rows)) or "leave one"
        raise InputError(f"ages head the columns, and {len(rows)} rows have values: {cure}")
    sheet.check_width(rows[0])
    bands = [band for band in map(parse_band, map(sheet.header.cell, columns)) if band]
    axis = _joined(bands, [sheet.place(sheet.header, k) for k in columns], outside, notes)
    cells, places = [rows[0].cell(k) for k in columns], [sheet.place(rows[0], k) for k in columns]
    return (axis,), _by_band(axis, cells, places, sheet, outside, notes)


def banded_rows(sheet: Sheet, labels: list[str], target: int, notes: set[str]) -> tuple[list[Row], list[Band]]:
    """The rows with a band. Units above, notes below, totals and unknown ages are passed over, and nothing else."""
    parsed = [parse_band(label) for label in labels]
    found = [k for k, band in enumerate(parsed) if band]
    if not found:
        raise InputError("no row starts with an age band; label the rows as in 0-4, 5-9, 10+")
    for k, (row, label) in enumerate(zip(sheet.rows, labels, strict=True)):
        if parsed[k]:
            sheet.check_width(row)
        elif UNKNOWN.fullmatch(label) and not found[0] < k < found[-1]:
            notes.add(f"row {row.number}, whose age is {label}, was left out")
        elif row.cell(target) == "%":
            raise InputError(f"row {row.number} gives the unit %; remove it, and write % after each number")
        elif not TOTAL.match(label) and (found[0] < k < found[-1] or _holds_value(sheet, row, target)):
            cause = f"{label[:40]!r} is not an age band" if label else "the age is empty"
            raise InputError(f"row {row.number}: {cause}; write it as in 0-4 or 85+ (as text, not as a date)")
    return [sheet.rows[k] for k in found], [band for band in parsed if band]


def _holds_value(sheet: Sheet, row: Row, target: int) -> bool:
    # Spaces cut a footnote into cells, of which any may be a number.
    footnote = sheet.separator == " " and row.width != sheet.header.width and not row.cells[0][:1].isdigit()
    return (
        bool(re.fullmatch(r"(?=.*\d)[-+\d.,eE% ]+", row.cell(target)))
        and not footnote
        and not TOTAL.match(row.cells[0])
    )


def _joined(bands: list[Band], places: list[str], outside: float | None, notes: set[str]) -> Bands:
    lowers = sorted(band.lower for band in bands)
    last = max(bands, key=lambda band: band.lower)
    if outside is not None and last.upper is None and len(bands) > 1 and 0 < lowers[0] <= lowers[-2] < lowers[-1]:
        # Births at 15, 16, ..., 49 do not go on for life.
        end = 2 * lowers[-1] - lowers[-2]
        bands = [replace(band, upper=end) if band is last else band for band in bands]
        notes.add(f"the last band was taken to end at {end:g}; write {last.lower:g}+ if it serves all greater ages")
    return join_bands(bands, places, fill=outside is not None)


def _by_band(
    axis: Bands, cells: list[str], places: list[str], sheet: Sheet, outside: float | None, notes: set[str]
) -> Array:
    given = [k for k, cell in enumerate(cells) if cell not in NO_VALUE] or [0]
    values = np.full(len(cells) + 1, math.nan)
    values[given] = sheet.parse([cells[k] for k in given], [places[k] for k in given], notes)
    values[-1] = outside or 0
    return values[axis.order]
