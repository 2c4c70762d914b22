"""Tells a sheet's row of headings from its titles, where no heading is known beforehand."""

import math
import re
from statistics import median_high

from fem_epi.data.tables.bands import TOTAL, UNKNOWN, Band, parse_band
from fem_epi.data.tables.cells import SPACED, Row


def likeliest_header(rows: list[Row], candidates: list[int], separator: str) -> int:
    """The first row of age bands, if numbers start there; else the first row that is as wide as most."""
    usual = median_high(rows[k].width for k in candidates)
    first = next((k for k in candidates if rows[k].width >= usual - 1 and sum(map(bool, _bands(rows[k]))) > 1), None)
    if first is not None and all(_bands(rows[first])[1:]) and _labels_a_matrix(rows[first], usual):
        return first
    # Spaces part a title into many cells.
    return next(k for k in candidates if rows[k].width == usual or (rows[k].width > usual and separator != SPACED))


def _bands(row: Row) -> list[Band | None]:
    return [parse_band(cell) for cell in row.cells[: row.width] if not (UNKNOWN.fullmatch(cell) or TOTAL.match(cell))]


def _labels_a_matrix(row: Row, usual_width: int) -> bool:
    """Different bands after a corner cell, which R leaves out. A row of data that starts with ages ends in a number."""
    bands = [band for band in _bands(row) if band]
    lowers = {band.lower for band in bands}
    cornered = row.width == usual_width - 1 or (row.width == usual_width and not parse_band(row.cell(0)))
    bare_from_birth = 0 in lowers and bands[0].upper is None
    return (
        cornered
        and len(lowers) == len(bands) > 1
        and (bands[-1].upper is not None or bare_from_birth or bands[0].upper == math.inf)
    )


def over_row_numbers(header: Row, rows: list[Row], separator: str) -> Row:
    """R's `write.table` gives the row numbers no heading. After commas, a cell too many is a decimal comma."""
    numbered = all(re.fullmatch(r"[1-9]\d*", row.cell(0)) and row.width == header.width + 1 for row in rows)
    return Row(header.number, ["", *header.cells]) if numbered and separator != "," else header
