"""Rows under a row of headings, chosen by `where`: the reader of life tables, contacts and any other records."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path

from fem_epi.core.calendar import ISO_DATE
from fem_epi.core.errors import InputError, suggest
from fem_epi.data.tables.bands import parse_band
from fem_epi.data.tables.cells import ALIGNED, SPACED, Row, read_cells
from fem_epi.data.tables.headers import likeliest_header, over_row_numbers
from fem_epi.data.tables.numerals import is_numeral, parse_numbers

Where = Mapping[str, str | float]
# Headings are sought in so many rows, which is more than any title takes.
TITLE_ROWS = 200


def plain(name: str) -> str:
    """A heading without regard to case, spacing or how its accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


@dataclass(frozen=True)
class Sheet:
    """`rows` stand below `header` and `titles` above it. Empty columns are gone, but they part the `blocks`.

    `subtitle` is a word alone in the row under the header. `unchosen` has the rows as they were before `where`.
    """

    titles: list[Row]
    header: Row
    rows: list[Row]
    separator: str
    blocks: list[int]
    subtitle: str = ""
    thousands: str | None = None
    unchosen: list[Row] = field(default_factory=list)

    @cached_property
    def groups(self) -> list[str]:
        """For each column, the heading above its own, which may span several: `Females` over `mx` and `qx`."""
        above, groups = self.titles[-1] if self.titles else Row(0, []), [""]
        for column in range(len(self.header.cells)):
            groups.append(above.cell(column) or groups[-1])
        return groups[1:]

    def columns(self, name: str) -> list[int]:
        """Those that answer to `mx`, `Females mx`, `mx #2` (the second so headed) or `#2` (the second of all)."""
        headings, name = [plain(cell) for cell in self.header.cells], plain(name)
        if name and name in headings:
            return [k for k, heading in enumerate(headings) if heading == name]
        if counted := re.fullmatch(r"(.*?) ?#([1-9]\d{0,5})", name):
            alike = [k for k, heading in enumerate(headings) if counted[1] in ("", heading)]
            return alike[int(counted[2]) - 1 : int(counted[2])]
        return [k for k, heading in enumerate(headings) if heading and name == f"{plain(self.groups[k])} {heading}"]

    def column(self, name: str) -> int:
        found = self.columns(name)
        if not found:
            raise InputError(f"no column is headed {name!r}; {suggest(name, filter(None, self.header.cells))}")
        if len(found) > 1:
            names = [f"{self.groups[k]} {name}" for k in found]
            names = names if len(set(names)) == len(found) else [f"{name} #{k + 1}" for k in range(len(found))]
            raise InputError(
                f"row {self.header.number}: two columns are headed {name!r}; name the column as "
                + " or ".join(f'"{each}"' for each in names[:6])
            )
        return found[0]

    def cells(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def place(self, row: Row, column: int) -> str:
        return f"row {row.number}, column {self.header.cell(column)!r}"

    def numbers(self, column: int, notes: set[str] | None = None) -> list[float]:
        """One for each row, which must all hold one."""
        for row in self.rows:
            self.check_width(row)
        return self.parse(self.cells(column), [self.place(row, column) for row in self.rows], notes)

    def parse(self, cells: list[str], places: list[str], notes: set[str] | None) -> list[float]:
        """The numbers in these cells. Where they do not show their decimal mark, the rest of the sheet may."""
        others = (cell for row in self.unchosen or self.rows for cell in row.cells if "." in cell or "," in cell)
        return parse_numbers(cells, places, self.separator, self.thousands, others, notes)

    def check_width(self, row: Row) -> None:
        """Refuses a row whose cells may stand under the wrong headings."""
        width = self.header.width
        if self.separator in (ALIGNED, SPACED) and row.width != width:
            raise InputError(
                f"row {row.number} has {row.width} cells under {width} headings; fill in the empty ones, and put "
                "cells with spaces in quotes"
            )
        if row.width > width and re.fullmatch(r"[\d.eE+-]+", row.cell(width)):
            raise InputError(f"row {row.number} has more numbers than headings; put decimal commas in quotes")

    def where(self, conditions: Where) -> "Sheet":
        """Only the rows with these values. A value that stands only at the top of its rows serves them all."""
        rows, met = self.rows, ""
        for name, value in conditions.items():
            column = self.column(name)
            cells = dict(zip((row.number for row in self.rows), _filled_down(self.cells(column)), strict=True))
            present = list(dict.fromkeys(cells[row.number] for row in rows))
            matching = {cell for cell in present if _same(cell, value)}
            if not matching:
                raise InputError(f"where: no row{met} has {name} = {value!r}; {suggest(value, filter(None, present))}")
            rows = [row for row in rows if cells[row.number] in matching]
            met += f" {'and' if met else 'with'} {name} = {value!r}"
        return replace(self, rows=rows, unchosen=self.unchosen or self.rows)

    def ask_where(self, rows: Sequence[Row], columns: Sequence[int], repeats: int) -> str:
        """The `where` that would tell apart `rows`, in which each record comes up to `repeats` times; or nothing."""
        choices: list[str] = []
        example = []
        left = list(range(len(rows)))
        for column in columns:
            cells, name = _filled_down([row.cell(column) for row in rows]), self.header.cell(column)
            values = list(dict.fromkeys(cells))
            if name and 1 < len(values) <= repeats and len(choices) < 8:
                choices.append(f"{name} ({', '.join(values[:3])}{', ...' * (len(values) > 3)})")
                if cells[0] and len({cells[k] for k in left}) > 1 and len(left) * repeats > len(rows):
                    key = name if re.fullmatch(r"[\w-]+", name, re.ASCII) else f'"{name}"'
                    example.append(f"{key} = " + (cells[0] if re.fullmatch(r"[1-9]\d*", cells[0]) else f'"{cells[0]}"'))
                    left = [k for k in left if cells[k] == cells[0]]
        if not example:
            return ""
        return f"the rows differ in {' and '.join(choices)}; choose some, as in where = {{ {', '.join(example)} }}"


def read_sheet(
    path: str | Path,
    names: Sequence[str] = (),
    where: Where | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    has_sections: bool = True,
) -> Sheet:
    """The rows under the first row that has the headings `names` and those of `where`.

    If no row has them all, the likeliest heads the sheet, so that `column` can say what is missing. Tables that stand
    one below another, each under a title, are joined, with the title in a last column `section`; unless it
    `has_sections`, a row with one cell stays a row. `sheet` is that of a workbook.
    """
    where = where or {}
    words = [max(re.findall("[a-z]+|[0-9]+", _text(value).lower()), key=len, default="") for value in where.values()]
    rows, separator = read_cells(path, encoding, words, sheet)
    if not any(row.holds_data for row in rows):
        raise InputError("no row has an age band and a value, or any other two cells with a number; check the file")
    used = [k for k in range(max(len(row.cells) for row in rows)) if any(row.cell(k) for row in rows)]
    if used != list(range(len(used))):
        rows = [Row(row.number, [row.cell(column) for column in used]) for row in rows]
    blocks = [column - k for k, column in enumerate(used)]

    def headed_by(k: int) -> Sheet:
        return Sheet(rows[:k], rows[k], [], separator, blocks)

    # A title may be a column's name too, but it stands alone in its row.
    wide = [k for k, row in enumerate(rows[:TITLE_ROWS]) if row.filled > 1] or [0]
    found = {k: sum(bool(headed_by(k).columns(name)) for name in (*names, *where) if name[:1] != "#") for k in wide}
    top = max(wide, key=found.__getitem__)
    top = top if found[top] else likeliest_header(rows, wide, separator)
    header = over_row_numbers(rows[top], rows[top + 1 :], separator)
    subtitle = next((row.cell(0) for row in rows[top + 1 : top + 2] if row.width == 1), "")
    whole = Sheet(rows[:top], header, rows[top + 1 :], separator, blocks, subtitle)
    body = [row for row in whole.rows if row.cells != header.cells]
    return (_with_sections(whole) if has_sections else replace(whole, rows=body)).where(where)


def _with_sections(sheet: Sheet) -> Sheet:
    rows, sections, title, width = [], [], "", sheet.header.width
    for row in [*sheet.titles[-1:], *sheet.rows]:
        if row.width == 1 and not (is_numeral(row.cells[0]) or parse_band(row.cells[0])):
            title = row.cells[0]
        elif row.number > sheet.header.number and row.cells != sheet.header.cells:
            rows.append(row)
            sections.append(title)
    stacked = len({title for row, title in zip(rows, sections, strict=True) if row.width == width}) > 1
    if not stacked or any(row.width > width for row in rows) or sheet.separator in (ALIGNED, SPACED):
        return replace(sheet, rows=rows)
    header, *rows = (
        Row(row.number, [*map(row.cell, range(width)), title])
        for row, title in zip([sheet.header, *rows], ["section", *sections], strict=True)
    )
    return replace(sheet, header=header, rows=rows, blocks=[*sheet.blocks[:width], -1])


def _filled_down(cells: list[str]) -> list[str]:
    """Merged cells of a workbook are saved as their first row alone."""
    if any(above and below for above, below in pairwise(cells)):
        return cells
    filled = [""]
    for cell in cells:
        filled.append(cell or filled[-1])
    return filled[1:]


def _text(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def _same(cell: str, value: str | float) -> bool:
    """A date takes in all the times of its day."""
    if isinstance(value, str) and ISO_DATE.fullmatch(value):
        return f"{cell}T".upper().replace(" ", "T").startswith(f"{value}T".replace(" ", "T"))
    if plain(cell).replace("\u2013", "-") == plain(_text(value)).replace("\u2013", "-"):
        return True
    try:
        return float(cell.replace(",", ".")) == float(value)
    except ValueError:
        return False
