"""A square table by two ages from a sheet: a matrix with or without labels, or one row for each pair."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from fem_epi.core.errors import InputError
from fem_epi.data.age_column import EARLIEST_YEAR, SAMPLE_ROWS, words
from fem_epi.data.bands import TOTAL, UNKNOWN, Band, Bands, is_range, join_bands, parse_band
from fem_epi.data.cells import Row
from fem_epi.data.life_tables import Reading, band_columns, banded_rows
from fem_epi.data.numerals import counts_rows, is_numeral, parse_numbers
from fem_epi.data.sheet import Sheet

# One width, or the lower ends.
GivenBands = float | Sequence[float]
ASK_BANDS = "give its bands, as in bands = 5 or bands = [0, 20, 60]"
CONTACT, RESPONDENT = (
    re.compile(r"\b(contact(ee|ed)?|cnt|to)\b"),
    re.compile(r"\b(part\w*|respondent|contactor|from)\b"),
)


def pair_columns(sheet: Sheet, target: int | None) -> tuple[int, int] | None:
    """The columns of `a` and `b`, if two hold the same ages in every pairing."""
    ages = {}
    for k in range(min(sheet.header.width, SAMPLE_ROWS)):
        labels = set(sheet.cells(k))
        if k != target and k not in band_columns(sheet.header) and len(labels) ** 2 <= 2 * len(sheet.rows) + 10:
            ages[k] = {label for label in labels if (band := parse_band(label)) and band.lower < EARLIEST_YEAR}
    for first, second in combinations(ages, 2):
        pairs = {(row.cell(first), row.cell(second)) for row in sheet.rows}
        mirrored = any(a != b and (b, a) in pairs for a, b in pairs if a in ages[first] and b in ages[first])
        if ages[first] == ages[second] and mirrored and any((a, a) in pairs for a in ages[first]):
            swapped = _names_contact(sheet.header.cell(first)) and not _names_contact(sheet.header.cell(second))
            return (second, first) if swapped else (first, second)
    return None


def _names_contact(heading: str) -> bool:
    return bool(CONTACT.search(words(heading))) and not RESPONDENT.search(words(heading))


def long_form(
    sheet: Sheet,
    pair: tuple[int, int],
    target: int | None,
    bands: GivenBands | None,
    outside: float | None,
    notes: set[str],
) -> Reading:
    """One row for each pair of bands."""
    known = [row for row in sheet.rows if not any(UNKNOWN.fullmatch(row.cell(k)) for k in pair)]
    if len(known) < len(sheet.rows):
        notes.add(f"{len(sheet.rows) - len(known)} rows whose age is NA or unknown were left out")
    sheet = replace(sheet, rows=known)
    target = _value_column(sheet, pair) if target is None else target
    for column in pair:
        sheet = replace(sheet, rows=banded_rows(sheet, sheet.cells(column), target, notes)[0])
    keys = list(zip(*map(sheet.cells, pair), strict=True))
    (twice, repeats), others = Counter(keys).most_common(1)[0], set(range(sheet.header.width)) - {*pair, target}
    if repeats > 1:
        cure = sheet.ask_where(sheet.rows, sorted(others), repeats) or "give each pair once"
        raise InputError(f"the ages {' and '.join(twice)} come {repeats} times: {cure}")
    labels = sorted({label for key in keys for label in key}, key=lambda label: _parsed([label])[0].lower)
    values = dict(zip(keys, sheet.numbers(target), strict=True))
    for lacking in ((a, b) for a in labels for b in labels if (a, b) not in values and outside is None):
        raise InputError(f"no row has the ages {' and '.join(lacking)}; add it, or give outside = 0")
    axis = _axis(labels, [f"the label {label!r}" for label in labels], bands, outside, notes)
    return _square(axis, axis, [values.get((a, b), outside or 0) for a in labels for b in labels], outside)


def _value_column(sheet: Sheet, pair: tuple[int, int]) -> int:
    numeric = [k for k in range(sheet.header.width) if k not in pair and any(map(is_numeral, sheet.cells(k)))]
    numeric = [k for k in numeric if sheet.header.cell(k)]
    if len(numeric) != 1:
        names = ", ".join(map(sheet.header.cell, numeric)) or "none has numbers"
        raise InputError(f'each row is a pair of ages; name the column = "..." of values ({names})')
    return numeric[0]


def matrix(sheet: Sheet, bands: GivenBands | None, outside: float | None, notes: set[str]) -> Reading:
    """Bands may label the top, the side or both. Where neither, `bands` gives them."""
    top, side, body = _parts(sheet)
    banded = [labels for labels in (top, side) if _are_bands(labels)]
    numbered = [labels for labels in (top, side) if labels and counts_rows(labels)]
    if not banded and not numbered and bands is None:
        raise InputError(f'no row of age bands heads the columns; {ASK_BANDS}, or name a column = "..." to read')
    choices = banded or numbered or [[str(k) for k in range(len(body))]]
    top, side = choices[0], choices[-1]
    if unknown := [label for label in top if UNKNOWN.fullmatch(label)]:
        notes.add(f"the row and the column {unknown[0]}, of unknown age, were left out")
    columns, rows = ([k for k, label in enumerate(labels) if parse_band(label)] for labels in (top, side))
    across = _axis([top[k] for k in columns], [f"column {top[k]!r}" for k in columns], bands, outside, notes)
    down = _axis([side[k] for k in rows], [f"row {body[k].number}" for k in rows], bands, outside, notes)
    if not np.array_equal(down.lowers, across.lowers):
        raise InputError("the bands across the top are not those down the side; make the table square")
    cells = [body[i].cell(j) for i in rows for j in columns]
    places = [f"row {body[i].number}, column {top[j]!r}" for i in rows for j in columns]
    return _square(down, across, parse_numbers(cells, places, sheet.separator), outside)


def _are_bands(labels: list[str]) -> bool:
    """Not row numbers, and not names such as V1."""
    if counts_rows(labels) or not _parsed(labels):
        return False
    for label in labels:
        if not parse_band(label) and not UNKNOWN.fullmatch(label):
            raise InputError(f"{label[:40]!r} is not an age band; write it as in 0-4 or 85+ (as text, not as a date)")
    return True


def _parts(sheet: Sheet) -> tuple[list[str], list[str], list[Row]]:
    """The labels on top and at the side, if there are any, and the square of numbers. Totals are left out."""
    header = sheet.header
    rows = [row for row in sheet.rows if any(map(is_numeral, row.cells[1:])) and not TOTAL.match(row.cells[0])]
    while len(rows) > 1 and rows[-1].width != rows[0].width and rows[-1].cell(0)[:1].isalpha():
        rows.pop()  # A footnote with a number in it.
    totals = int(bool(TOTAL.match(header.cell(header.width - 1))))
    width = max((k + 1 for row in rows for k, cell in enumerate(row.cells) if is_numeral(cell)), default=0)
    width = max(width, header.width) - totals
    readings = [(header.cells[: header.width - totals], rows)]
    if parse_band(header.cell(0)) and header.width == width and all(map(is_numeral, header.cells[1:width])):
        # Nothing marks the first row as labels, so the shape must tell.
        readings.insert(0, ([], [header, *rows]))
    for headings, body in readings:
        first = width - len(body)
        if not body or first < 0 or 0 < len(headings) < len(body):
            continue
        top, corner = headings[-len(body) :], headings[: -len(body)]
        leading = [[row.cell(k) for row in body] for k in range(first)]
        side = leading.pop() if leading else []
        fixed = all(len(set(cells)) <= 1 or counts_rows(cells) for cells in leading)
        if fixed and _may_be_labels(top) and _may_be_labels(side) and not _parsed(corner[1:]):
            return top, side, [Row(row.number, row.cells[first:]) for row in body]
    cure = sheet.ask_where(rows, range(min(band_columns(header), default=1) - 1), len(rows))
    raise InputError(
        f"{len(rows) + len(readings) - 1} rows of {width} cells are not a square table; "
        + (cure or 'make it square, or name a column = "..." to read')
    )


def _may_be_labels(cells: list[str]) -> bool:
    """Words, ranges, or different numbers that are whole or start from 0."""
    if not cells or not all(map(is_numeral, cells)):
        return True
    lowers = {band.lower for band in _parsed(cells)}
    return len(lowers) == len(cells) and (0 in lowers or all(map(float.is_integer, lowers)))


def is_matrix(sheet: Sheet) -> bool:
    """Ages may head the columns of a life table too, but then places or years stand at the side."""
    columns = band_columns(sheet.header)
    if len(columns) < 2 or columns[0] == 0:
        return True
    rows = [row for row in sheet.rows if is_numeral(row.cell(columns[-1]))]
    across = {band.lower for band in _parsed(sheet.header.cells)}
    for cells in ([row.cell(k) for row in rows] for k in range(columns[0])):
        down = {band.lower for band in _parsed(cells)}
        if down == across or (any(map(is_range, cells)) and min(down) < EARLIEST_YEAR):
            return True
    return len(rows) > 1 and columns[0] == 1 and (not sheet.header.cell(0) or counts_rows(sheet.cells(0)))


def _parsed(labels: list[str]) -> list[Band]:
    return [band for band in map(parse_band, labels) if band]


def _axis(
    labels: list[str], places: list[str], bands: GivenBands | None, outside: float | None, notes: set[str]
) -> Bands:
    if bands is None:
        if counts_rows(labels) and len(labels) > 1:
            notes.add(f"the labels {labels[0]} to {labels[-1]} were read as ages; if they count the rows, {ASK_BANDS}")
        return join_bands(_parsed(labels), places, fill=outside is not None)
    lowers = list(bands) if isinstance(bands, Sequence) else [bands * k for k in range(len(labels))]
    if len(lowers) != len(labels):
        raise InputError(f"bands has {len(lowers)} lower ends and the table {len(labels)} rows; give one for each")
    if not counts_rows(labels) and not np.allclose([band.lower for band in _parsed(labels)], lowers):
        raise InputError(f"the table has other bands of its own ({', '.join(labels[:3])}, ...); leave bands out")
    given = [Band(lower, None) for lower in lowers[:-1]] + [Band(lowers[-1], math.inf)]
    return join_bands(given, places, fill=outside is not None)


def _square(down: Bands, across: Bands, numbers: list[float], outside: float | None) -> Reading:
    count = math.isqrt(len(numbers))
    values = np.pad(np.reshape(numbers, (count, count)), (0, 1), constant_values=outside or 0)
    return (down, across), values[down.order][:, across.order]
