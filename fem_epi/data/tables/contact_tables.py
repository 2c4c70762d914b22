"""A square table by two ages from a sheet: a matrix, with or without labels."""

import math
from collections.abc import Sequence

import numpy as np

from fem_epi.core.errors import InputError
from fem_epi.data.tables.age_column import EARLIEST_YEAR
from fem_epi.data.tables.bands import TOTAL, UNKNOWN, Band, Bands, is_range, join_bands, parse_band
from fem_epi.data.tables.cells import Row
from fem_epi.data.tables.contact_roles import rows_give
from fem_epi.data.tables.life_tables import Reading, band_columns
from fem_epi.data.tables.numerals import counts_rows, is_numeral
from fem_epi.data.tables.sheet import Sheet

# One width, or the lower ends.
GivenBands = float | Sequence[float]
ASK_BANDS = "give its bands, as in bands = 5 or bands = [0, 20, 60]"


def matrix(sheet: Sheet, bands: GivenBands | None, outside: float | None, notes: set[str]) -> Reading:
    """Bands may label the top, the side or both. Where neither, `bands` gives them."""
    top, side, body = _parts(sheet)
    banded = [labels for labels in (top, side) if _are_bands(labels)]
    numbered = [labels for labels in (top, side) if labels and counts_rows(labels)]
    if not banded and not numbered and bands is None:
        raise InputError(f'no row of age bands heads the columns; {ASK_BANDS}, or name a column = "..." to read')
    choices = banded or numbered or [[str(k) for k in range(len(body))]]
    if not banded or set(top) != set(side):
        top, side = choices[0], choices[-1]
    if unknown := [label for label in top if UNKNOWN.fullmatch(label)]:
        notes.add(f"the row and the column {unknown[0]}, of unknown age, were left out")
    columns, rows = ([k for k, label in enumerate(labels) if parse_band(label)] for labels in (top, side))
    across = matrix_axis([top[k] for k in columns], [f"column {top[k]!r}" for k in columns], bands, outside, notes)
    down = matrix_axis([side[k] for k in rows], [f"row {body[k].number}" for k in rows], bands, outside, notes)
    if not np.array_equal(down.lowers, across.lowers):
        raise InputError("the bands across the top are not those down the side; make the table square")
    cells = [body[i].cell(j) for i in rows for j in columns]
    places = [f"row {body[i].number}, column {top[j]!r}" for i in rows for j in columns]
    axes, values = square_reading(down, across, sheet.parse(cells, places, notes), outside)
    if said := rows_give(*_axis_names(sheet)):
        notes.add(
            f"it says {said!r}, so its rows are the contacts, and it was read the other way round, with its columns as "
            "`a`, who catches the infection; if that is wrong, remove those words"
        )
        return axes[::-1], values.T.copy()
    return axes, values


def _axis_names(sheet: Sheet) -> tuple[str, str, str]:
    """The corner, what stands over the columns, and a name that has the first row to itself."""
    header, title = _labels_first(sheet)[0], sheet.titles[-1] if sheet.titles else Row(0, [])
    first = min(band_columns(header), default=1)
    corner = header.cell(first - 1) if first else ""
    return corner or title.cell(0) * (title.filled > 1), " ".join(filter(None, title.cells[1:])), sheet.subtitle


def _are_bands(labels: list[str]) -> bool:
    """Not row numbers, and not names such as V1."""
    if counts_rows(labels) or not bands_of(labels):
        return False
    for label in labels:
        if not parse_band(label) and not UNKNOWN.fullmatch(label):
            raise InputError(f"{label[:40]!r} is not an age band; write it as in 0-4 or 85+ (as text, not as a date)")
    return True


def _parts(sheet: Sheet) -> tuple[list[str], list[str], list[Row]]:
    """The labels on top and at the side, if there are any, and the square of numbers. Totals are left out."""
    header, *rows = _labels_first(sheet)
    rows = [row for row in rows if any(map(is_numeral, row.cells[1:])) and not TOTAL.match(row.cells[0])]
    while len(rows) > 1 and _is_footnote(rows[-1], rows[0]):
        rows.pop()
    totals = int(bool(TOTAL.match(header.cell(header.width - 1))))
    width = max((k + 1 for row in rows for k, cell in enumerate(row.cells) if is_numeral(cell)), default=0)
    width = max(width, header.width) - totals
    readings = [(header.cells[: header.width - totals], rows)]
    if parse_band(header.cell(0)) and header.width == width and all(map(is_numeral, header.cells[1:width])):
        # Nothing marks the first row as labels, so the shape must tell.
        readings.insert(0, ([], [header, *rows]))
    elif header.cell(0) and not any(map(is_range, header.cells)) and any(map(is_numeral, header.cells)):
        # A first row with a faulty cell is read last, so that the cell is named.
        readings.append(([], [header, *rows]))
    for headings, body in readings:
        first = width - len(body)
        if not body or first < 0 or 0 < len(headings) < len(body):
            continue
        top, corner = headings[-len(body) :], headings[: -len(body)]
        leading = [[row.cell(k) for row in body] for k in range(first)]
        side = leading.pop() if leading else []
        fixed = all(len(set(cells)) <= 1 or counts_rows(cells) for cells in leading)
        if fixed and _may_be_labels(top) and _may_be_labels(side) and not bands_of(corner[1:]):
            return top, side, [Row(row.number, row.cells[first:]) for row in body]
    cure = sheet.ask_where(rows, range(min(band_columns(header), default=1) - 1), len(rows))
    raise InputError(
        f"{len(rows) + len(readings) - 1} rows of {width} cells are not a square table; "
        + (cure or 'make it square, or name a column = "..." to read')
    )


