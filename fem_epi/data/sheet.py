"""The cells and numbers of a CSV file, however a spreadsheet saved it."""

import csv
import io
import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from fem_epi.core.errors import InputError
from fem_epi.core.text import decode, read_bytes
from fem_epi.data.bands import parse_band

# Thousands, or three decimals.
EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Row:
    number: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def plain(name: str) -> str:
    """A heading without regard to case, spacing or how its accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def read_rows(path: str | Path, encoding: str | None) -> tuple[list[Row], str]:
    """The rows that hold something, without empty columns, and the separator."""
    raw = read_bytes(path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook, not text; save the sheet as CSV")
    text = decode(raw, encoding)
    stated = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    if stated:
        text = text[stated.end() - 1 :]
    readings = {mark: _split(text, mark) for mark in (stated[1] if stated else "\t;,|")}
    separator = max(readings, key=lambda mark: sum(map(_holds_data, readings[mark])))
    if not any(map(_holds_data, readings[separator])):
        raise InputError("no row has an age band and a value; label the rows as in 0-4, 5-9, 10+")
    rows = readings[separator]
    used = sorted({column for row in rows for column, cell in enumerate(row.cells) if cell})
    return [Row(row.number, [row.cell(column) for column in used]) for row in rows], separator


def _split(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [Row(number, [_trimmed(cell) for cell in cells]) for number, cells in enumerate(reader, start=1)]
    except csv.Error as error:
        raise InputError(f"row {reader.line_num} is not CSV ({error}); save the sheet as CSV") from None
    return [row for row in rows if any(row.cells) and not row.cells[0].startswith("#")]


def _trimmed(cell: str) -> str:
    # Excel keeps 5-9 from becoming a date when it is saved as ="5-9".
    return re.sub(r'^="(.*)"$', r"\1", " ".join(cell.replace("\u200b", "").split()))


def _holds_data(row: Row) -> bool:
    return len(row.cells) > 1 and any(parse_band(cell) for cell in row.cells)


def _decimal_marks(cells: list[str]) -> set[str]:
    """The marks that some cell can only be using for decimals."""
    marks = set()
    for cell in cells:
        last = re.search(r"([.,])\d*(?:[eE][+-]?\d+)?%?$", cell)
        if last and cell.count(last[1]) == 1 and not EITHER.fullmatch(cell.rstrip("%")):
            marks.add(last[1])
    return marks


def parse_numbers(cells: list[str], places: list[str], separator: str) -> list[float]:
    """Whether `1,234` has decimals or thousands is told from the other cells, and refused where they do not tell."""
    bare = [re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))| (?=%)", "", cell.replace("\u2212", "-")) for cell in cells]
    marks = _decimal_marks(bare)
    if not marks and separator == ";" and any("," in cell for cell in bare):
        marks = {","}
    numbers = []
    for cell, text, place in zip(cells, bare, places, strict=True):
        if not cell:
            raise InputError(f"{place} is empty; fill it in, with 0 if that is meant")
        digits = text.removesuffix("%")
        if EITHER.fullmatch(digits) and (len(marks) == 2 or (not marks and "," in digits)):
            raise InputError(f"{place}: {cell!r} may have decimals or thousands; use one decimal mark, and no other")
        mark = next(iter(_decimal_marks([digits]) or marks or "."))
        other = "," if mark == "." else "."
        if re.fullmatch(rf"[+-]?\d{{1,3}}(?:[{other}]\d{{3}})+(?:[{mark}]\d*)?", digits):
            digits = digits.replace(other, "")
        digits = digits.replace(mark, ".")
        if not re.fullmatch(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", digits) or math.isinf(float(digits)):
            raise InputError(f"{place}: {cell!r} is not a number; replace it with one")
        numbers.append(float(digits) / (100 if text.endswith("%") else 1))
    return numbers
