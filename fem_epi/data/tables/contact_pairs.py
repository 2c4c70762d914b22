"""A square table in long form: one row for each pair of ages."""

from collections import Counter
from dataclasses import replace
from itertools import combinations

from fem_epi.core.errors import InputError
from fem_epi.data.tables.age_column import EARLIEST_YEAR, SAMPLE_ROWS
from fem_epi.data.tables.bands import UNKNOWN, parse_band
from fem_epi.data.tables.contact_roles import second_catches
from fem_epi.data.tables.contact_tables import GivenBands, bands_of, matrix_axis, square_reading
from fem_epi.data.tables.life_tables import Reading, band_columns, banded_rows
from fem_epi.data.tables.numerals import is_numeral
from fem_epi.data.tables.sheet import Sheet


def pair_columns(sheet: Sheet, target: int | None) -> tuple[int, int] | None:
    """The columns of `a` and `b`, if two hold the same ages in every pairing."""
    ages, banded = {}, band_columns(sheet.header)
    for k in range(min(sheet.header.width, SAMPLE_ROWS)):
        labels = set(sheet.cells(k))
        if k != target and k not in banded and len(labels) ** 2 <= 2 * len(sheet.rows) + 10:
            ages[k] = {label for label in labels if (band := parse_band(label)) and band.lower < EARLIEST_YEAR}
    for first, second in combinations(ages, 2):
        if ages[first] != ages[second]:
            continue
        pairs = {(row.cell(first), row.cell(second)) for row in sheet.rows}
        mirrored = any(a != b and (b, a) in pairs for a, b in pairs if a in ages[first] and b in ages[first])
        if mirrored and any((a, a) in pairs for a in ages[first]):
            swapped = second_catches(sheet.header.cell(first), sheet.header.cell(second))
            return (second, first) if swapped else (first, second)
    return None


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
    labels = sorted({label for key in keys for label in key}, key=lambda label: bands_of([label])[0].lower)
    values = dict(zip(keys, sheet.numbers(target, notes), strict=True))
    for lacking in ((a, b) for a in labels for b in labels if (a, b) not in values and outside is None):
        raise InputError(f"no row has the ages {' and '.join(lacking)}; add it, or give outside = 0")
    axis = matrix_axis(labels, [f"the label {label!r}" for label in labels], bands, outside, notes)
    return square_reading(axis, axis, [values.get((a, b), outside or 0) for a in labels for b in labels], outside)


def _value_column(sheet: Sheet, pair: tuple[int, int]) -> int:
    numeric = [k for k in range(sheet.header.width) if k not in pair and any(map(is_numeral, sheet.cells(k)))]
    numeric = [k for k in numeric if sheet.header.cell(k)]
    if len(numeric) != 1:
        names = ", ".join(map(sheet.header.cell, numeric)) or "none has numbers"
        raise InputError(f'each row is a pair of ages; name the column = "..." of values ({names})')
    return numeric[0]