def _is_footnote(row: Row, first: Row) -> bool:
    """It holds a number, but starts with a word and is unlike the first row."""
    label = row.cell(0)
    is_word = label[:1].isalpha() and not parse_band(label) and not UNKNOWN.fullmatch(label)
    return is_word and (row.filled != first.filled or bool(parse_band(first.cell(0))))


def _labels_first(sheet: Sheet) -> list[Row]:
    """The header and the rows. Right of the numbers, a column of bands moves to the front and remarks are dropped."""
    rows = [sheet.header, *sheet.rows]
    last = max((k for row in sheet.rows for k, cell in enumerate(row.cells) if is_numeral(cell)), default=0)
    last = max([last, *band_columns(sheet.header)])
    beyond = range(last + 1, max(row.width for row in rows))
    side = [k for k in beyond if any(map(is_range, sheet.cells(k)))][:1]
    kept = [k for k in beyond if UNKNOWN.fullmatch(sheet.header.cell(k))]
    if not beyond:
        return rows
    return [Row(row.number, [row.cell(k) for k in (*side, *range(last + 1), *kept)]) for row in rows]


def _may_be_labels(cells: list[str]) -> bool:
    """Words, ranges, or different numbers that are whole or start from 0."""
    if not cells or not all(map(is_numeral, cells)):
        return True
    lowers = {band.lower for band in bands_of(cells)}
    return len(lowers) == len(cells) and (0 in lowers or all(map(float.is_integer, lowers)))


def is_matrix(sheet: Sheet) -> bool:
    """Ages may head the columns of a life table too, but then places or years stand at the side."""
    columns = band_columns(sheet.header)
    if len(columns) < 2 or columns[0] == 0:
        return True
    rows = [row for row in sheet.rows if any(is_numeral(row.cell(k)) for k in columns)]
    across = {band.lower for band in bands_of(sheet.header.cells)}
    for cells in ([row.cell(k) for row in rows] for k in range(columns[0])):
        down = {band.lower for band in bands_of(cells)}
        if down == across or (any(map(is_range, cells)) and min(down) < EARLIEST_YEAR):
            return True
    return len(rows) > 1 and columns[0] == 1 and (not sheet.header.cell(0) or counts_rows(sheet.cells(0)))


def bands_of(labels: list[str]) -> list[Band]:
    return [band for band in map(parse_band, labels) if band]


def matrix_axis(
    labels: list[str], places: list[str], bands: GivenBands | None, outside: float | None, notes: set[str]
) -> Bands:
    if bands is None:
        if counts_rows(labels) and len(labels) > 1:
            notes.add(f"the labels {labels[0]} to {labels[-1]} were read as ages; if they count the rows, {ASK_BANDS}")
        return join_bands(bands_of(labels), places, fill=outside is not None)
    lowers = list(bands) if isinstance(bands, Sequence) else [bands * k for k in range(len(labels))]
    if len(lowers) != len(labels):
        raise InputError(f"bands has {len(lowers)} lower ends and the table {len(labels)} rows; give one for each")
    if not counts_rows(labels) and not np.allclose([band.lower for band in bands_of(labels)], lowers):
        raise InputError(f"the table has other bands of its own ({', '.join(labels[:3])}, ...); leave bands out")
    given = [Band(lower, None) for lower in lowers[:-1]] + [Band(lowers[-1], math.inf)]
    return join_bands(given, places, fill=outside is not None)


def square_reading(down: Bands, across: Bands, numbers: list[float], outside: float | None) -> Reading:
    count = math.isqrt(len(numbers))
    values = np.pad(np.reshape(numbers, (count, count)), (0, 1), constant_values=outside or 0)
    return (down, across), values[down.order][:, across.order]
